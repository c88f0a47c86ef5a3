"""How often the interval holds the truth after observations: python bench/coverage_updating.py [--seeds 100]"""

import argparse
import runpy
from pathlib import Path

import numpy as np
from common import Targets, print_machine, print_table

import jaxrel as rel

PROBLEMS = runpy.run_path(str(Path(__file__).parents[1] / "tests" / "analysis" / "observed_problems.py"))
DEFAULT = ["three_cores", "proof_load", "failure_in_the_minor_mode", "gauged_ageing_member"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=100)
    parser.add_argument("--method", default="analyze", help="or a single sampler")
    parser.add_argument("problems", nargs="*", default=DEFAULT)
    options, targets, rows = parser.parse_args(), Targets(), []
    print_machine()
    for name in options.problems:
        problem, exact = PROBLEMS[name]()
        runs = [getattr(rel, options.method)(problem, target_cov=0.03, seed=seed) for seed in range(options.seeds)]
        covered = sum(each.ci[0] <= exact <= each.ci[1] for each in runs)
        bias, calls = np.mean([each.pf for each in runs]) / exact - 1, np.median([each.calls for each in runs])
        warned = sum(bool(each.warnings) for each in runs)
        rows.append((name.replace("_", " "), f"{exact:.3e}", covered, warned, f"{bias:+.1%}", f"{calls:,.0f}"))
    print_table(["Problem", "Exact pf", f"Covered of {options.seeds}", "Warned", "Mean error", "Median calls"], rows)
    for name, _, covered, *_ in rows:
        targets.at_least(f"{name}, coverage, %", 100 * covered / options.seeds, 88)
    raise SystemExit(targets.missed)


if __name__ == "__main__":
    main()
