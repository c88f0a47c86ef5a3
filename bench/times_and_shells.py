"""Many times, and modes without a design point.

    python bench/times_and_shells.py [--times 100000] [--modes 5] [--size 30]

Each case runs in a new process, and its time is processor time with compilation.
"""

import argparse
import resource
import subprocess
import sys
import time

import numpy as np
from scipy import stats

import jaxrel as rel


def build_ageing_member(time_count: int) -> rel.Problem:
    times = np.linspace(0, 50, time_count)
    variables = {
        "R": rel.LogNormal(mean=300, cov=0.1),
        "k": rel.LogNormal(mean=0.004, cov=0.3),
        "S": rel.Gumbel(mean=120, std=15),
    }
    return rel.Problem(rel.over_time(lambda R, k, S: R * (1 - k * times) - S, times), variables)


def build_chi_square_modes(mode_count: int, size: int) -> rel.Problem:
    """Each mode is a sum of squares of its own variables, and has a pf of 1e-6."""
    limit, variables = stats.chi2.isf(1e-6, size), {"z": rel.Normal(mean=np.zeros((mode_count, size)), std=1)}
    return rel.Problem(rel.series(lambda z: limit - (z * z).sum(axis=1)), variables)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("case", nargs="?", choices=["times", "modes"])
    for name, default in (("times", 100_000), ("modes", 5), ("size", 30)):
        parser.add_argument(f"--{name}", type=int, default=default)
    options = parser.parse_args()
    if not options.case:
        for case in ("times", "modes"):
            subprocess.run([sys.executable, *sys.argv, case], check=True)
        return
    is_times = options.case == "times"
    problem = build_ageing_member(options.times) if is_times else build_chi_square_modes(options.modes, options.size)
    began = time.process_time()
    estimate = rel.analyze(problem)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)
    print(
        f"{options.case}: pf {estimate.pf:.3e} by {estimate.method}, {estimate.calls:,} calls, "
        f"{time.process_time() - began:.1f} s, {peak:,.0f} MB, {len(estimate.warnings)} warnings"
    )


if __name__ == "__main__":
    main()
