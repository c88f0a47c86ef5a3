import json

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from scipy.special import ndtr

import jaxrel as rel
from jaxrel.cli import main
from jaxrel.design.budget import CallBudget
from jaxrel.design.curves.crossings import Classifier, get_states
from jaxrel.design.curves.grid import Grid
from jaxrel.design.curves.stratified import CurveSums, draw_replicates
from jaxrel.design.quantity import find_quantity
from jaxrel.sampling.mixture import Component, GaussianMixture

NORMAL = rel.Normal(mean=0, std=1)


def build_problem(g, a=3.0):
    return rel.Problem(g, {"x": NORMAL, "y": NORMAL}, parameters={"a": a})


PLANE = build_problem(lambda x, y, a: a - 0.6 * x - 0.8 * y)


def sweep_by_sampling(problem, name, values, **options):
    return rel.sweep(problem, name, values, method="analyze", **{"target_cov": 0.03} | options)


def assert_matches(curve, exact):
    """Within four standard deviations at every value, by a band that is as narrow as was asked for."""
    assert curve.converged and (curve.cov <= 0.03).all()
    assert (exact >= curve.pf - 2 * (curve.pf - curve.low)).all() and (
        exact <= curve.pf + 2 * (curve.high - curve.pf)
    ).all()
    assert (curve.high / curve.low < 1.15).all()


def test_a_curve_from_near_one_to_1e_8_is_right_and_smooth_for_a_few_analyses():
    values = np.linspace(-2.5, 5.6, 50)
    curve = sweep_by_sampling(PLANE, "a", values)
    assert_matches(curve, ndtr(-values))
    assert (np.diff(curve.pf) < 0).all() and not curve.warnings
    assert curve.beta == pytest.approx(values, abs=0.15)
    assert curve.calls < 5 * rel.analyze(PLANE.replace(parameters={"a": 5.6}), target_cov=0.03).calls


def test_values_keep_their_order_and_a_seed_its_result():
    first, again, other = (sweep_by_sampling(PLANE, "a", [3, 1, 3, 2], seed=seed) for seed in (1, 1, 2))
    assert first.values.tolist() == [3, 1, 3, 2] and first.pf[0] == first.pf[2] < first.pf[3] < first.pf[1]
    assert (first.pf == again.pf).all() and (first.pf != other.pf).all()


def compute_resonance(a):
    return 7 - 3.3 * jnp.exp(-(((a - 0.3) / 0.03) ** 2))


@pytest.mark.parametrize(
    ("g", "span", "exact"),
    [
        (
            lambda x, y, a: jnp.minimum(2 * a - 3.5 - x, 1.75 + a / 2 - y),
            (2, 6),
            lambda a: 1 - ndtr(2 * a - 3.5) * ndtr(1.75 + a / 2),
        ),
        (lambda x, y, a: 4.5 - a * a / 2 - x, (-3, 3), lambda a: ndtr(a * a / 2 - 4.5)),
        (lambda x, y, a: 3.5 - x * jnp.cos(a) - y * jnp.sin(a), (0, 3), lambda a: ndtr(-3.5 + 0 * a)),
        (
            lambda x, y, a: jnp.minimum(3.5 + a - x, compute_resonance(a) - y),
            (0, 1),
            lambda a: 1 - ndtr(3.5 + a) * ndtr(np.array(compute_resonance(a), float)),
        ),
        (lambda x, y, a: jnp.where(x > a, -1.0, 1.0), (1, 4), lambda a: ndtr(-a)),
    ],
    ids=["changing mode", "rare only between", "turning", "a mode at one value", "no slope"],
)
def test_curves_with_changing_modes(g, span, exact):
    values = np.linspace(*span, 21)
    assert_matches(sweep_by_sampling(build_problem(g), "a", values), exact(values))


def test_random_checks_find_an_exception_that_the_first_samples_missed():
    """At one value, about one sample in 700 fails though it is safe on both sides."""
    problem = build_problem(lambda x, y, a: jnp.where((a == 15) & (y > 3), -1, a / 4 - x))
    problems, rng = [problem.replace(parameters={"a": a}) for a in range(30)], np.random.default_rng(0)
    grid = Grid(problems, CallBudget(problem, "analyze", 0.05, None, 0))
    points = rng.standard_normal((60_000, 2))
    classifier, ordinary = Classifier(grid, rng), points[points[:, 1] < 3][:1000]
    classifier.classify_points(ordinary, np.ones(1000))
    assert classifier.direction == 1
    states = classifier.classify_points(points, np.ones(len(points)))
    assert 15 in classifier.knots and grid.budget.calls < 10 * len(points)
    assert (states == [get_states(each.g(points)) for each in problems]).all()


