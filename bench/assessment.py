"""Coverage and cost of the remaining life and of the modes: python bench/assessment.py [--seeds 100] [problem ...]

Costs are the median processor time and calls, in units of the analysis that they start from.
"""

import argparse
import runpy
import time
from pathlib import Path

import numpy as np
import pandas as pd
from common import Targets, print_machine, print_table

import jaxrel as rel

PROBLEMS = runpy.run_path(str(Path(__file__).parents[1] / "tests" / "analysis" / "assessed_problems.py"))


def check_life(estimate: rel.Estimate, seed: int, beta: float, expected: float) -> tuple[np.ndarray, int]:
    life = estimate.compute_remaining_life(beta=beta, seed=seed)
    return np.array([[life.ci[0] <= expected <= life.ci[1]]]), life.calls


def check_modes(estimate: rel.Estimate, seed: int, expected: pd.DataFrame) -> tuple[np.ndarray, int]:
    modes = estimate.compute_modes(seed=seed).loc[expected.index]
    is_covered = [expected.share.between(modes.share_low, modes.share_high), expected.pf.between(modes.low, modes.high)]
    return np.array(is_covered), modes.attrs["calls"]


def main() -> None:
    builders = PROBLEMS["LIVES"] | PROBLEMS["SYSTEMS"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("problems", nargs="*", choices=builders)
    parser.add_argument("--seeds", type=int, default=100)
    parser.add_argument("--reuse", type=int, default=1, help="the seeds that start from each analysis")
    parser.add_argument("--target-cov", type=float, default=0.01, help="of the analyses")
    options, targets, rows = parser.parse_args(), Targets(), []
    costs = {check_life: [], check_modes: []}
    print_machine()
    for name in options.problems or builders:
        problem, *expected = builders[name]()
        check, covered, analyses, checks = check_life if name in PROBLEMS["LIVES"] else check_modes, 0, [], []
        for seed in range(options.seeds):
            began = time.process_time()
            if seed % options.reuse == 0:
                estimate = rel.analyze(problem, target_cov=options.target_cov, seed=seed)
                analyses.append((time.process_time() - began, estimate.calls))
            began = time.process_time()
            is_covered, calls = check(estimate, options.seeds + seed, *expected)
            checks.append((time.process_time() - began, calls))
            covered += is_covered.astype(int)
        ratios = np.median(checks, axis=0) / np.median(analyses, axis=0)
        counts = [f"{each.mean():.3g}" + f" (least {each.min()})" * (len(each) > 1) for each in covered]
        rows.append([name.replace("_", " "), *[*counts, ""][:2], *(f"{each:.2f}" for each in ratios)])
        targets.at_least(f"{rows[-1][0]}, coverage, %", 100 * covered.mean(axis=1).min() / options.seeds, 88)
        costs[check].append(ratios[0])
    print_table(["Problem", f"Life or shares covered, of {options.seeds}", "Modes' pf covered", "Time", "Calls"], rows)
    targets.at_most(
        "the costliest life and modes together, in analyses", sum(max(each, default=0) for each in costs.values()), 2
    )
    raise SystemExit(targets.missed)


if __name__ == "__main__":
    main()
