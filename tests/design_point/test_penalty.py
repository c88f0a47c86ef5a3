import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxrel as rel

VARIABLES = {"R": rel.Normal(mean=30, std=4), "S": rel.Normal(mean=15, std=3)}
PLANE = rel.Problem(lambda R, S, scale: scale * (R - S), VARIABLES, parameters={"scale": 1})
DESIGN_POINT = np.array([-2.4, 1.8])
SWARM = rel.PSO(population=20, iterations=150, topology="global")


def scale_plane(scale):
    return PLANE.replace(parameters={"scale": scale})


@pytest.mark.parametrize("scale", [1e-8, 1e-3, 1, 1e3, -1e8])
def test_the_papers_harmony_search_finds_beta_in_any_units(scale):
    result = rel.search(scale_plane(scale), rel.ImprovedHarmonySearch.paper(), penalty="quadratic", polish=False)
    assert result.converged and result.beta == pytest.approx(np.sign(scale) * 3, abs=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["cubic", "cone"])
def test_the_papers_harmony_search_finds_beta_on_curved_examples(name):
    harmony = rel.ImprovedHarmonySearch.paper()
    result = rel.search(rel.examples.load(name), harmony, penalty="quadratic", runs=2, polish=False)
    assert result.betas == pytest.approx([rel.examples.info(name).beta] * 2, abs=0.01)


@pytest.mark.parametrize("scale, divisor", [(1e-3, None), (1e3, None), (1, 1), (1, 50)])
def test_stages_stop_at_a_distance_from_the_surface(scale, divisor):
    # For h = a (3 - t), t^2 + w h^2 is least at a distance of 3 / (1 + w a^2) from the plane.
    slope = 5 / divisor if divisor else 1
    gaps = [3 / (1 + 0.05 * 4**stage * slope**2) for stage in range(20)]
    last_stage = next(stage for stage, gap in enumerate(gaps) if gap <= 0.01)
    penalty = rel.Penalty("quadratic", tolerance=0.01, scale=divisor)
    result = rel.search(scale_plane(scale), SWARM, penalty=penalty, polish=False, strict=False)
    assert result.history.shape[1] == (last_stage + 1) * SWARM.rounds
    assert result.unpolished_betas[0] == pytest.approx(3 - gaps[last_stage], abs=1e-4)


@pytest.mark.parametrize("restart", [False, True])
def test_a_stage_evaluates_half_of_the_last_population_first_unless_it_restarts(restart):
    calls = []

    def solve(R, S):
        calls.append((R, S))
        return R - S

    problem, swarm = rel.Problem(solve, VARIABLES, compile=False), SWARM.replace(iterations=1)
    penalty = rel.Penalty("quadratic", stages=2, restart=restart, scale=5)
    calls.clear()
    rel.search(problem, swarm, penalty=penalty, polish=False, strict=False)
    repeated_count = sum(point in calls[21:] for point in calls[1:21])  # the first call is at the origin
    assert repeated_count in ((1,) if restart else (9, 10))  # the best point is judged in either case


def test_a_limit_state_without_slope_at_the_origin_is_scaled_by_its_value():
    problem = rel.Problem(lambda x, y: 1e-6 * (3 - x * y), dict.fromkeys("xy", rel.Normal(mean=0, std=1)))
    result = rel.search(problem, SWARM, penalty="absolute", polish=False)
    assert result.beta == pytest.approx(6**0.5, abs=1e-3)


@pytest.mark.parametrize("options", [{"scale": 0}, {"restart": "no"}, {"tolerance": -1}])
def test_invalid_penalty_options(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        rel.Penalty("absolute", **options)


def test_the_fitness_is_the_distance_along_a_ray():
    fitness, u = rel.build_fitness(scale_plane(-1e-6)), np.array([[-4, 3], [-1, 0], [0, 9], [1, 0], [0, 0]])
    expected = [3, 15 / 4, 15 / 3, 10 + 17 / 15, np.inf]  # (1, 0) leads away from g = 0
    np.testing.assert_allclose(fitness(u), expected, rtol=1e-10)
    np.testing.assert_allclose(jax.jit(jax.vmap(fitness))(jnp.asarray(u, float)), expected, rtol=1e-4)
    with pytest.raises(ValueError, match="2 coordinates"):
        fitness(np.zeros(3))


def test_the_fitness_takes_the_first_root_and_passes_undefined_values():
    def limit_state(x):
        return jnp.where((x < -0.1) | (abs(x - 1) < 0.3), jnp.nan, (x - 2.2) * (x - 4))

    fitness = rel.build_fitness(rel.Problem(limit_state, {"x": rel.Normal(mean=0, std=1)}))
    assert fitness([7.0]) == pytest.approx(2.2, abs=1e-7) and fitness([-1.0]) == np.inf


def test_a_penalised_fitness_has_the_closed_form_and_the_minimum_that_search_finds():
    penalty = rel.Penalty("quadratic", weight=2, stages=1)
    fitness = rel.build_fitness(scale_plane(1e3), penalty)
    assert fitness([1.0, 2.0]) == pytest.approx(5 + 2 * (13 / 5) ** 2)
    assert jax.jit(fitness)(jnp.array([1.0, 2.0]), 2) == pytest.approx(5 + 32 * (13 / 5) ** 2, rel=1e-5)
    found = rel.search(scale_plane(1e3), SWARM, penalty=penalty, polish=False, strict=False).u
    np.testing.assert_allclose(found, DESIGN_POINT * 2 / 3, atol=1e-4)
    np.testing.assert_allclose(jax.grad(fitness)(jnp.asarray(found)), 0, atol=1e-3)


@pytest.mark.parametrize("penalty", [None, rel.Penalty("absolute", weight=9)])
def test_the_fitness_runs_in_a_users_loop(penalty):
    @jax.jit
    @jax.vmap
    def minimise(key):
        fitness = rel.build_fitness(PLANE, penalty)

        def run_step(centre, step):
            points = centre + 3 * 0.95**step * jax.random.normal(jax.random.fold_in(key, step), (64, 2))
            values = fitness(points)
            return points[jnp.argmin(values)], values.min()

        return jax.lax.scan(run_step, jnp.zeros(2), jnp.arange(150))[1][-1]

    assert minimise(jax.random.split(jax.random.key(0), 2)) == pytest.approx([9 if penalty else 3] * 2, abs=0.02)


def test_a_fitness_needs_a_sign_at_the_origin():
    with pytest.raises(ValueError, match="at the origin"):
        rel.build_fitness(scale_plane(0))
