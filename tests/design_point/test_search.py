import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxrel as rel

SEVEN = [
    rel.HarmonySearch(iterations=3000),
    rel.ImprovedHarmonySearch(iterations=3000),
    *(method(population=30, iterations=100) for method in (rel.PSO, rel.ABC, rel.VPS, rel.EVPS)),
    rel.MDM(rel.EVPS(population=30, iterations=100)),
]
SWARM = SEVEN[2]


def flexible(u, offset, floor, edge, scale):
    """One program for several situations, so that each optimiser compiles once."""
    margin = jnp.maximum(offset - (u[0] + 2 * u[1] - 2 * u[2]) / 3 + 0.1 * (u[1] + u[2]) ** 2, floor)
    return jnp.where(u[1] > edge, jnp.nan, scale * margin)


PLAIN = {"offset": 2.5, "floor": -np.finfo(float).max, "edge": 99, "scale": 1}
PROBLEM = rel.Problem(flexible, {"u": rel.Normal(mean=np.zeros(3), std=1)}, parameters=PLAIN)


def variant(**parameters):
    return PROBLEM.replace(parameters=parameters)


@pytest.mark.slow
@pytest.mark.parametrize("optimizer", [*SEVEN, rel.Evosax(iterations=100)], ids=lambda each: type(each).__name__)
def test_every_optimiser_in_every_situation(optimizer):
    def run(problem, **options):
        return rel.search(problem, optimizer, runs=6, polish=False, **options)

    result = run(PROBLEM)
    assert result.converged and abs(result.residual) < 1e-8 and result.on_surface.all()
    assert np.median(result.betas) == pytest.approx(2.5, abs=1e-3) and result.betas.min() >= 2.5 - 1e-12
    assert np.all(result.history[:, 1:] <= result.history[:, :-1])
    assert 6 * result.history_calls[-1] < result.calls < 6 * (result.history_calls[-1] + 30)
    np.testing.assert_array_equal(run(PROBLEM).history, result.history)
    assert not np.array_equal(run(PROBLEM, seed=1).history, result.history)
    for scale in (2.0**-30, 2.0**30):
        np.testing.assert_array_equal(run(variant(scale=scale)).history, result.history)
    assert run(variant(scale=-1)).beta == pytest.approx(-2.5, abs=1e-3)
    assert run(variant(edge=1.8)).beta == pytest.approx(2.5, abs=1e-3)
    with pytest.raises(rel.ConvergenceError, match="no design point"):
        run(variant(floor=0.1))
    with pytest.raises(rel.ConvergenceError, match="NaN"):
        run(variant(edge=-1))


@pytest.mark.slow
def test_calls_are_counted_exactly(monkeypatch):
    monkeypatch.setenv("JAXREL_THREADS", "1")
    seen = []

    @jax.custom_batching.custom_vmap
    def counted(x):
        return x

    @counted.def_vmap
    def count_the_block(size, batched, x):
        jax.debug.callback(lambda x: seen.append(len(x)), x)
        return x, True

    def g(x):
        return 2 - x + 0 * counted(jax.lax.stop_gradient(x))

    problem, penalty = rel.Problem(g, {"x": rel.Normal(mean=0, std=1)}), rel.Penalty("absolute", weight=1, stages=1)

    def counts(iterations):
        seen.clear()
        colony = rel.ABC(population=5, iterations=iterations)
        calls = rel.search(problem, colony, runs=4, penalty=penalty, polish=False, strict=False).calls
        return calls, sum(seen)

    for iterations in (10, 20):  # the compiler guard checks each new kernel once, with calls that are not counted
        counts(iterations)
    (short, short_seen), (long, long_seen) = counts(10), counts(20)
    assert short == 4 * 5 * 20 + 2 + 4 + 1  # the rounds, two at the origin, judging each run, and the residual
    assert long - short == long_seen - short_seen == 4 * 5 * 20


@pytest.mark.slow
def test_a_run_does_not_depend_on_the_others_or_on_threads(monkeypatch):
    six = rel.search(PROBLEM, SWARM, runs=6).history
    monkeypatch.setenv("JAXREL_THREADS", "1")
    np.testing.assert_allclose(rel.search(PROBLEM, SWARM, runs=3).history, six[:3], rtol=1e-9)


def test_a_grid_of_settings_compiles_once(compilations):
    rel.search(PROBLEM, SWARM, runs=6)
    with compilations() as seen:
        ends = {rel.search(variant(offset=3), SWARM.replace(inertia=w), runs=6).history[0, 20] for w in (0.4, 0.6, 1)}
    assert len(ends) == 3 and not seen


@pytest.mark.slow
def test_a_stalled_search_says_so_and_polishing_mends_it():
    problem, hasty = rel.examples.load("rp107"), rel.PSO(population=10, iterations=5)
    raw = rel.search(problem, hasty, runs=4, polish=False)
    assert raw.beta > 5.1 and not raw.converged and "overstated" in raw.warnings[-1] and abs(raw.residual) < 1e-7
    with pytest.raises(rel.ConvergenceError, match="not a stationary point"):
        rel.search(problem, hasty, runs=4, polish=False, strict=True)
    polished = rel.search(problem, hasty, runs=4)
    np.testing.assert_allclose(polished.betas, 5)
    np.testing.assert_array_equal(polished.unpolished_betas, raw.betas)


