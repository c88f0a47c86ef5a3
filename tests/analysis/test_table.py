import functools
import runpy
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxrel as rel
from jaxrel.analysis.table import batched_form, rows
from jaxrel.design_point.form import rays

HELPERS = runpy.run_path(str(Path(__file__).with_name("hard_problems.py")))
HARD, any_of, rotated = (HELPERS[name] for name in ("HARD", "any_of", "rotated"))
UNIT = rel.Normal(mean=0, std=1)
R, S = rel.LogNormal(mean=300, cov=0.1), rel.Gumbel(mean=150, std=30)


@functools.cache
def build_member():
    return rel.Problem(lambda R, S, area: area * R - S, {"R": R, "S": S}, parameters={"area": 1.0})


def build_standard_problem(g, dimension):
    return rel.Problem(g, {"u": rel.Normal(mean=np.zeros(dimension), std=1)}, parameters={"c": 0.0})


def assert_matches_form(result, problems):
    for (_, row), problem in zip(result.iterrows(), problems, strict=True):
        single = rel.form(problem, strict=False)
        assert row["converged"] == single.converged
        assert row["beta"] == pytest.approx(single.beta if single.converged else np.nan, abs=1e-6, nan_ok=True)
        assert set(row["warning_codes"].split()) == {warning.code for warning in single.warnings}


@pytest.fixture
def only_batches(monkeypatch):
    """A row that a batch rejects gets NaN."""
    monkeypatch.setattr(rows, "_analyze_row", lambda *arguments: rows.Outcome())


def test_form_matches_the_closed_form_and_carries_other_columns():
    problem = rel.Problem(lambda R, S: R - S, {"R": rel.Normal(mean=30, std=4), "S": rel.Normal(mean=15, std=3)})
    means = np.linspace(5, 45, 600)
    table = pd.DataFrame({"name": "=B1", "R.mean": means, "beta": 1}, index=np.arange(600) // 2)
    result = rel.analyze_table(problem, table, method="form")
    assert result["beta"].to_numpy() == pytest.approx((means - 15) / 5, abs=1e-9)
    assert result["R.design"].to_numpy() == pytest.approx(means - 16 * (means - 15) / 25)
    assert result.attrs["batched_rows"] == 600 and result["converged"].all() and result["low"].isna().all()
    assert (result["warning_codes"] == "most_samples_fail").tolist() == (means < 15).tolist()
    assert list(result)[:4] == ["name", "R.mean", "beta (input)", "beta"] and result.index.equals(table.index)
    assert list(table) == ["name", "R.mean", "beta"] and "'=B1" in result.head(1).to_csv()


@pytest.mark.parametrize(
    ("variable", "cells", "expected"),
    [
        (R, {"mean": 400}, rel.LogNormal(mean=400, cov=0.1)),
        (R, {"std": 50}, rel.LogNormal(mean=300, std=50)),
        (R, {"log_std": 0.2}, rel.LogNormal(log_mean=R.log_mean, log_std=0.2)),
        (S, {"mean": 200, "cov": 0.1}, rel.Gumbel(mean=200, std=20)),
        (S, {"loc": 170}, rel.Gumbel(loc=170, scale=S.scale)),
        (rel.Gumbel(loc=S.loc, scale=S.scale), {"mean": 200}, rel.Gumbel(mean=200, std=30)),
        (rel.Exponential(mean=100), {"mean": 150}, rel.Exponential(mean=150)),
        (rel.Normal(quantile=(0.05, 200), cov=0.1), {"cov": 0.2}, rel.Normal(quantile=(0.05, 200), cov=0.2)),
        (rel.Gamma(mean=200, cov=0.3), {"cov": 0.2}, rel.Gamma(mean=200, cov=0.2)),
        (rel.Triangular(low=0, mode=0, high=300), {"mean": 110}, rel.Triangular(low=10, mode=10, high=310)),
        (rel.Maximum(S, 10), {"n": 2, "std": 20}, rel.Maximum(rel.Gumbel(mean=150, std=20), 2)),
    ],
)
def test_a_column_replaces_one_keyword_and_holds_the_others(variable, cells, expected):
    problem = rel.Problem(lambda x: 250 - x, {"x": variable})
    result = rel.analyze_table(problem, {f"x.{name}": [value] * 2 for name, value in cells.items()}, method="form")
    assert result["pf"].tolist() == pytest.approx([expected.sf(250)] * 2, rel=1e-6)
    assert result.attrs["batched_rows"] == 2


def test_nataf_is_solved_again_for_each_row():
    problem = build_member().replace(correlation={("R", "S"): 0.6})
    result = rel.analyze_table(problem, {"R.cov": [0.1, 0.5]}, method="form")
    assert_matches_form(result, [problem.replace(variables={"R": rel.LogNormal(mean=300, cov=c)}) for c in (0.1, 0.5)])
    assert result.attrs["batched_rows"] == 2


def test_cells_can_hold_arrays_and_a_moment_applies_to_every_element():
    variables = {"q": rel.Normal(mean=[1.0, 1.0], std=1)}
    problem = rel.Problem(lambda q, w: 10 - q @ w, variables, parameters={"w": np.ones(2)})
    result = rel.analyze_table(problem, {"w": [[3, 4], [0, 2], 1.0], "q.mean": [0, 2, 0]}, method="form")
    assert result["beta"][:2].tolist() == pytest.approx([2, 3]) and "shape" in result["warnings"][2]
    assert result["q[1].design"][1] == pytest.approx(5)


def test_invalid_rows_are_reported_and_the_others_go_on():
    table = {"area": [1, None, "n/a", 1, 1, np.inf, 1], "R.cov": [0.1, 0.1, 0.1, -0.1, 10, 0.1, 0.1]}
    result = rel.analyze_table(build_member(), table, method="form")
    assert result["converged"].tolist() == [True, False, False, False, True, False, True]
    assert result["beta"].isna().tolist() == (~result["converged"]).tolist()
    texts = ["", "'area' has no number", "'n/a'", "cov must be positive", "For 10 %", "must be finite", ""]
    assert all(
        text in warning and bool(text) == bool(warning) for text, warning in zip(texts, result["warnings"], strict=True)
    )
    assert result.attrs["batched_rows"] == 2


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        (["R.Mean"], "Did you mean 'R.mean'"),
        (["Rmean"], "Did you mean 'R.mean'"),
        (["mean_R"], "Did you mean 'R.mean'"),
        (["R.mean [MPa]"], "no unit is converted"),
        (["area", "R.sigma"], "'R.std'"),
        (["area", "R"], "columns for the variable 'R'"),
        (["area", "S.beta"], "columns for the variable 'S'"),
        (["area", "R.loc"], "columns for the variable 'R'"),
        (["area", "Q.mean"], "no variable 'Q'"),
        (["R.mean", "aera"], "Did you mean 'area'"),
        (["R.mean", "Area"], "Did you mean 'area'"),
        (["R.std", "R.cov"], "conflict"),
        (["S.mean", "S.loc"], "conflict"),
        (["area", "area"], "two columns"),
        (["name"], "No column"),
    ],
)
def test_a_misspelt_or_ambiguous_column_is_refused(columns, message):
    with pytest.raises(ValueError, match=message):
        rel.analyze_table(build_member(), pd.DataFrame([[1.0] * len(columns)], columns=columns))


