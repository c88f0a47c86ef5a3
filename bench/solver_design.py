"""The runs that curves and designs add to an analysis of a solver that prints six digits.

python bench/solver_design.py [SEED_COUNT]
"""

import sys
from typing import Any

import numpy as np
from common import print_table

import jaxrel as rel

VARIABLES = {
    "E": rel.LogNormal(mean=[2.1e11, 2.1e11], cov=0.1),
    "area": rel.LogNormal(mean=[2e-3, 1e-3], cov=0.1),
    "load": rel.Gumbel(mean=np.full(6, 5e4), std=7.5e3),
}
LIMITS = np.linspace(0.11, 0.14, 7)


def compute_sag(E: np.ndarray, area: np.ndarray, load: np.ndarray, size: float) -> float:
    """Of a Warren truss of 23 bars, by virtual work. `size` scales the chords."""
    chords, diagonals = np.array([36, 100, 140, 140, 100, 36]), np.array([2, 6, 10, 10, 6, 2]) * 2**0.5
    return load @ chords / (E[0] * area[0] * size) + load @ diagonals / (E[1] * area[1])


def build_problem() -> rel.Problem:
    box = rel.BlackBox(lambda E, area, load, size: {"sag": float(f"{compute_sag(E, area, load, size):.6g}")})
    return rel.Problem(lambda sag, limit: limit - sag, VARIABLES, parameters={"size": 1.0, "limit": 0.12}, solver=box)


def measure_seed(seed: int, exact_curve: Any, exact_size: float) -> list[object]:
    problem = build_problem()
    rel.analyze(problem, seed=seed)
    analysis_runs = problem.solver.calls
    curve = rel.sweep(problem, "limit", LIMITS, seed=seed)
    curve_runs = problem.solver.calls - analysis_runs
    design = rel.solve_for(fresh := build_problem(), "size", beta=3.8, seed=seed)
    covered = (curve.low <= exact_curve.pf) & (exact_curve.pf <= curve.high)
    return [
        seed,
        analysis_runs,
        f"{curve_runs} ({curve_runs / analysis_runs:.2f})",
        f"{abs(curve.pf / exact_curve.pf - 1).max():.1%}",
        f"{covered.sum()} of {len(covered)}",
        f"{fresh.solver.calls} ({fresh.solver.calls / analysis_runs:.2f})",
        f"{design.value / exact_size - 1:+.2%}",
        design.interval[0] <= exact_size <= design.interval[1],
        curve.converged and design.converged,
    ]


if __name__ == "__main__":
    exact = build_problem().replace(
        lambda E, area, load, size, limit: limit - compute_sag(E, area, load, size), solver=None
    )
    references = (
        rel.sweep(exact, "limit", LIMITS, method="analyze", target_cov=0.004),
        rel.solve_for(exact, "size", beta=3.8, method="analyze", target_cov=0.004).value,
    )
    header = "seed", "analyze", "sweep after it", "worst error of pf", "covered", "solve_for alone", "error", "covered"
    seeds = range(int(sys.argv[1]) if len(sys.argv) > 1 else 5)
    print_table([*header, "converged"], (measure_seed(seed, *references) for seed in seeds))
