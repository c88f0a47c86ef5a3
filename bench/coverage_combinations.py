"""`analyze` on generated problems that combine features: python bench/coverage_combinations.py [--count 300]"""

import argparse
import runpy
import sys
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np
from common import Targets, print_machine, print_table

import jaxrel as rel

build_case = runpy.run_path(str(Path(__file__).parents[1] / "tests" / "analysis" / "combined_problems.py"))[
    "build_case"
]
MAX_ERROR = 1.5  # in widths of the interval, for a converged result


class Outcome(NamedTuple):
    features: dict[str, str]
    is_covered: bool
    is_converged: bool
    error: float  # in widths of the interval
    calls: int


def run_case(seed: int, target_cov: float) -> Outcome:
    case, start = build_case(seed), time.process_time()
    estimate = rel.analyze(case.problem, target_cov=target_cov, seed=seed)
    (low, high), seconds = estimate.ci, time.process_time() - start
    error = abs(estimate.pf - case.pf) / (high - low)
    print(
        f"{seed}: {', '.join(case.features.values())}; pf {case.pf:.2e}, ratio {estimate.pf / case.pf:.3f}, error "
        f"{error:.2f}, {estimate.method}, {estimate.calls:,} calls, {seconds:.1f} s,",
        f"converged {estimate.converged}, covered {low <= case.pf <= high}",
        *(text[:50] for text in estimate.warnings),
        file=sys.stderr,
        flush=True,
    )
    return Outcome(case.features, low <= case.pf <= high, estimate.converged, error, estimate.calls)


def summarize_outcomes(label: str, outcomes: list[Outcome]) -> tuple[object, ...]:
    _, is_covered, is_converged, errors, calls = map(np.array, zip(*outcomes, strict=True))
    worst = f"{errors[is_converged].max(initial=0):.2f}"
    return label, len(outcomes), is_covered.sum(), (~is_converged).sum(), worst, f"{np.median(calls):.1e}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=300)
    parser.add_argument("--first-seed", type=int, default=2000)
    parser.add_argument("--target-cov", type=float, default=0.01)
    options, targets = parser.parse_args(), Targets()
    print_machine()
    seeds = range(options.first_seed, options.first_seed + options.count)
    outcomes = [run_case(seed, options.target_cov) for seed in seeds]
    rows = [summarize_outcomes("All", outcomes)]
    for feature, value in sorted({pair for each in outcomes for pair in each.features.items() if pair[1] != "none"}):
        rows.append(summarize_outcomes(f"{feature}: {value}", [x for x in outcomes if x.features[feature] == value]))
    print_table(["Problems", "Count", "Covered", "Not converged", "Worst error, widths", "Median calls"], rows)
    targets.at_most("converged and wrong", sum(x.is_converged and x.error > MAX_ERROR for x in outcomes), 0)
    targets.at_least("coverage, %", 100 * float(np.mean([x.is_covered for x in outcomes])), 93)
    targets.at_most("not converged, %", 100 * float(np.mean([not x.is_converged for x in outcomes])), 3)
    raise SystemExit(targets.missed)


if __name__ == "__main__":
    main()