def test_an_index_or_a_default_argument_is_not_silently_ignored():
    with pytest.raises(ValueError, match="reset_index"):
        rel.analyze_table(build_member(), pd.DataFrame({"area": [2.0], "R.mean": [300]}).set_index("area"))
    with pytest.raises(ValueError, match="default value"):
        rel.analyze_table(rel.Problem(lambda x, k=3: k - x, {"x": UNIT}), {"x.mean": [0], "k": [4]})


def test_keep_and_an_earlier_result_are_carried_through():
    table = {"area": [1.0], "R": ["rolled"], "Remarks": ["-"], "year": [1990], "row": [1], "S axis": ["A"]}
    first = rel.analyze_table(build_member(), table, method="form", keep=["R"])
    second = rel.analyze_table(build_member(), first, method="form", keep=["R"])
    assert second["beta"][0] == second["beta (input)"][0] and second["R"][0] == "rolled"


def test_no_rows_give_an_empty_result():
    result = rel.analyze_table(build_member(), pd.DataFrame({"area": []}))
    assert result.empty and "beta" in result


def test_the_governing_mode_changes_between_rows():
    problem = build_standard_problem(lambda u, c: jnp.minimum(1e6 * (3 + c - u[0]), 1e-3 * (3.5 + u[1] - u[2] / 9)), 4)
    values = [-1, 0.4, 0.6, 3]
    result = rel.analyze_table(problem, {"c": values}, method="form")
    assert_matches_form(result, [problem.replace(parameters={"c": c}) for c in values])
    assert result.attrs["batched_rows"] == 4 and result["warning_codes"][1] == "multiple_design_points"


@pytest.mark.parametrize("method", ["form", "analyze"])
def test_a_series_system_has_a_beta_for_each_gate(method):
    system = rel.series(bending=lambda x, c: 1e6 * (c - x), shear=lambda y: 3 - y)
    problem = rel.Problem(system, {"x": UNIT, "y": UNIT}, parameters={"c": 3.0})
    options, c = {"target_cov": 0.03} if method == "analyze" else {}, np.array([2.0, 4.0])
    result = rel.analyze_table(problem, {"c": c}, method=method, **options)
    exact = stats.norm.isf(1 - stats.norm.cdf(c) * stats.norm.cdf(3)) if options else np.minimum(c, 3)
    expected = np.column_stack([exact, c, [3, 3]])
    assert result[["beta", "bending.beta", "shear.beta"]].to_numpy() == pytest.approx(
        expected, abs=0.04 if options else 1e-8
    )
    assert result.attrs["batched_rows"] == 2


