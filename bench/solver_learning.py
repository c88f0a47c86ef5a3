"""Runs of a solver: python bench/solver_learning.py [accuracy] [ak_mcs], with SEEDS=20 in the environment.

`accuracy` runs the default `analyze` on models with named outputs. `ak_mcs` compares it with AK-MCS (Echard, Gayton and
Lemaire, 2011) on scikit-learn's Gaussian process, which needs scikit-learn. NAMES="a;b" selects problems.
"""

import functools
import inspect
import os
import statistics
import time
import warnings
import zlib
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from common import Targets, print_table, run_parts
from scipy.special import ndtri
from scipy.stats import qmc

import jaxrel as rel

SEEDS = range(int(os.environ.get("FIRST_SEED", 0)), int(os.environ.get("SEEDS", 20)))
TOLERANCE, POPULATION, MAX_AK_RUNS = 0.05, 100_000, 400


def normal(mean: Any, cov: float) -> rel.Normal:
    return rel.Normal(mean=mean, cov=cov)


def lognormal(mean: Any, cov: float) -> rel.LogNormal:
    return rel.LogNormal(mean=mean, cov=cov)


# Each solver takes one sample or many, on the first axis.


def solve_portal(wind: Any, gravity: Any, E: Any, column: Any, beam: Any) -> dict[str, Any]:
    """A fixed portal of 4 m by 8 m, with its sway amplified by the load on the beam."""
    ratio = beam / 8 / (column / 4)
    stiffness = 24 * E * column / 4**3 * (6 * ratio + 1) / (6 * ratio + 4)
    amplification = 1 / np.maximum(1 - 25 * gravity * 8 / (4 * stiffness), 0.05)
    corner = gravity * 8**2 / (6 * (ratio + 2)) + amplification * wind * 2 * 3 * ratio / (6 * ratio + 1)
    return {"drift": amplification * wind / stiffness, "moment": corner}


def solve_pulse(mass: Any, k1: Any, k2: Any, force: Any, duration: Any) -> dict[str, Any]:
    """An undamped oscillator under a rectangular pulse."""
    return {"peak": abs(2 * force / (k1 + k2) * np.sin(np.sqrt(abs(k1 + k2) / abs(mass)) * duration / 2))}


def solve_footing(cohesion: Any, friction: Any, weight: Any, depth: Any) -> dict[str, Any]:
    """The bearing pressure of a strip of 2 m."""
    tangent = np.tan(np.radians(np.minimum(friction, 60)))
    factor = np.exp(np.pi * tangent) * (tangent + np.hypot(1, tangent)) ** 2
    return {"capacity": cohesion * (factor - 1) / tangent + weight * (depth * factor + 2 * (factor - 1) * tangent)}


def solve_tube(wall: Any, diameter: Any, F1: Any, F2: Any, axial: Any, torque: Any) -> dict[str, Any]:
    """The von Mises stress at the root of a cantilever."""
    inner = diameter - 2 * wall
    area, inertia = np.pi / 4 * (diameter**2 - inner**2), np.pi / 64 * (diameter**4 - inner**4)
    direct = (axial + 0.09 * F1 + 0.17 * F2) / area + (120 * F1 + 59 * F2) * diameter / (2 * inertia)
    return {"stress": np.sqrt(direct**2 + 3 * (torque * diameter / (4 * inertia)) ** 2)}


def solve_slope(strengths: Any, surcharge: Any, weight: Any) -> dict[str, Any]:
    """The least safety factor of three slip surfaces through four layers: one output with kinks."""
    lengths = np.array([[9.0, 3, 0, 0], [4, 7, 8, 0], [3, 3, 6, 14]])
    driving = np.multiply.outer(weight, [9.0, 19, 28.5]) + np.multiply.outer(surcharge, [3.0, 3, 2.5])
    return {"safety": (strengths @ lengths.T / driving).min(axis=-1)}


def solve_building(stiffnesses: Any, loads: Any) -> dict[str, Any]:
    """The drifts of 12 storeys that soften."""
    elastic = np.cumsum(loads, axis=-1) / (stiffnesses * np.arange(4, 16))
    return {"sway": (elastic * (1 + 0.3 * elastic**2)).sum(axis=-1)}


def solve_absorber(k: Any, k_damper: Any, damping: Any, omega: Any) -> dict[str, Any]:
    """The amplitude of a mass with a tuned damper, which has two peaks."""
    spring = k_damper + 1j * omega * damping
    return {
        "amplitude": abs(1 / (k - omega**2 + 0.02j * omega - 0.05 * omega**2 * spring / (spring - 0.05 * omega**2)))
    }


def solve_cable(broken: Any, area: Any, load: Any, sag: Any) -> dict[str, Any]:
    return {"stress": load * np.hypot(1, 1 / (4 * sag)) / (area * (19 - broken))}


