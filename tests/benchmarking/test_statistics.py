"""The statistics of `compare`, on made-up runs, against formulas and enumeration."""

import itertools
import math
from types import SimpleNamespace

import numpy as np
import pytest
from matplotlib.figure import Figure

import jaxrel as rel
from jaxrel.benchmarking.comparison import Comparison
from jaxrel.benchmarking.statistics import Runs, adjust_by_holm, score_runs

ROUND_COUNT = 1000


def make_runs(outcomes):
    """An int is the round of success, a float the final error, and None a run that ends off g = 0."""
    history = np.full((len(outcomes), ROUND_COUNT), 9.0)
    for row, outcome in zip(history, outcomes, strict=True):
        if isinstance(outcome, int):
            row[outcome - 1 :] = 3 + 1e-7 / outcome  # a later success is more accurate, which must not count
        else:
            row[-1] = 3 + (outcome or 0)
    on_surface, calls = np.array([each is not None for each in outcomes]), 10 * np.arange(1, ROUND_COUNT + 1)
    result = SimpleNamespace(betas=history[:, -1], on_surface=on_surface, history=history, history_calls=calls)
    result.run_calls = np.full(len(outcomes), calls[-1])
    return Runs(result, 3.0, 1e-3)


def make_table(outcomes):
    rows = [{"problem": problem, "optimizer": optimizer} for problem, optimizer in outcomes]
    return Comparison.from_runs(rows, {pair: make_runs(each) for pair, each in outcomes.items()})


def make_ranked_table(ranks):
    return make_table({(p, "abcd"[o]): [rank] for p, row in enumerate(ranks) for o, rank in enumerate(row)})


def test_runs_are_ranked_by_calls_then_by_error_then_by_reaching_the_surface():
    runs = {"a": make_runs([7, 0.5, None]), "b": make_runs([3, 0.01, None])}
    assert score_runs(runs).tolist() == [[2, 4, 5.5], [1, 3, 5.5]]
    assert runs["a"].compute_expected_calls() == 70 + 2 * 10_000
    assert make_runs([2, 4]).compute_expected_calls() == 30 and make_runs([0.1]).compute_expected_calls() == np.inf
    runs["a"].result.run_calls[1:] = 500, 800  # the failed runs stop early
    assert runs["a"].compute_expected_calls() == 70 + 500 + 800


def test_holm_adjustment():
    assert adjust_by_holm([0.01, 0.04, 0.03, 0.005, 0.9]) == pytest.approx([0.04, 0.09, 0.09, 0.025, 0.9])
    assert adjust_by_holm([0.6, 0.7]).tolist() == [1, 1]


def test_pairs_on_one_problem_agree_with_enumeration():
    outcomes = {"a": [1, 2, 4, 6, 9], "b": [3, 5, 7, 8, 0.1], "c": [10, 0.2, 0.3, 0.4, None]}
    pairs = make_table({("p", name): each for name, each in outcomes.items()}).compare_pairs()
    order = [*range(1, 11), 0.1, 0.2, 0.3, 0.4, None]

    def count_wins(first, second):
        return sum(order.index(x) < order.index(y) for x in first for y in second)

    assert list(zip(pairs["first"], pairs["second"], strict=True)) == [("a", "b"), ("a", "c"), ("b", "c")]
    for row in pairs.itertuples():
        pooled, wins = (
            {*outcomes[row.first], *outcomes[row.second]},
            count_wins(outcomes[row.first], outcomes[row.second]),
        )
        null = [count_wins(each, pooled - {*each}) for each in itertools.combinations(pooled, 5)]
        assert row.effect_size == wins / 25
        assert row.unadjusted_p_value == pytest.approx(np.mean(abs(np.array(null) - 12.5) >= abs(wins - 12.5)))
    assert list(pairs["p_value"]) == pytest.approx([78 / 252, 3 * 2 / 252, 2 * 4 / 252])
    assert list(pairs["significant"]) == [False, True, True]


def test_pairs_over_problems_agree_with_the_sign_test_where_effects_are_equal():
    table = make_ranked_table([[1, 2, 3]] * 7 + [[2, 1, 3]])
    pairs = table.compare_pairs(by_problem=False)
    assert list(pairs["effect_size"]) == [7 / 8, 1, 1]
    assert list(pairs["unadjusted_p_value"]) == pytest.approx([2 * 9 / 256, 2 / 256, 2 / 256])


