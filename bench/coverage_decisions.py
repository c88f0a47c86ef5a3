"""How often sampled curves and solved values hold the truth: python bench/coverage_decisions.py [--seeds 100]

A curve's band holds for each value alone. So its coverage is the mean over its 12 values, and the worst value is shown
beside it: among 120 counts that are each 95 of 100 on average, a few fall below 90 by chance.
"""

import argparse
import functools
import multiprocessing
from collections.abc import Iterator

import numpy as np
from common import Targets, print_machine, print_table
from decision_problems import CASES

import jaxrel as rel

VALUES, TARGET_PF = 12, 1e-4


def study(name: str, seeds: int, target_cov: float) -> tuple[np.ndarray, np.ndarray, float, int]:
    """Whether each band and each interval covered, the worst error of pf, and how many runs were flagged."""
    case = CASES[name]()
    values, value = np.linspace(*case.span, VALUES), case.value_for(TARGET_PF)
    exact, bands, intervals, worst, flagged = np.array([case.pf(each) for each in values]), [], [], 0.0, 0
    for seed in range(seeds):
        curve = rel.sweep(case.problem, "a", values, method="analyze", target_cov=target_cov, seed=seed)
        design = rel.solve_for(case.problem, "a", pf=TARGET_PF, method="analyze", target_cov=target_cov, seed=seed)
        bands.append((curve.low <= exact) & (exact <= curve.high))
        intervals.append(design.interval[0] <= value <= design.interval[1])
        worst, flagged = (
            max(worst, abs(curve.pf / exact - 1).max()),
            flagged + (not curve.converged) + (not design.converged),
        )
    return np.array(bands), np.array(intervals), worst, flagged


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=100)
    parser.add_argument("--target-cov", type=float, default=0.05)
    parser.add_argument("--processes", type=int, default=2)
    parser.add_argument("problems", nargs="*", default=list(CASES), help="default: all")
    options, curves, solved = parser.parse_args(), [], []

    def rows() -> Iterator[tuple[object, ...]]:
        one = functools.partial(study, seeds=options.seeds, target_cov=options.target_cov)
        with multiprocessing.get_context("spawn").Pool(options.processes) as pool:
            studies = pool.map(one, options.problems, chunksize=1)
        for name, (bands, intervals, worst, flagged) in zip(options.problems, studies, strict=True):
            curves.append(100 * bands.mean())
            solved.append(100 * intervals.mean())
            yield (
                name,
                f"{curves[-1]:.0f}",
                f"{100 * bands.mean(axis=0).min():.0f}",
                f"{worst:.0%}",
                f"{solved[-1]:.0f}",
                flagged,
            )

    print_machine()
    print(f"Covered, in % of {options.seeds} seeds, at a target c.o.v. of {options.target_cov:.0%}.\n")
    print_table(["Problem", "Curve", "Its worst value", "Worst error of pf", "Solved value", "Flagged runs"], rows())
    targets = Targets()
    targets.at_least("least coverage of a curve", min(curves), 88)
    targets.at_least("least coverage of a solved value", min(solved), 88)
    raise SystemExit(targets.missed)


if __name__ == "__main__":
    main()