AWKWARD = {
    "corner": lambda u, c: jnp.maximum(2 + c - u[0], 3 - u[1]),
    "jump": lambda u, c: jnp.where(u[1] > 2.5 + c, -1.0, 3 - u[0]),
    "jump in a loop": lambda u, c: jax.lax.fori_loop(0, 1, lambda _, g: jnp.where(u[0] > 2 + c, -1.0, g), 2.2 - u[1]),
    "condition on a parameter": lambda u, c: 3 - u[0] if c > 0 else 2 - u[1],
    "thin band": lambda u, c: (u[0] - 3) ** 2 - 0.001 - c,
    "undefined": lambda u, c: 3 - u[0] + 0 * jnp.sqrt(u[1] + 2 + 9 * c),
    "undefined at the origin": lambda u, c: jnp.sqrt(u[0] + 4 * c - 1) - 1,
    "NaN gradient": lambda u, c: 3 + c - u[0] - 0.01 * jnp.sqrt(jnp.maximum(u[1] - 1, 0)),
    "no failure": lambda u, c: 1 + (1 - 2 * c) * (u @ u) / 9,
    "touches zero": lambda u, c: (u[0] - 3.1) ** 2 - c,
    "origin on the surface": lambda u, c: c - u[0],
    "saddle": lambda u, c: 3 + c - u[0] - 0.5 * u[1] ** 2,
}


@pytest.mark.slow
@pytest.mark.parametrize("name", AWKWARD)
def test_awkward_rows_match_their_single_analyses(name):
    problem = build_standard_problem(AWKWARD[name], 2)
    result = rel.analyze_table(problem, {"c": [0, 1]}, method="form")
    assert_matches_form(result, [problem.replace(parameters={"c": c}) for c in (0, 1)])


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["discrete", "observed", "parallel", "uncompiled"])
def test_problems_that_no_batch_serves_are_analysed_row_by_row(kind):
    base = rel.Problem(lambda x, y, c: c - x - y, {"x": UNIT, "y": UNIT}, parameters={"c": 3.0})
    problem = {
        "discrete": lambda: base.replace(variables={"y": rel.Discrete([0, 4], [0.999, 0.001])}),
        "observed": lambda: base.given(rel.Survived(lambda x: 1 - x)),
        "parallel": lambda: base.replace(rel.parallel(left=lambda x, c: c - x, right=lambda y: 1 - y)),
        "uncompiled": lambda: base.replace(compile=False),
    }[kind]()
    options = {"target_cov": 0.1, "max_calls": 10**6}
    result = rel.analyze_table(problem, {"c": [3.5]}, seed=5, **options)
    single = rel.analyze(problem.replace(parameters={"c": 3.5}), seed=rows.derive_row_seed(5, 0), **options)
    assert result.loc[0, ["pf", "low", "high"]].tolist() == [single.pf, *single.ci]
    assert result.attrs["batched_rows"] == 0


def test_a_fitted_variable_warns_only_in_rows_beyond_its_data():
    load = rel.fit_distribution(S.sample(50, seed=1), rel.Gumbel)
    problem = build_member().replace(variables={"S": load})
    result = rel.analyze_table(problem, {"area": [0.6, 2]}, method="form")
    assert result["warning_codes"].tolist() == ["", "design_value_beyond_data"]


def test_intervals_cover_and_each_row_has_its_own_samples():
    problem = build_standard_problem(lambda u, c: c - u[0] - 0.05 * u[1] ** 2, 2)
    c = np.repeat([-0.5, 0.5, 2, 5], 20)
    nodes, weights = np.polynomial.hermite_e.hermegauss(60)
    exact = stats.norm.sf(c[:, None] - 0.05 * nodes**2) @ weights / weights.sum()
    result = rel.analyze_table(problem, {"c": c}, target_cov=0.03)
    assert ((result["low"] < exact) & (exact < result["high"])).mean() > 0.87
    assert (result["high"] / result["low"]).max() < 1.14 and result["converged"].all()
    assert result["pf"][40:].is_unique and result.attrs["batched_rows"] > 75
    shorter = rel.analyze_table(problem, {"c": [9, *c[1:3]]}, target_cov=0.03)
    assert shorter["pf"][1:].tolist() == result["pf"][1:3].tolist()


