"""The accelerator's forms of the optimisers give the CPU's results."""

import contextlib

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxrel as rel
from jaxrel.design_point.search import population, rounds
from jaxrel.design_point.search.penalty import Directions, Weighted
from jaxrel.design_point.search.resumable import Resumable
from jaxrel.engine.hardware import placement, platform
from jaxrel.engine.kernels.threefry import derive_row_keys
from jaxrel.optimizers.bee_colony import _reduce_visits
from jaxrel.optimizers.members import compute_ranks, find_argmin, sort_indices, take_best_member

SIZES = {"population": 10, "iterations": 55}  # which ends in the middle of a chunk
SIGNED = [0.0, -1.5, -0.0, 2, -np.inf, -1.5, 0.0, -3, 1e-30]
CASES = [
    (rel.PSO(topology="global", **SIZES), Directions(np.float64(3))),
    (rel.HarmonySearch(window=4, **SIZES), Weighted(np.float64(2), 2)),
    (Resumable(optimizer=rel.PSO(**SIZES)), Weighted(np.float64(2), 2)),
    (rel.VPS(**SIZES), Weighted(np.float64(2), 1)),
    (rel.ABC(**SIZES), Weighted(np.float64(2), 2)),
    (rel.MDM(rel.EVPS(**SIZES)), Directions(np.float64(3))),
]


@pytest.mark.slow
@pytest.mark.parametrize(("optimizer", "formulation"), CASES, ids=[type(case[0]).__name__ for case in CASES])
def test_runs_find_the_same_points_with_the_same_calls(optimizer, formulation, monkeypatch, request):
    def search():
        problem = rel.Problem(lambda a, b: 3 - a - 0.2 * b**2, dict.fromkeys("ab", rel.Normal(mean=0, std=1)))
        evaluator = problem.model.build_evaluator()
        run_batch = population.OptimizerBatch(evaluator, optimizer, 3, 6)
        outcome = run_batch.run(formulation, derive_row_keys(0, 3).T)
        return *(each for each in outcome if each is not None), evaluator.calls

    with jax.default_device("cpu"):
        expected = search()
    request.getfixturevalue("accelerator")
    monkeypatch.setattr(population, "_MAX_HISTORY_PER_CALL", 1)  # a call for each chunk
    monkeypatch.setattr(rounds, "_MAX_PREDRAWN", 0 if isinstance(formulation, Directions) else 2**16)
    for found, reference in zip(search(), expected, strict=True):
        assert np.isfinite(np.asarray(reference)[..., -1] if np.ndim(reference) else reference).all()
        np.testing.assert_allclose(found, reference, rtol=1e-8, atol=1e-10)


@pytest.mark.parametrize(
    ("optimizer", "runs", "expected"),
    [(rel.PSO(), 1, False), (rel.PSO(), 30, False), (rel.PSO(), 1000, True), (rel.HarmonySearch(), 1000, True)],
)
def test_only_a_large_search_leaves_the_host_whatever_its_cores(optimizer, runs, expected, monkeypatch):
    moves = []
    monkeypatch.setattr(placement, "leave_host", lambda: contextlib.nullcontext(moves.append(True)))
    run_batch = population.OptimizerBatch(rel.examples.load("cone").model.build_evaluator(), optimizer, runs, 10)
    for core_count in (2, 64):
        monkeypatch.setattr(platform, "count_cores", lambda count=core_count: count)
        with run_batch._select_device():
            pass
    assert moves == [True, True] * expected


@pytest.mark.slow
def test_the_history_does_not_depend_on_the_rounds_in_a_call(monkeypatch):
    problem, swarm = rel.examples.load("r-s"), rel.PSO(population=10, iterations=20)
    expected = rel.search(problem, swarm, runs=3).history
    monkeypatch.setattr(population, "_MAX_HISTORY_PER_CALL", 7)
    np.testing.assert_allclose(rel.search(problem, swarm, runs=3).history, expected, rtol=1e-12)


@pytest.mark.parametrize("optimizer", [rel.VPS(), rel.MDM()], ids=["VPS", "MDM"])
def test_an_optimiser_that_splits_its_key_may_use_several_threads(optimizer):
    assert rounds.inspect_optimizer(optimizer, 2)[1].thread_safe


@pytest.mark.parametrize("fitness", [[3, 1, 1, np.inf], [np.inf] * 9, [5, 4, 2, 2, 7, np.inf, 2, 9, 3], SIGNED])
def test_ties_and_unevaluated_members_are_resolved_as_on_a_cpu(fitness, request):
    fitness, size = np.array(fitness, np.float32), len(fitness)
    x, visited = np.arange(2.0 * size, dtype=np.float32).reshape(2, size), np.arange(size, dtype=np.int32) // 3

    def select_members():
        order, ranks = sort_indices(jnp.asarray(fitness)), compute_ranks(-jnp.asarray(x, "int32"))
        return order, ranks, find_argmin(fitness), take_best_member(x, fitness), *_reduce_visits(visited, fitness)

    with jax.default_device("cpu"):
        expected = jax.jit(lambda: select_members())()
    np.testing.assert_array_equal(expected[0], np.argsort(fitness, kind="stable"))
    np.testing.assert_array_equal(expected[1], [np.arange(size)[::-1]] * 2)
    request.getfixturevalue("accelerator")
    for found, reference in zip(jax.jit(lambda: select_members())(), expected, strict=True):
        np.testing.assert_array_equal(found, reference)
