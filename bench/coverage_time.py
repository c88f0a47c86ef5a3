"""How often the bands of pf against time hold the truth: python bench/coverage_time.py [--seeds 100]"""

import argparse
import runpy
from pathlib import Path

import numpy as np
from common import Targets, print_machine, print_table

import jaxrel as rel

PROBLEMS = runpy.run_path(str(Path(__file__).parents[1] / "tests" / "analysis" / "time_problems.py"))["OVER_TIME"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=100)
    seeds, targets, rows, shares = parser.parse_args().seeds, Targets(), [], {}
    print_machine()
    for name, build in PROBLEMS.items():
        problem, exact = build()
        curves = [rel.analyze(problem, target_cov=0.02, seed=seed).cumulative for seed in range(seeds)]
        covered = np.sum([(curve.low <= exact) & (exact <= curve.high) for curve in curves], axis=0)
        rows.append((name.replace("_", " "), *(f"{covered[at]} at {exact[at]:.1e}" for at in (-1, len(exact) // 2, 0))))
        rows[-1] += covered.min(), f"{covered.mean():.1f}"
        shares |= {f"{name}, coverage of pf, %": covered[-1], f"{name}, mean over the times, %": covered.mean()}
    print_table([f"Covered of {seeds}", "Last time", "Middle", "First", "Worst time", "Mean over times"], rows)
    for label, count in shares.items():
        targets.at_least(label.replace("_", " "), 100 * count / seeds, 88)
    raise SystemExit(targets.missed)


if __name__ == "__main__":
    main()