@pytest.mark.slow
@pytest.mark.parametrize("name", ["six_modes_in_unlike_units", "thin_wedge", "cone_behind_a_slope", "sphere", "island"])
def test_a_batch_answers_a_hard_problem_correctly_or_not_at_all(name, only_batches):
    problem, exact = HARD[name]()
    result = rel.analyze_table(problem, {"x.std": [4.0] * 2}, target_cov=0.02)
    assert ((result["pf"] / exact - 1).abs() < 0.08).sum() == result["converged"].sum()


@pytest.mark.parametrize("slope", [1e3, 1.0], ids=["seen only by its sign", "seen by its levels"])
def test_the_audit_finds_a_mode_that_the_search_for_design_points_lacks(slope, only_batches, monkeypatch):
    def keep_nearest(*arguments):
        return [each._replace(u=each.u[:1]) for each in find_design_points(*arguments)]

    find_design_points = batched_form.find_design_points
    monkeypatch.setattr(batched_form, "find_design_points", keep_nearest)
    problem = rotated(lambda u: jnp.minimum(4.5 - u[0], slope * (4.7 + u[1])), 5, 1.0)
    result = rel.analyze_table(problem, {"x.std": [4.0] * 4}, target_cov=0.02)
    assert result["pf"].dropna().to_numpy() == pytest.approx(any_of(*stats.norm.sf([4.5, 4.7])), rel=0.08)
    assert result["converged"].any()


def test_a_batch_takes_the_starts_of_a_single_search():
    problem = build_standard_problem(lambda u, c: jnp.minimum(3 + c - u[0], 4 + u[1] - u[2]), 3)
    evaluator = problem.model.build_evaluator()
    single = rays.probe_rays(evaluator, 1.0, 32, np.random.default_rng(0))
    drawn, spare = rays.draw_rays(32, 3, np.random.default_rng(0)), np.zeros((31, 3))
    batch, _ = rays.probe_cases(evaluator.evaluate, lambda _, u: evaluator.evaluate(u), np.ones(1), drawn, spare)
    assert batch.crossing[0] == single.crossing
    assert np.isclose(batch.starts[:, None], single.starts).all(axis=2).sum() >= 28


def test_undefined_samples_are_reported_as_in_a_single_analysis():
    problem = build_standard_problem(lambda u, c: 3 - u[0] + 0 * jnp.sqrt(u[1] + c), 2)
    result = rel.analyze_table(problem, {"c": [2, 50]}, target_cov=0.05)
    assert result["warning_codes"].tolist() == ["undefined_samples", ""]
    assert result["pf"].tolist() == pytest.approx([any_of(*stats.norm.sf([2, 3])), stats.norm.sf(3)], rel=0.15)


@pytest.mark.slow
@pytest.mark.parametrize("route", ["compiled", "accelerator"])
def test_compiled_routes_match_the_interpreter_and_compile_once(route, request, compilations):
    table = {"area": [0.9, 1.2], "R.mean": [280, 320]}
    expected = rel.analyze_table(build_member(), table, target_cov=0.05)
    request.getfixturevalue(route)
    result = rel.analyze_table(build_member(), table, target_cov=0.05)
    assert result["pf"].tolist() == pytest.approx(expected["pf"].tolist(), rel=1e-6)
    with compilations() as seen:
        result = rel.analyze_table(build_member(), {"area": [1, 1.1, 1.3], "R.mean": [290, 300, 310]}, method="form")
    assert not seen and result.attrs["batched_rows"] == 3


def test_an_interrupt_keeps_the_finished_rows(monkeypatch):
    def interrupt(*arguments):
        raise KeyboardInterrupt

    monkeypatch.setattr(rows, "_analyze_row", interrupt)
    with pytest.raises(KeyboardInterrupt) as raised:
        rel.analyze_table(build_member(), {"area": [1, 1.1, np.nan, 1.2]}, method="form")
    result = raised.value.result
    assert result["converged"].tolist() == [True, True, False, False] and result["beta"][:2].notna().all()
    assert result["warning_codes"].tolist() == ["", "", "interrupted", "interrupted"]


def test_the_figure_names_the_rows_and_counts_those_without_a_beta():
    from matplotlib.figure import Figure

    table = {"name": ["$B1", "B2", "B3"], "area": [1.5, 1, np.nan]}
    result = rel.analyze_table(build_member(), table, method="form")
    ax = rel.plot.cases(result, target_beta=3.8, ax=Figure().subplots())
    assert [each.get_text() for each in ax.get_yticklabels()] == ["B2", r"\$B1"]
    assert ax.get_title("left") == "3 cases by FORM: 1 below the target, 1 without a finite beta"
    points = rel.plot.cases(result, x="area", ax=Figure().subplots()).collections[-1].get_offsets()
    assert points.tolist() == result[["area", "beta"]].iloc[[1, 0]].to_numpy().tolist()