def test_the_friedman_test_agrees_with_its_formula():
    ranks = np.array([[1, 2, 3], [1, 3, 2], [2, 1, 3], [1, 2, 3], [1, 1, 3], [1, 2, 3]])
    test = make_ranked_table(ranks.tolist()).run_friedman_test()
    sums = np.array([7.5, 11.5, 17])
    statistic = (12 / (6 * 3 * 4) * sums @ sums - 3 * 6 * 4) / (1 - (2**3 - 2) / (6 * 3 * 8))
    assert (test.statistic, test.p_value) == pytest.approx((statistic, math.exp(-statistic / 2)))
    assert test.mean_ranks == pytest.approx(dict(zip("abc", sums / 6, strict=True)))
    assert test.critical_difference == pytest.approx(2.343 * math.sqrt(3 * 4 / (6 * 6)), rel=1e-3)  # Nemenyi's q


def test_complete_ties_show_no_difference():
    table = make_table({(problem, name): [None, None] for problem in "pq" for name in "abc"})
    assert table.run_friedman_test().p_value == 1
    for pairs in (table.compare_pairs(), table.compare_pairs(by_problem=False)):
        assert (pairs["p_value"] == 1).all() and (pairs["effect_size"] == 0.5).all()


def test_selected_rows_are_ranked_among_themselves():
    table = make_ranked_table([[1, 2, 3, 4], [1, 2, 4, 3]])
    assert table[table["optimizer"] != "a"].run_friedman_test().mean_ranks == {"b": 1, "c": 2.5, "d": 2.5}
    with pytest.raises(ValueError, match="every optimiser on every problem"):
        table.iloc[1:].run_friedman_test()
    with pytest.raises(ValueError, match="at least 3 optimisers and 2 problems"):
        table[table["problem"] == 0].run_friedman_test()
    with pytest.raises(ValueError, match="rows from one call of compare"):
        table[["optimizer"]].compare_pairs()


def test_the_ecdf_counts_runs_and_targets():
    table = make_table({("p", "a"): [2, 0.5], ("q", "a"): [5, None]})
    (line,) = rel.plot.ecdf(table, tolerance=1e-3, ax=Figure().subplots()).lines
    assert line.get_xydata().tolist() == [[10, 0], [20, 0.25], [50, 0.5], [10_000, 0.5]]
    (line,) = rel.plot.ecdf(table, ax=Figure().subplots()).lines
    assert line.get_ydata()[-1] == (2 * 16 + 2) / (4 * 16)  # an error of 0.5 meets the targets 1 and 0.63


def test_the_rank_diagram_joins_optimisers_within_the_critical_difference():
    axes = rel.plot.ranks(make_ranked_table([[3, 1, 2, 4]] * 8), ax=Figure().subplots())  # the difference is 1.66
    assert [each.get_text() for each in axes.get_yticklabels()] == ["b", "c", "a", "d"]
    assert [list(line.get_ydata()) for line in axes.lines if line.get_color() == "black"] == [[0, 1], [1, 2], [2, 3]]
    with pytest.raises(TypeError, match="the table of compare"):
        rel.plot.ranks({})


def test_latex_escapes_text_and_formats_numbers():
    rows = {"problem": "[a]_1", "optimizer": [r"\input{x} & 5%", "p<q"], "expected_calls": [12345.6, np.inf]}
    table = Comparison(rows | {"p_value": [2e-5, np.nan]})
    assert table.to_latex(columns=["problem", "optimizer", "expected_calls", "p_value"]).splitlines()[2:6] == [
        r"problem & optimizer & expected\_calls & p\_value \\",
        r"\midrule",
        r"{[}a]\_1 & \textbackslash{}input\{x\} \& 5\% & 12,346 & $2.00 \times 10^{-5}$ \\",
        r"{[}a]\_1 & p\textless{}q & $\infty$ & -- \\",
    ]
    latex = table.pivot(index="problem", columns="optimizer", values="expected_calls").to_latex(caption="#1")
    assert r"\caption{\#1}" in latex and r"p\textless{}q" in latex and r"{[}a]\_1 & 12,346" in latex
    assert r"\multirow" not in table.set_index(["problem", "optimizer"]).to_latex()
    assert r"\caption{$\beta$ $\geq$ 3}" in table.to_latex(caption="β ≥ 3")
    assert r"\input{x}" in table.to_latex(escape=False)
    assert "12345.60" in table.to_latex(formatters={"expected_calls": "{:.2f}".format})
