import runpy
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.special import ndtr

import jaxrel as rel

SYSTEMS = runpy.run_path(str(Path(__file__).with_name("assessed_problems.py")))["SYSTEMS"]
STANDARD = rel.Normal(mean=0, std=1)


def build_problem(system, size):
    return rel.Problem(system, {"x": rel.Normal(mean=np.zeros(size), std=1)})


def assert_covers(modes, expected, columns=("pf", "low", "high")):
    """`expected` lies within twice the interval."""
    value, low, high = modes.loc[expected.index, list(columns)].to_numpy().T
    assert ((2 * low - value <= expected) & (expected <= 2 * high - value)).all()


@pytest.mark.parametrize(
    "name", [name if name == "independent_modes" else pytest.param(name, marks=pytest.mark.slow) for name in SYSTEMS]
)
def test_each_mode_has_its_own_probability_and_its_share(name):
    problem, expected = SYSTEMS[name]()
    estimate = rel.analyze(problem, target_cov=0.03)
    modes = estimate.modes
    assert set(modes.index) == set(expected.index) and estimate.modes is modes and estimate.has_modes
    assert_covers(modes, expected.pf)
    assert_covers(modes, expected.share, ("share", "share_low", "share_high"))
    assert (modes.high < 1.6 * modes.low).all() and (modes.share_high - modes.share_low < 0.1).all()
    governing = estimate.failures(1000)["mode"].value_counts(normalize=True)
    assert governing.to_numpy() == pytest.approx(expected.share[governing.index], abs=0.06)


def test_an_elementwise_gate_equals_a_gate_for_each_element():
    functions = [lambda x, shift=shift: 1 - x[shift : shift + 3] for shift in (0, 3)] + [lambda x: 0.5 - x[6]]
    repeated = rel.series(rel.k_of_n(2, *functions, elementwise=True))
    written = rel.series(
        *(rel.k_of_n(2, lambda x, i=i: 1 - x[i], lambda x, i=i: 1 - x[3 + i], functions[2]) for i in range(3))
    )
    problems = [build_problem(each, 7) for each in (repeated, written)]
    u = np.random.default_rng(0).standard_normal((200, 7))
    np.testing.assert_allclose(*(each.g(u) for each in problems))
    assert rel.form(problems[0]).beta == pytest.approx(np.hypot(1, 0.5))


@pytest.mark.slow
def test_form_and_analyze_serve_hundreds_of_sections():
    problem, expected = SYSTEMS["dike"](200)
    cover, length = (problem.variables[name].mean for name in ("cover", "length"))
    limits = np.column_stack([cover, length])  # both members bind if neither multiplier is negative
    multipliers = limits @ np.linalg.inv([[2, 1], [1, 2]])
    betas = np.where((multipliers > 0).all(axis=1), np.sqrt((multipliers * limits).sum(axis=1)), length / 2**0.5)
    assert rel.form(problem).beta == pytest.approx(betas.min(), abs=1e-4)
    estimate = rel.analyze(problem, target_cov=0.05)
    assert estimate.pf == pytest.approx(expected.pf["piping"] / expected.share["piping"], rel=0.15)
    assert estimate.converged and estimate.calls < 60_000 and "piping.uplift[km 99.5]" in estimate.system.betas


def test_labels_are_kept_only_where_the_elements_keep_their_order():
    strengths = rel.Normal(mean=pd.Series([1.0, 1.5, 2.0], ["a", "b", "c"]), std=1)
    gate = rel.parallel(own=lambda R: R, other=lambda S: np.arange(3) - S, elementwise=True)
    system = rel.series(gate=gate, reversed=lambda R: R[::-1] + 1)
    modes = rel.monte_carlo(rel.Problem(system, {"R": strengths, "S": STANDARD}), 10_000).compute_modes(target_cov=0.1)
    assert_covers(modes, pd.Series({"gate.own[c]": ndtr(-2), "gate.other[a]": 0.5, "reversed[0]": ndtr(-3)}))
    assert modes.loc["gate[b]", ["kind", "depth", "element"]].tolist() == ["gate", 2, "b"]
    assert modes.query("depth == 1").index.tolist() == ["gate", "reversed"]


