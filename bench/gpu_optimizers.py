"""1,000 runs of each optimiser on a GPU, beside evosax on the same card: python bench/gpu_optimizers.py [--check]

Both sides get the same calls of g and the same fitness, in float64. jaxrel's time is that of a whole `search` without
polishing, which also checks the runs and returns their histories. evosax's is that of one `jit` of a `vmap` of a
`scan`, which returns only each run's best distance. `--check` runs tiny sizes on any device, and sets no target.
"""

import functools
import multiprocessing
import sys
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from common import Targets, print_machine, print_table, seconds

import jaxrel as rel
from jaxrel.design_point.search.method import BOUND
from jaxrel.design_point.search.penalty import Best, Directions

PROBLEM, RUN_COUNT, REPEAT_COUNT = "cone", 1000, 3


class Peer(NamedTuple):
    algorithm: str
    population: int
    calls: int


# The first peer has the nearest update rule, and sets the target. A second one is a cheaper algorithm.
HARMONY_PEERS = Peer("HillClimbing", 1, 30_008), Peer("SimpleGA", 8, 30_008)  # one point a round; recombination
VIBRATING_PEERS = Peer("SimpleGA", 100, 100_000), Peer("PSO", 100, 100_000)  # ranks, and draws from the better half
PEERS = {
    "HarmonySearch": HARMONY_PEERS,
    "ImprovedHarmonySearch": HARMONY_PEERS,
    "PSO": (Peer("PSO", 70, 69_300),),
    "ABC": (Peer("DifferentialEvolution", 50, 100_000),),  # a difference of members, and greedy selection
    "VPS": VIBRATING_PEERS,
    "EVPS": VIBRATING_PEERS,
    "MDM": VIBRATING_PEERS,
}


class Timing(NamedTuple):
    first: float  # seconds, with compilation
    again: float
    median_beta: float


def build_search(name: str, is_check: bool, run_count: int = RUN_COUNT) -> Callable[[], np.ndarray]:
    problem, optimizer = rel.examples.load(PROBLEM), getattr(rel, name)()
    assert is_check or PEERS[name][0].calls == optimizer.rounds * getattr(optimizer, "batch", optimizer.population)
    optimizer, runs = (optimizer.replace(iterations=20), 2) if is_check else (optimizer, run_count)
    return lambda: rel.search(problem, optimizer, runs=runs, polish=False, strict=False).betas


def build_peer_search(peer: Peer, is_check: bool, run_count: int = RUN_COUNT) -> Callable[[], np.ndarray]:
    import evosax.algorithms

    jax.config.update("jax_enable_x64", True)
    problem, generations = rel.examples.load(PROBLEM), 20 if is_check else peer.calls // peer.population
    model, origin = problem.model, np.zeros(problem.dimension)
    formulation = Directions(np.float64(problem.g(origin)))
    algorithm = getattr(evosax.algorithms, peer.algorithm)(population_size=peer.population, solution=jnp.array(origin))
    params = algorithm.default_params

    def run_generation(carry: Any, key: jax.Array) -> tuple[Any, None]:
        (state, best), (ask_key, tell_key) = carry, jax.random.split(key)
        points, state = algorithm.ask(ask_key, state, params)
        u = formulation.map_points(best, points.T)
        fitness, best = formulation.score_points(best, u, jax.vmap(model.g)(u.T))
        return (algorithm.tell(tell_key, points, fitness, state, params)[0], best), None

    def run_search(key: jax.Array) -> jax.Array:
        points_key, init_key, loop_key = jax.random.split(key, 3)
        points = jax.random.uniform(points_key, (peer.population, len(origin)), minval=-BOUND, maxval=BOUND)
        start = (points[0],) if peer.population == 1 else (points, jnp.full(peer.population, jnp.inf))
        carry = algorithm.init(init_key, *start, params), Best.none(len(origin))
        return jax.lax.scan(run_generation, carry, jax.random.split(loop_key, generations))[0][1].distance

    compiled, keys = jax.jit(jax.vmap(run_search)), jax.random.split(jax.random.key(0), 2 if is_check else run_count)
    return lambda: np.asarray(compiled(keys))


def measure_case(case: str | Peer, is_check: bool, barrier: Any, lock: Any) -> Timing:
    """All cases compile at once. Then each has the card to itself."""
    try:
        search = (build_search if isinstance(case, str) else build_peer_search)(case, is_check)
        jax.block_until_ready(jnp.zeros(1))
        began = time.perf_counter()
        betas = search()
        first = time.perf_counter() - began
    finally:
        barrier.wait()
    with lock:
        again = np.median([seconds(search) for _ in range(REPEAT_COUNT)])
    return Timing(first, float(again), float(np.nanmedian(betas)))


def measure_cases(cases: list[Any], is_check: bool) -> dict[Any, Timing]:
    context = multiprocessing.get_context("spawn")
    process_count = 1 if is_check else len(cases)
    with context.Manager() as manager, ProcessPoolExecutor(process_count, context) as pool:
        shared = {"barrier": manager.Barrier(process_count), "lock": manager.Lock()}
        timings = pool.map(functools.partial(measure_case, is_check=is_check, **shared), cases)
        return dict(zip(cases, timings, strict=True))


def main() -> int:
    is_check, targets = "--check" in sys.argv, Targets()
    if not is_check and jax.default_backend() != "gpu":
        raise SystemExit("JAX finds no GPU. Use --check to test this script on a CPU.")
    print_machine()
    peers = {name: PEERS[name] for name in ["PSO"]} if is_check else PEERS
    timings = measure_cases([*peers, *dict.fromkeys(peer for each in peers.values() for peer in each)], is_check)
    rows, ratios = [], {}
    for name, candidates in peers.items():
        for index, peer in enumerate(candidates):
            own, other = timings[name], timings[peer]
            ratio = ratios[name, index] = other.again / own.again
            times = (f"{each.first:.1f} / {each.again:.3f}" for each in (own, other))
            betas = f"{own.median_beta:.4f}; {other.median_beta:.4f}"
            label = f"{peer.algorithm} of {peer.population}"
            rows.append([name, label, *times, f"{ratio:.2f}", "" if index else 2, betas])
    header = ["Optimiser", "evosax", "jaxrel, s: first / again", "evosax, s", "Times faster", "Target", "Median betas"]
    print_table(header, rows)
    for name in [] if is_check else peers:
        targets.at_least(f"{name}: times faster than evosax's {peers[name][0].algorithm}", ratios[name, 0], 2)
    return targets.missed


if __name__ == "__main__":
    raise SystemExit(main())