def add_noise(solver: Callable[..., dict[str, Any]], cov: float, digits: int) -> Callable[..., dict[str, Any]]:
    """A repeatable relative error, and few printed digits."""

    @functools.wraps(solver)
    def solve(**inputs: Any) -> dict[str, Any]:
        error = ndtri((zlib.crc32(np.hstack(list(inputs.values())).tobytes()) + 0.5) / 2**32)
        return {name: float(f"{y * (1 + cov * error):.{digits}g}") for name, y in solver(**inputs).items()}

    return solve


class Case(NamedTuple):
    solver: Callable[..., dict[str, Any]]
    limit_state: Any
    variables: dict[str, Any]
    is_compared: bool = True  # with AK-MCS, whose population cannot resolve a small pf

    def build_problem(self) -> rel.Problem:
        return rel.Problem(self.limit_state, self.variables, solver=rel.BlackBox(self.solver))

    def build_exact_problem(self) -> rel.Problem:
        box = rel.BlackBox(inspect.unwrap(self.solver), vectorized=True)
        return rel.Problem(self.limit_state, self.variables, solver=box)


PORTAL = dict(
    wind=rel.Gumbel(mean=30, cov=0.25), gravity=normal(12, 0.12), E=lognormal(2.1e8, 0.05), column=normal(8e-5, 0.06),
    beam=normal(1.6e-4, 0.06), Mp=lognormal(118, 0.08),
)  # fmt: skip
PULSE = dict(
    mass=normal(1, 0.05), k1=normal(1, 0.1), k2=normal(0.1, 0.1), force=normal(1, 0.2), duration=normal(1, 0.2),
    reach=normal(0.5, 0.1),
)  # fmt: skip
FOOTING = dict(
    cohesion=lognormal(10, 0.35), friction=lognormal(30, 0.1), weight=normal(18, 0.05), depth=normal(1, 0.12),
    pressure=rel.Gumbel(mean=330, cov=0.2),
)  # fmt: skip
TUBE = dict(
    wall=normal(5, 0.02), diameter=normal(42, 0.012), F1=normal(3000, 0.1), F2=normal(3000, 0.1),
    axial=rel.Gumbel(mean=12000, cov=0.1), torque=normal(9e4, 0.1), fy=normal(190, 0.1),
)  # fmt: skip
SLOPE = dict(
    strengths=lognormal(np.array([30.0, 36, 42, 45]), 0.2), surcharge=lognormal(20, 0.3), weight=normal(19, 0.05)
)
BUILDING = dict(stiffnesses=lognormal(np.ones(12), 0.12), loads=rel.Gumbel(mean=np.ones(12), cov=0.25))
ABSORBER = dict(
    k=lognormal(1, 0.06), k_damper=lognormal(0.045, 0.1), damping=lognormal(0.012, 0.2), omega=normal(1, 0.05)
)
CABLE = dict(
    broken=rel.Discrete(values=[0, 1, 3, 6], probabilities=[0.9, 0.09, 0.0097, 0.0003]), area=normal(1, 0.03),
    load=rel.Gumbel(mean=4, cov=0.15), sag=lognormal(0.1, 0.08), fu=lognormal(1.3, 0.05),
)  # fmt: skip
PORTAL_MODES = rel.series(sway=lambda drift: 1 - drift / 0.02, bending=lambda moment, Mp: 1 - moment / Mp)

CASES = {
    "portal": Case(solve_portal, PORTAL_MODES, PORTAL),
    "pulse": Case(solve_pulse, lambda peak, reach: 3.6 * reach - peak, PULSE),
    "footing": Case(solve_footing, lambda capacity, pressure: capacity - pressure, FOOTING),
    "tube": Case(solve_tube, lambda stress, fy: fy - stress, TUBE),
    "slope": Case(solve_slope, lambda safety: safety - 1, SLOPE),
    "absorber": Case(solve_absorber, lambda amplitude: 12 - amplitude, ABSORBER),
    "building": Case(solve_building, lambda sway: 12 - sway, BUILDING),
    "footing, rare": Case(solve_footing, lambda capacity, pressure: 5 * capacity - pressure, FOOTING, False),
    "portal, noisy": Case(add_noise(solve_portal, 0.01, 3), PORTAL_MODES, PORTAL, False),
    "cable, discrete": Case(solve_cable, lambda stress, fu: fu - stress, CABLE, False),
}
CASES = {name: each for name, each in CASES.items() if name in os.environ.get("NAMES", name).split(";")}


@functools.cache
def compute_reference(name: str) -> float:
    """By sampling the model itself, without its noise."""
    return rel.analyze(CASES[name].build_exact_problem(), target_cov=0.004, max_calls=1e7).pf


@functools.cache
def run_jaxrel(name: str, seed: int) -> tuple[rel.Estimate, float]:
    """The result, and the processor seconds for each run."""
    problem, began = CASES[name].build_problem(), time.process_time()
    result = rel.analyze(problem, seed=seed)
    return result, (time.process_time() - began) / result.calls


