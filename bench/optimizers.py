"""How near each optimiser gets, unpolished, and how fast: python bench/optimizers.py [PART ...]"""

import dataclasses
import functools
import time
import timeit

import jax
import jax.numpy as jnp
import numpy as np
from common import Targets, print_table, run_parts
from gpu_optimizers import PEERS, PROBLEM, build_peer_search

import jaxrel as rel
from jaxrel.benchmarking.papers import elegbede, kaveh
from jaxrel.benchmarking.papers.runs import run_unpolished_search
from jaxrel.design_point.search.method import BOUND
from jaxrel.design_point.search.penalty import Best, Directions, compute_norms
from jaxrel.design_point.search.population import OptimizerBatch
from jaxrel.engine.kernels.threefry import derive_row_keys

RUNS = 30
SEVEN = {
    "HS": rel.HarmonySearch(),
    "IHS": rel.ImprovedHarmonySearch(),
    "PSO": rel.PSO(),
    "ABC": rel.ABC(),
    "VPS": rel.VPS(),
    "EVPS": rel.EVPS(),
    "MDM": rel.MDM(),
}


def formulas(targets: Targets) -> None:
    errors = {}
    for name in [*elegbede.EXAMPLES, "cubic", "winkler-beam"]:
        problem, reference = rel.examples.load(name), rel.examples.info(name).beta
        medians = [np.median(run_unpolished_search(problem, each, runs=RUNS)) for each in SEVEN.values()]
        errors[name] = abs(np.array(medians) - reference)
    print("Error of the median beta; the references are rounded to 5e-6, or 5e-5 for the beam")
    print_table(["problem", *SEVEN], [[name, *(f"{error:.0e}" for error in row)] for name, row in errors.items()])
    targets.at_most("largest error of a median", np.max(list(errors.values())), 1e-3)


def polishing(targets: Targets) -> None:
    for name in kaveh.FRAMES:
        problem = rel.examples.load(name)
        found = np.array([rel.search(problem, each, runs=RUNS).betas for each in kaveh.OPTIMIZERS.values()])
        targets.at_most(f"{name}: farthest polished run from FORM", abs(found - rel.form(problem).beta).max(), 1e-4)


def suite(targets: Targets) -> None:
    optimizers = {"random": rel.RandomSearch(), **SEVEN}
    table = rel.compare(rel.examples.build_suite(20), optimizers, runs=10, calls=50_000)
    rates = table.pivot(index="optimizer", columns="problem", values="success_rate")
    ranks = table.run_friedman_test().mean_ranks
    rows = [[name, f"{rank:.2f}", *(f"{rate:.0%}" for rate in rates.loc[name])] for name, rank in ranks.items()]
    print("Mean rank, and the share of 10 runs of 50,000 calls that succeed, in 20 dimensions")
    print_table(["optimiser", "mean rank", *rates], rows)
    targets.at_most("random search's largest success rate", rates.loc["random"].max(), 0)
    without_random = table[table["optimizer"] != "random"]
    targets.at_most("Friedman's p-value without random search", without_random.run_friedman_test().p_value, 0.05)


def speed_of_1_run(targets: Targets) -> None:
    compare_speed(targets, run_count=1, repeat_count=7, iterations={})


def speed_of_100_runs(targets: Targets) -> None:
    iterations = dict.fromkeys(["HarmonySearch", "ImprovedHarmonySearch"], 5000) | {"PSO": 500, "ABC": 20}
    compare_speed(targets, 100, 2, iterations | dict.fromkeys(["VPS", "EVPS", "MDM"], 200))