def test_stratified_samples_are_unbiased_and_their_band_covers():
    narrow = Component(1.0, np.array([-1.8, 2.4]), np.array([[0.8, 0.6]]), np.array([0.7]), 1.0)
    depths, covered = np.array([-1.0, 2.0, 3.5]), []
    for seed in range(100):
        mixture = GaussianMixture(
            [narrow, Component.isotropic(0.5, np.zeros(2)), Component.isotropic(0.2, np.zeros(2), 2)]
        )
        points = draw_replicates(mixture, 20, 128, np.random.default_rng(seed))
        sums = CurveSums(3, 128, crude_share=0.3 if seed % 2 else None)
        sums.add_samples(depths[:, None] <= points[:, 1], mixture.compute_weights(points))
        band = sums.compute_band()[0]
        covered.append((band.low <= ndtr(-depths)) & (ndtr(-depths) <= band.high))
    assert (np.sum(covered, axis=0) >= 88).all() and np.mean(covered) < 0.995


def test_missed_targets_impossible_failure_and_undefined_g_are_flagged():
    short = sweep_by_sampling(PLANE, "a", np.linspace(1, 5, 30), target_cov=0.002, max_calls=1e5)
    assert short.calls <= 1e5 and not short.converged_at[-1] and "was not reached" in short.warnings[0]
    tiny = sweep_by_sampling(PLANE, "a", [2, 3, 4], max_calls=900)
    assert tiny.calls <= 900 and not tiny.converged and "analyze alone" in tiny.reason
    bounded = rel.Problem(lambda x, a: a - x, {"x": rel.Uniform(low=0, high=1)}, parameters={"a": 0.5})
    curve = sweep_by_sampling(bounded, "a", [-1, 0.5, 2], max_calls=2e5)
    assert curve.converged_at.tolist() == [True, True, False] and curve.pf[[0, 2]].tolist() == [1, 0]
    assert 0 < curve.high[2] < 0.01 and 0.99 < curve.low[0] < 1 and "only an upper bound" in curve.warnings[0]
    with_nan = sweep_by_sampling(build_problem(lambda x, y, a: jnp.where(y > 3, jnp.nan, a - x)), "a", [2, 3, 4])
    assert (
        with_nan.pf == pytest.approx(1 - ndtr(with_nan.values) * ndtr(3), rel=0.12)
        and "undefined" in with_nan.warnings[0]
    )
    assert with_nan.low[2] < 2 * ndtr(-4) and with_nan.undefined.all()


@pytest.mark.parametrize(
    "variable",
    [
        rel.LogNormal(mean=10, cov=0.2, low=2),
        rel.Weibull(mean=10, std=2),
        rel.Beta(mean=10, std=2, low=0, high=30),
        rel.Triangular(low=5, mode=8, high=17),
        rel.Discrete([8, 12], [0.5, 0.5]),
    ],
    ids=lambda each: type(each).__name__,
)
def test_a_moment_moves_with_the_other_held(variable):
    problem = rel.Problem(lambda S: 20 - S, {"S": variable})
    for name, value, expected in (("S.mean", 14, (14, variable.std)), ("S.std", 5, (variable.mean, 5))):
        moved = find_quantity(problem, name).build_problem(value).variables["S"]
        assert (moved.mean, moved.std) == pytest.approx(expected) and type(moved) is type(variable)


def test_moments_by_both_methods_hold_the_correlation():
    variables = {"R": rel.Normal(mean=30, cov=0.1), "S": rel.Normal(mean=15, std=3)}
    problem = rel.Problem(lambda R, S: R - S, variables, correlation={("R", "S"): -0.5})
    stds = np.linspace(1, 6, 6)
    betas = 15 / np.sqrt(stds**2 + 9 + 3 * stds)
    assert rel.sweep(problem, "R.std", stds, method="form").beta == pytest.approx(betas)
    assert_matches(sweep_by_sampling(problem, "R.std", stds), ndtr(-betas))
    means = rel.sweep(problem, "R.mean", [25, 35], method="form")
    assert means.beta == pytest.approx(np.array([10, 20]) / 27**0.5) and "standard deviation of R, 3" in str(means)


