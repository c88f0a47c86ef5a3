import functools

import evosax.algorithms
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxrel as rel

LEARNED = ["CMAAnchoredLES", "EvoTF_ES", "LearnedES", "LearnedGA"]
NAMES = [each.__name__ for each in evosax.algorithms.algorithms.values() if each.__name__ not in LEARNED]
FAST = ["SimpleGA", "SV_Open_ES", "RandomSearch"]  # one for each way of building and starting an algorithm


def run_on_sphere(optimizer, dimension=3):
    """Return the points of every round. The fitness is infinite in the first round, and in a part of the box."""

    def run_round(state, index):
        points, state = optimizer.ask(jax.random.fold_in(jax.random.key(1), index), state)
        fitness = jnp.where((index == 0) | (points[:, 0] < -1), jnp.inf, ((points - 1) ** 2).sum(axis=1))
        return optimizer.tell(state, points, fitness), points

    @jax.jit
    def run():
        state = optimizer.init(jax.random.key(0), jnp.full(dimension, -3.0), jnp.full(dimension, 3.0))
        return jax.lax.scan(run_round, state, jnp.arange(optimizer.iterations))[1]

    with jax.enable_x64(True):
        return np.asarray(run())


@pytest.mark.parametrize(
    "name", [each if each in FAST else pytest.param(each, marks=pytest.mark.slow) for each in NAMES]
)
def test_every_algorithm_minimises_in_the_box_despite_infinite_fitness(name):
    dimension = 40 if name == "LM_MA_ES" else 3
    points = run_on_sphere(rel.Evosax(algorithm=name, population=16, iterations=2000), dimension)
    assert points.shape == (2000, 16, dimension) and abs(points).max() <= 3
    assert np.linalg.norm(points - 1, axis=2).min() < 0.2


def test_params_and_a_constructor_of_the_user_reach_the_algorithm():
    constructor = functools.partial(evosax.algorithms.SV_Open_ES, num_populations=3)
    assert run_on_sphere(rel.Evosax(algorithm=constructor, population=8, iterations=1)).shape == (1, 24, 3)
    narrow = rel.Evosax(algorithm="SimpleES", iterations=1, params={"std_init": 1e-3})
    assert run_on_sphere(narrow)[0].std(axis=0) == pytest.approx([1e-3] * 3, rel=0.4)


@pytest.mark.slow
def test_compare_labels_an_algorithm_by_its_name():
    table = rel.compare("r-s", rel.Evosax(algorithm=evosax.algorithms.SimpleGA), runs=1, calls=2000)
    assert (table["optimizer"][0], table["success_rate"][0]) == ("SimpleGA", 1)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        *(({"algorithm": name}, "loads no pickle") for name in LEARNED),
        ({"algorithm": "CMAES"}, "no algorithm 'CMAES'.*'CMA_ES'"),
        ({"algorithm": "Open_ES", "population": 7}, "refuses population=7.*even"),
        ({"algorithm": "SimpleES", "params": {"sigma": 1}}, "params has 'sigma'.*'std_init'"),
    ],
)
def test_bad_settings_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        run_on_sphere(rel.Evosax(**options))
