"""How often the 95 % intervals hold the truth: [SEEDS=100] python bench/coverage.py [analyze] [samplers]"""

import os
import runpy
import statistics
from collections.abc import Callable, Iterator
from pathlib import Path

from common import Targets, print_table, run_parts

import jaxrel as rel
from jaxrel.examples import benchmarks

SEEDS = int(os.environ.get("SEEDS", 100))
TESTS = Path(__file__).parent.parent / "tests" / "analysis"
HARD = runpy.run_path(str(TESTS / "hard_problems.py"))["HARD"]
STEPPED = runpy.run_path(str(TESTS / "stepped_problems.py"))["STEPPED"]
SAMPLERS = ("importance_sampling", "cross_entropy", "subset_simulation", "line_sampling", "directional_sampling")
SAMPLER_SETTINGS = {"target_cov": 0.05, "max_calls": 3e5}


def problems() -> Iterator[tuple[str, rel.Problem, float]]:
    for name in (*(each.name for each in benchmarks.EXAMPLES), "cone"):
        yield f"`{name}`", rel.examples.load(name), rel.examples.info(name).pf
    for name, build in (HARD | STEPPED).items():
        yield name.replace("_", " "), *build()


def over_seeds(method: Callable[..., rel.Estimate], problem: rel.Problem, **settings: float) -> list[rel.Estimate]:
    return [method(problem, seed=seed, **settings) for seed in range(SEEDS)]


def covers(result: rel.Estimate, pf: float) -> bool:
    return result.ci[0] <= pf <= result.ci[1]


def analyze(targets: Targets) -> None:
    counts, errors = [], []

    def rows() -> Iterator[tuple[object, ...]]:
        for name, problem, pf in problems():
            results = over_seeds(rel.analyze, problem)
            counts.append(sum(covers(result, pf) for result in results))
            errors.append(max(abs(result.pf / pf - 1) for result in results))
            calls = statistics.median(result.calls for result in results)
            yield name, problem.dimension, f"{pf:.2e}", counts[-1], f"{errors[-1]:.1%}", f"{calls:.1e}"

    print_table(["Problem", "Variables", "pf", f"Covered of {SEEDS}", "Worst error", "Median calls"], rows())
    targets.at_least("least coverage, %", 100 * min(counts) / SEEDS, 88)
    targets.at_least("overall coverage, %", 100 * statistics.mean(counts) / SEEDS, 93)
    targets.at_most("worst error over all seeds", max(errors), 0.05)


def samplers(targets: Targets) -> None:
    """Each cell: intervals that cover, and in brackets how many runs were flagged as unconverged."""

    def cell(method: str, problem: rel.Problem, pf: float) -> str:
        results = over_seeds(getattr(rel, method), problem, **SAMPLER_SETTINGS)
        flagged = sum(not result.converged for result in results)
        return str(sum(covers(result, pf) for result in results)) + (f" ({flagged})" if flagged else "")

    small = (case for case in problems() if case[0].startswith("`") or case[1].dimension <= 20)
    rows = ((name, *(cell(method, problem, pf) for method in SAMPLERS)) for name, problem, pf in small)
    print_table(["Problem", *(method.replace("_sampling", "").replace("_", " ") for method in SAMPLERS)], rows)


if __name__ == "__main__":
    run_parts(analyze, samplers)