def compare_speed(targets: Targets, run_count: int, repeat_count: int, iterations: dict[str, int]) -> None:
    """A whole `search` beside a compiled loop of the nearest evosax algorithm, on the same fitness and in float64.

    evosax makes its runs one after another. On a CPU a `vmap` over 100 is no faster, and can take minutes to compile.
    Times are CPU seconds: the first call, and the least of `repeat_count` more, in which the sides take turns.
    `iterations` shortens the runs of both sides.
    """
    problem, ratios, peers = rel.examples.load(PROBLEM), {}, {}
    directions, keys = Directions(problem.g(np.zeros(problem.dimension))), derive_row_keys(0, run_count).T
    measure_seconds = functools.partial(timeit.timeit, timer=time.process_time, number=1)

    def measure_row(name: str) -> list[str]:
        optimizer = getattr(rel, name)()
        optimizer = optimizer.replace(iterations=iterations.get(name, optimizer.iterations))
        run_search = functools.partial(rel.search, problem, optimizer, runs=run_count, polish=False, strict=False)
        first = measure_seconds(run_search)
        batch = OptimizerBatch(problem.model.build_evaluator(), optimizer, run_count, BOUND)
        if (peer := PEERS[name][0]._replace(calls=batch.batch * optimizer.rounds)) not in peers:
            run_peer = functools.partial(timeit.timeit, build_peer_search(peer, False, 1), number=run_count)
            peers[peer] = run_peer, measure_seconds(run_peer)
        routes = run_search, functools.partial(batch.run, directions, keys), peers[peer][0]
        own, rounds, other = np.min([list(map(measure_seconds, routes)) for _ in range(repeat_count)], axis=0)
        ratios[name] = other / own
        times = f"{first:.1f} / {own:.3f}", f"{peers[peer][1]:.1f} / {other:.3f}"
        return [name, peer.algorithm, f"{peer.calls:,}", *times, f"{other / own:.1f}", f"{other / rounds:.1f}"]

    header = ["Optimiser", "evosax", "Calls", "jaxrel, s: first / again", "evosax, s", "Times faster", "Rounds alone"]
    print_table(header, map(measure_row, PEERS))
    for name, ratio in ratios.items():
        targets.at_least(f"{name}: times faster than evosax with runs={run_count}", ratio, 2)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Scaled:
    """|u| + one_sided max(t, 0) + multiplier t + square t^2, with t = g / g(0)."""

    at_origin: float
    one_sided: float = 0.0
    multiplier: float = 0.0
    square: float = 0.0

    def map_points(self, best: Best, x: jax.Array) -> jax.Array:
        return x

    def score_points(self, best: Best, u: jax.Array, g: jax.Array) -> tuple[jax.Array, Best]:
        t = g / self.at_origin
        fitness = compute_norms(u) + self.one_sided * jnp.maximum(t, 0) + self.multiplier * t + self.square * t**2
        return fitness, best.keep_best(u, g, fitness)


def formulations(targets: Targets) -> None:
    """The alternatives to the default, at the same budget. Each is judged by the distance to g = 0 along its ray."""
    rows = []
    for name in ("cubic", "cone", "rp54"):
        problem = rel.examples.load(name)
        reference, at_origin = rel.form(problem).beta, float(problem.g(np.zeros(problem.dimension)))
        for label in ("PSO", "ABC"):
            optimizer, keys = SEVEN[label], derive_row_keys(0, 10).T
            whole, quarter = (
                OptimizerBatch(
                    problem.model.build_evaluator(),
                    optimizer.replace(iterations=optimizer.iterations // share),
                    10,
                    10.0,
                )
                for share in (1, 4)
            )
            lagrangian = Scaled(at_origin, square=20.0)
            for _ in range(4):
                last = quarter.run(lagrangian, keys)
                multiplier = lagrangian.multiplier + 2 * lagrangian.square * float(np.median(last.g)) / at_origin
                lagrangian = Scaled(at_origin, multiplier=multiplier, square=3 * lagrangian.square)
            outcomes = [
                whole.run(Scaled(at_origin, one_sided=20.0), keys),
                last,
                whole.run(Directions(at_origin), keys),
            ]
            rows.append([name, label, *(f"{median_crossing(problem, each.u) - reference:.0e}" for each in outcomes)])
    print_table(["problem", "optimiser", "scaled, one-sided", "augmented Lagrangian", "directions"], rows)


def median_crossing(problem: rel.Problem, u: np.ndarray) -> float:
    directions, radii = u / np.linalg.norm(u, axis=1, keepdims=True), np.linspace(0, 10, 2001)
    failed = problem.g(radii[:, None, None] * directions) <= 0
    outer, width = radii[failed.argmax(axis=0)], radii[1]
    for _ in range(40):
        width /= 2
        outer = np.where(problem.g((outer - width)[:, None] * directions) <= 0, outer - width, outer)
    return float(np.median(np.where(failed.any(axis=0), outer, np.inf)))


if __name__ == "__main__":
    run_parts(formulas, polishing, formulations, suite, speed_of_1_run, speed_of_100_runs)