def find_settling_count(counts: Any, errors: Any) -> float:
    """The number of runs from which the error stays within the tolerance: hindsight that no user has."""
    (outside,) = np.nonzero(~(np.abs(errors) <= TOLERANCE))
    return np.append(counts, np.inf)[outside[-1] + 1 if len(outside) else 0]


def run_ak_mcs(name: str, seed: int) -> tuple[int, float, float]:
    """Its runs, its settling count, and its error against the true pf of its own population.

    It stops when pf for the mean plus and minus two deviations is within the tolerance, which is sooner than U >= 2.
    """
    from sklearn.gaussian_process import GaussianProcessRegressor, kernels

    problem, rng = CASES[name].build_exact_problem(), np.random.default_rng(seed)
    population = rng.standard_normal((POPULATION, problem.dimension))
    g, counts, errors = problem.g(population), [], []
    u = 6 * qmc.LatinHypercube(problem.dimension, rng=rng).random(max(12, problem.dimension + 2)) - 3
    y, scale = problem.g(u), g.std()
    kernel = kernels.ConstantKernel(1, (1e-2, 1e6)) * kernels.RBF(np.full(problem.dimension, 5.0), (0.1, 1e3))
    tuned_at, mean, deviation = 0, *np.zeros((2, POPULATION))
    while True:
        is_tuned = len(y) >= 1.1 * tuned_at
        process = GaussianProcessRegressor(kernel, alpha=1e-8, optimizer="fmin_l_bfgs_b" if is_tuned else None)
        with warnings.catch_warnings(action="ignore"):
            kernel = process.fit(u, y / scale).kernel_
            # Between tunings only the tenth of the population with the lowest U is predicted again.
            rows = (
                slice(None)
                if is_tuned
                else np.argpartition(abs(mean) / deviation, POPULATION // 10)[: POPULATION // 10]
            )
            mean[rows], deviation[rows] = process.predict(population[rows], return_std=True)
        tuned_at, deviation = len(y) if is_tuned else tuned_at, np.maximum(deviation, 1e-12)
        low, pf, high = ((mean + shift * deviation <= 0).mean() for shift in (2, 0, -2))
        counts.append(len(y))
        errors.append(pf / (g <= 0).mean() - 1)
        if (pf and max(high - pf, pf - low) <= TOLERANCE * pf) or len(y) >= MAX_AK_RUNS:
            return len(y), find_settling_count(counts, errors), errors[-1]
        best = np.argmin(abs(mean) / deviation)
        u, y = np.vstack([u, population[best]]), np.append(y, g[best])


def accuracy(targets: Targets) -> None:
    header = "problem", "inputs", "pf", "median runs", "most", "converged", "within 5 %", "covers", "worst", "s a run"
    is_covered, worst_errors, seconds = [], [], []

    def measure(name: str) -> list[object]:
        pf, (results, times) = compute_reference(name), zip(*(run_jaxrel(name, seed) for seed in SEEDS), strict=True)
        calls, errors = [each.calls for each in results], np.array([abs(each.pf / pf - 1) for each in results])
        covers, converged = [each.ci[0] <= pf <= each.ci[1] for each in results], [each.converged for each in results]
        is_covered.extend(covers)
        worst_errors.append(errors[converged].max(initial=0))
        seconds.append(statistics.median(times))
        input_count = sum(each[0].size for each in results[0].learning.inputs.values())
        counts = statistics.median(calls), max(calls), sum(converged), (errors <= TOLERANCE).sum(), sum(covers)
        return [name, input_count, f"{pf:.2e}", *counts, f"{errors.max():.1%}", f"{seconds[-1]:.2f}"]

    print_table(header, map(measure, CASES))
    targets.at_least("share of intervals that cover", statistics.mean(is_covered), 0.88)
    targets.at_most("worst error of a converged result", max(worst_errors), 0.2)
    targets.at_most("own seconds for each run, slowest problem", max(seconds), 0.2)


def ak_mcs(targets: Targets) -> None:
    header = "problem", "jaxrel: runs", "settled", "error", "AK-MCS: runs", "settled", "error"
    runs = []

    def measure(name: str) -> list[object]:
        pf, results = compute_reference(name), [run_jaxrel(name, seed)[0] for seed in SEEDS]
        ours = [
            (each.calls, find_settling_count(each.history["samples"], each.history["pf"] / pf - 1), each.pf / pf - 1)
            for each in results
        ]
        medians = np.median(np.abs([ours, [run_ak_mcs(name, seed) for seed in SEEDS]]), axis=1)
        runs.append(medians[:, 0])
        return [name, *(text for a, b, error in medians for text in (f"{a:g}", f"{b:g}", f"{error:.1%}"))]

    print_table(header, (measure(name) for name, case in CASES.items() if case.is_compared))
    targets.at_most("median runs, as a share of AK-MCS's", np.divide(*np.median(runs, axis=0)), 0.5)


if __name__ == "__main__":
    run_parts(accuracy, ak_mcs)