def test_a_truncated_variable_and_a_field_move_their_inner_moments():
    problem = rel.Problem(lambda S: 3 - S, {"S": rel.Truncated(NORMAL, low=0)})
    curve = rel.sweep(problem, "S.mean", [1.0], method="form")
    assert curve.pf == pytest.approx(ndtr(-2) / ndtr(1)) and "before truncation" in curve.warnings[0]
    at, means = np.linspace(0, 1, 8), np.array([0, 1, 2.0])
    field = rel.Problem(lambda f: 3 - jnp.mean(f), {"f": rel.Field(NORMAL, at, length=0.5)})
    assert_matches(
        sweep_by_sampling(field, "f.mean", means),
        ndtr((means - 3) / np.exp(-abs(at[:, None] - at) / 0.5).mean() ** 0.5),
    )


def test_over_time_and_its_warning_on_coarse_times():
    problem = rel.Problem(
        rel.over_time(lambda w, a: a - w, np.arange(8.0)),
        {"w": rel.Normal(mean=np.zeros(8), std=1)},
        parameters={"a": 3},
    )
    curve = sweep_by_sampling(problem, "a", [2, 3, 4])
    assert_matches(curve, 1 - ndtr(curve.values) ** 8)
    assert "too far apart" in curve.warnings[0]


def test_observations_share_samples_unless_they_change_with_the_value():
    problem, values = PLANE.given(rel.Measured(lambda x: x, value=1.0, std=0.5)), np.linspace(-1, 4.5, 12)
    std = np.sqrt(0.64 + 0.36 * 0.2)
    curve = sweep_by_sampling(problem, "a", values)
    assert_matches(curve, ndtr((0.48 - values) / std))
    assert "share their samples" in curve.reason and "alone" not in curve.reason
    moved = sweep_by_sampling(problem, "x.mean", [-2, 4])
    assert_matches(moved, ndtr((0.6 * (0.8 + 0.2 * moved.values) - 3) / std))
    assert "posterior differs" in moved.reason
    assert rel.sweep(problem, "a", [0, 4], method="form").beta == pytest.approx(np.array([-0.48, 3.52]) / std, abs=1e-5)


def test_a_black_box_is_sampled_within_its_budget_and_every_call_is_counted():
    calls = []

    def g(x, y, a):
        calls.append(len(x))
        return a - x * x - y * y

    values = np.linspace(5, 20, 8)
    curve = sweep_by_sampling(build_problem(rel.BlackBox(g, vectorized=True)), "a", values, max_calls=4e5)
    assert_matches(curve, stats.chi2.sf(values, 2))
    assert 0.9 * curve.calls <= sum(calls) <= curve.calls <= 4e5  # the box remembers a point that comes twice


@pytest.mark.parametrize(
    ("name", "values", "options", "message"),
    [
        ("a", [1], {"method": "sorm"}, "'form' or 'analyze'"),
        ("a", [1], {"method": "form", "target_cov": 0.1}, "only for method='analyze'"),
        ("a", [1], {"method": "analyze", "starts": 3}, "only for method='form'"),
        ("a", [1, 2, 3], {"method": "analyze", "max_calls": 2}, "for all 3 values"),
        ("a", np.arange(2001), {"method": "analyze"}, "at most 2,000"),
        ("x", [1], {}, "'x.mean' or 'x.std'"),
        ("x.cov", [1], {}, "'x.mean' or 'x.std'"),
        ("z.mean", [1], {}, "no variable 'z'"),
        ("x.std", [1, 0], {"method": "analyze"}, "x.std cannot be 0"),
    ],
)
def test_bad_input(name, values, options, message):
    with pytest.raises(ValueError, match=message):
        rel.sweep(PLANE, name, values, **options)


def test_the_figure_shows_the_band_and_the_command_writes_a_report(tmp_path, capsys):
    from matplotlib.figure import Figure

    curve = sweep_by_sampling(PLANE, "a", [1, 2, 3])
    ax = curve.plot(of="pf", ax=Figure().subplots())
    assert ax.lines[0].get_ydata() == pytest.approx(curve.pf)
    assert ax.collections[0].get_paths()[0].vertices[:, 1].min() == curve.low.min()
    flags = f"--range 3 5 3 --method analyze --target-cov 0.03 --json --report {tmp_path / 'curve.html'}"
    assert main(["sweep", "r-s", "R.mean", *flags.split()]) == 0
    assert json.loads(capsys.readouterr().out)["pf"] == pytest.approx(ndtr(-np.array([1, 2, 3]) / 2**0.5), rel=0.1)
    page = (tmp_path / "curve.html").read_text(encoding="utf-8")
    assert page.count("<img") == 2 and "95 % low" in page
    assert main(["sweep", "r-s", "R.mean", "--values", "4", "--method", "form", "--max-calls", "100"]) == 1
    assert "needs --method analyze" in capsys.readouterr().err
