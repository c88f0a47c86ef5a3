"""How often the intervals of derivatives and Sobol' indices hold the truth: python bench/coverage_derivatives.py"""

import argparse
import math
from collections.abc import Iterator
from typing import Any

import jax.numpy as jnp
import numpy as np
from common import Targets, print_machine, print_table
from decision_problems import CASES, NORMAL, Z, mean_over_normal
from scipy import stats
from scipy.special import ndtr, ndtri

import jaxrel as rel

TARGET_COV, SAMPLES = 0.05, 8192  # loose, which is quick, and no easier for an interval


def derivatives(seeds: int, targets: Targets) -> None:
    shares, rows = [], []
    for name, build in CASES.items():
        case = build()
        of_pf = case.slope()
        of_beta = -of_pf / stats.norm.pdf(ndtri(case.pf(float(case.problem.parameters["a"]))))
        runs = [rel.sensitivity(case.problem, method="analyze", target_cov=TARGET_COV, seed=s) for s in range(seeds)]
        counts = [
            sum(low <= truth <= high for low, high in (getattr(run, field)["a"] for run in runs))
            for field, truth in (("dpf_dparameter_ci", of_pf), ("dbeta_dparameter_ci", of_beta))
        ]
        bias = np.mean([run.dpf_dparameter["a"] for run in runs]) / of_pf - 1
        rows.append((name, f"{of_pf:.3e}", *counts, f"{bias:+.1%}"))
        shares += [100 * count / seeds for count in counts]
    print_table(["Problem", "dpf/da", f"Covered, of {seeds}", "dbeta/da covered", "Mean error"], rows)
    targets.at_least("least coverage of a derivative, %", min(shares), 88)


def sobol_cases() -> Iterator[tuple[str, rel.Problem, str, Any, Any]]:
    """A name, the problem, what the indices are of, and the exact first-order and total indices."""
    angles = dict.fromkeys("xyz", rel.Uniform(low=-math.pi, high=math.pi))
    problem = rel.Problem(lambda x, y, z: jnp.sin(x) * (1 + 0.1 * z**4) + 7 * jnp.sin(y) ** 2, angles)
    x, y, xz = (1 + 0.1 * math.pi**4 / 5) ** 2 / 2, 49 / 8, 0.01 * math.pi**8 * (1 / 18 - 1 / 50)
    yield "Ishigami", problem, "g", np.divide([x, y, 0], x + y + xz), np.divide([x + xz, y, xz], x + y + xz)

    a = np.array([0, 1, 4.5, 9, 99])
    units = dict.fromkeys("vwxyz", rel.Uniform(low=0, high=1))
    problem = rel.Problem(lambda **x: jnp.prod((abs(4 * jnp.array([x[n] for n in units]) - 2) + a) / (1 + a)), units)
    parts = 1 / (3 * (1 + a) ** 2)
    whole = np.prod(1 + parts)
    yield "g-function", problem, "g", parts / (whole - 1), parts * whole / (1 + parts) / (whole - 1)

    for beta in (1.0, 4.75):
        problem = rel.Problem(lambda x, y, b: b - 0.8 * x - 0.6 * y, {"x": NORMAL, "y": NORMAL}, parameters={"b": beta})
        pf = ndtr(-beta)
        both = np.array([mean_over_normal(ndtr((c * Z - beta) / s) ** 2) for c, s in ((0.8, 0.6), (0.6, 0.8))])
        first = (both - pf**2) / (pf * (1 - pf))
        yield f"failure, pf {pf:.2g}", problem, "failure", first, 1 - first[::-1]


def sobol(seeds: int, targets: Targets) -> None:
    shares, rows = [], []
    for name, problem, of, first, total in sobol_cases():
        runs = [rel.sobol(problem, of=of, samples=SAMPLES, seed=seed) for seed in range(seeds)]
        ends, truth = np.array([[*run.first_ci.values(), *run.total_ci.values()] for run in runs]), [*first, *total]
        counts = ((ends[..., 0] <= truth) & (truth <= ends[..., 1])).sum(axis=0)
        rows.append((name, len(counts), counts.min(), f"{counts.mean():.1f}"))
        shares.append(100 * counts.min() / seeds)
    print_table(["Sobol' indices of", "Indices", f"Least covered, of {seeds}", "Mean"], rows)
    targets.at_least("least coverage of an index, %", min(shares), 88)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=100)
    count, results = parser.parse_args().seeds, Targets()
    print_machine()
    derivatives(count, results)
    sobol(count, results)
    raise SystemExit(results.missed)