def test_without_polish_no_gradient_moves_a_point():
    @jax.custom_jvp
    def misleading(u):
        return flexible(u, **PLAIN)

    misleading.defjvp(lambda primals, tangents: (misleading(*primals), tangents[0][0]))
    result = rel.search(rel.Problem(lambda u: misleading(u), PROBLEM.variables), SWARM, runs=6, polish=False)
    np.testing.assert_allclose(result.betas, rel.search(PROBLEM, SWARM, runs=6, polish=False).betas, rtol=1e-8)


@pytest.mark.slow
def test_distinct_points_corners_and_jumps():
    for polish in (True, False):
        points = rel.search(rel.examples.load("rp75"), SWARM, runs=12, polish=polish).design_points
        assert [point.beta for point in points] == pytest.approx([6**0.5] * 2, abs=1e-4)
    assert rel.search(rel.examples.load("rp25"), SWARM, runs=2).beta == pytest.approx(3.368857, abs=1e-5)
    jump = rel.Problem(lambda u: jnp.where(u[0] + u[1] > 2, -1.0, 1.0), PROBLEM.variables)
    result = rel.search(jump, SWARM, runs=2, strict=False)
    assert result.beta == pytest.approx(2**0.5, abs=0.02) and not result.converged


@pytest.mark.slow
def test_the_papers_penalties():
    problem = rel.examples.load("cantilever")
    result = rel.search(problem, rel.PSO.paper(), penalty="absolute", runs=2, polish=False)
    assert result.beta == pytest.approx(2.3309, abs=1e-4) and abs(result.residual) < 1e-4
    assert result.history.shape[1] >= 5 * 990  # below a weight of beta^2 / h(0) = 0.94 the origin wins
    weak = rel.Penalty("absolute", weight=0.01, stages=1)
    with pytest.raises(rel.ConvergenceError, match="no run ended on g = 0"):
        rel.search(problem, rel.PSO.paper(), penalty=weak, runs=2, polish=False)
    assert rel.search(problem, rel.PSO.paper(), penalty=weak, runs=2).beta == pytest.approx(2.33092, abs=1e-5)


@pytest.mark.slow
def test_a_penalty_run_is_not_on_the_surface_where_g_only_approaches_zero():
    problem = rel.Problem(lambda x: jnp.abs(2 - x) + 1e-5, {"x": rel.Normal(mean=0, std=1)})
    result = rel.search(problem, SWARM, penalty=rel.Penalty("absolute", weight=9), polish=False, strict=False)
    assert result.unpolished_betas == pytest.approx([2], abs=1e-3)
    assert not result.on_surface.any() and not result.converged


@pytest.mark.slow
def test_harmonys_stopping_rule_ends_runs_and_their_calls():
    harmony = rel.ImprovedHarmonySearch(iterations=5000, window=200)
    result = rel.search(PROBLEM, harmony, runs=2, penalty=rel.Penalty("quadratic", weight=9, stages=1))
    assert 800 <= result.calls < 3000 and result.beta == pytest.approx(2.5)
    assert result.history_calls[-1] == result.run_calls.max() and 0 < result.calls - result.run_calls.sum() < 100


@pytest.mark.slow
@pytest.mark.parametrize("compile", [True, False])
def test_a_history_holds_only_the_rounds_that_its_run_made(compile):
    class Stopping(rel.Optimizer):
        """Proposes a point nearer to the plane in each round, and stops after a random number of rounds."""

        population: int = 1
        iterations: int = 50

        def init(self, key, low, high):
            return jax.random.randint(key, (), 3, 30)

        def ask(self, key, remaining):
            return jnp.full((1, 1), 2 + 0.1 * remaining), remaining

        def tell(self, remaining, points, fitness):
            return remaining - 1

        def finished(self, remaining):
            return remaining == 0

    problem = rel.Problem(lambda a: 2 - a, {"a": rel.Normal(mean=0, std=1)}, compile=compile)
    result = rel.search(problem, Stopping(), runs=4, penalty=rel.Penalty("absolute", stages=3, restart=True))
    assert len(set(result.run_calls)) > 1 and result.history_calls[-1] == result.run_calls.max()
    for history, calls in zip(result.history, result.run_calls, strict=True):
        assert np.all(np.diff(history[:calls]) != 0) and np.isclose(history[:calls], 2.1).sum() == 3
        assert history[calls - 1 :] == pytest.approx(2.1)


@pytest.mark.slow
def test_any_object_with_the_protocol_runs_and_its_edits_are_seen():
    class Cloud:
        population, iterations, spread = 50, 20, 1.0

        def init(self, key, low, high):
            return jnp.zeros_like(low)

        def ask(self, key, centre):
            return centre + self.spread * jax.random.normal(key, (self.population, 3)), centre

        def tell(self, centre, points, fitness):
            return points[jnp.argmin(fitness)]

    cloud = Cloud()
    assert rel.search(PROBLEM, cloud).beta == pytest.approx(2.5)
    cloud.spread = 1e-6
    assert not rel.search(PROBLEM, cloud, strict=False).converged


@pytest.mark.parametrize(
    "options", [{"runs": 0}, {"penalty": "linear"}, {"bound": -1}, {"seed": 0.5}, {"optimizer": "pso"}]
)
def test_bad_options(options):
    with pytest.raises((TypeError, ValueError), match=next(iter(options))[:6]):
        rel.search(PROBLEM, **{"optimizer": SWARM} | options)