def test_over_time_takes_modes_and_names_the_first_that_fails():
    years = np.arange(1.0, 21)
    system = rel.series(early=lambda x: 2 + years - x[0] - 1, late=lambda x: 5 - years / 5 - x[1], elementwise=True)
    estimate = rel.monte_carlo(build_problem(rel.over_time(system, years, continuous=False), 2), 50_000)
    assert estimate.cumulative.pf.to_numpy() == pytest.approx(1 - ndtr(2) * ndtr(5 - years / 5), rel=0.1)
    assert estimate.modes.index.tolist() == ["early", "late"]
    assert_covers(estimate.modes, pd.Series({"early": ndtr(-2), "late": ndtr(-1)}))
    table = estimate.failures(200)
    assert ((table["mode"] == "early") == (table["x[0]"] >= 2)).all()


def test_undefined_margins_widen_their_modes_interval():
    system = rel.series(root=lambda x: np.sqrt(2 - x[0]) + 1, plain=lambda x: 2 - x[1])
    modes = rel.monte_carlo(build_problem(system, 2), 20_000).compute_modes(max_calls=40_000)
    assert (
        modes.low["root"] == 0 and modes.pf["root"] == pytest.approx(ndtr(-2), rel=0.2) and modes.low["plain"] > 0.015
    )


@pytest.mark.slow
def test_modes_without_planes_are_analysed_alone():
    system = rel.series(weak=lambda x: 2.5 - x[0], bundle=rel.k_of_n(8, lambda x: 1 - x[1:]))
    modes = rel.analyze(build_problem(system, 11), target_cov=0.05).modes
    expected = sum(count * ndtr(-1) ** k * ndtr(1) ** (10 - k) for k, count in ((8, 45), (9, 10), (10, 1)))
    assert_covers(modes, pd.Series({"bundle": expected}))
    assert modes.high["bundle"] < 1.5 * modes.low["bundle"]


@pytest.mark.parametrize(
    ("build", "error", "words"),
    [
        (lambda: rel.parallel(lambda x: x, lambda x: -x, elementwise=True), TypeError, r"series\(system\)"),
        (lambda: rel.series(rel.parallel(lambda x: x, lambda x: x[:2], elementwise=True)), ValueError, "same shape"),
        (lambda: rel.k_of_n(3, lambda x: x, lambda x: -x, elementwise=True), ValueError, "k, the number"),
        (lambda: rel.series(lambda x: x, elementwise=lambda x: x), TypeError, "True or False"),
    ],
)
def test_bad_gates_are_refused(build, error, words):
    with pytest.raises(error, match=words):
        build_problem(build(), 3)


def test_a_plain_function_has_no_modes():
    estimate = rel.monte_carlo(build_problem(lambda x: 1 - x[0], 2), 1000)
    assert not (estimate.has_modes or hasattr(estimate, "modes") or "mode" in estimate.failures(5))


@pytest.mark.slow
def test_the_modes_of_a_solver_come_from_its_surrogate_without_new_runs():
    box = rel.BlackBox(lambda a, b: {"drift": a, "moment": b})
    system = rel.series(sway=lambda drift: 3 - drift, bending=lambda moment: 3.2 - moment)
    estimate = rel.analyze(rel.Problem(system, {"a": STANDARD, "b": STANDARD}, solver=box), target_cov=0.05)
    calls = box.calls
    with pytest.warns(UserWarning, match="from the surrogate"):
        assert_covers(estimate.modes, pd.Series({"sway": ndtr(-3), "bending": ndtr(-3.2)}))
    assert set(estimate.failures(50)["mode"]) == {"sway", "bending"} and box.calls == calls
