"""Thirty limit states in plain Python beside their jax.numpy twins: python bench/plain_python.py"""

import functools
import statistics
import warnings

from common import Targets, median_seconds, print_table, run_parts
from plain_limit_states import CASES

import jaxrel as rel

SAMPLES = 10**7


def twins(targets: Targets) -> None:
    warnings.simplefilter("ignore")
    ratios, builds = {}, []
    for name, (plain, twin, variables) in CASES.items():
        build = {g: functools.partial(rel.Problem, g, variables) for g in (plain, twin)}
        runs = {g: functools.partial(rel.monte_carlo, each(), SAMPLES) for g, each in build.items()}
        median_seconds(runs, rounds=1)  # compiles
        sampled = median_seconds(runs)
        ratios[name] = sampled[plain] / sampled[twin]
        builds.append(median_seconds(build, rounds=3)[plain])
    slowest = max(ratios, key=ratios.__getitem__)
    rows = [
        ("sampling time over the twin's", *(f"{f(ratios.values()):.2f}" for f in (statistics.median, max))),
        ("building the problem, ms", *(f"{1e3 * f(builds):.0f}" for f in (statistics.median, max))),
    ]
    print_table(["plain Python", "median", "largest"], rows)
    targets.at_most(f"sampling time over the twin's, for the slowest, {slowest}", ratios[slowest], 1.5)


if __name__ == "__main__":
    run_parts(twins)
