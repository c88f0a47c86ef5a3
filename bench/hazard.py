"""Hazard integrals against closed forms, response spectra against SciPy and two peers, and EN 1990's Table D1.

    python bench/hazard.py [coverage] [accuracy] [speed] [known_cov] [--seeds 100] [--record FILE ...]

Without `--record`, the spectra are those of a synthetic record. The peers are eqsig and pyrotd.
"""

import argparse
import importlib.metadata
import statistics
import subprocess
import sys
import time
import types
from collections.abc import Callable

import numpy as np
from common import Targets, print_table, run_parts
from scipy import integrate, signal, special, stats

import jaxrel as rel
from jaxrel.structures import GroundMotion, read_record

PERIODS = np.geomspace(0.02, 10, 100)
TABLE_D1 = {1: 2.31, 2: 2.01, 3: 1.89, 4: 1.83, 5: 1.80, 6: 1.77, 8: 1.74, 10: 1.72, 20: 1.68, 30: 1.67}  # V known


def build_cases() -> dict[str, tuple]:
    """Return (problem, values, hazard, exact pf) by name. The first three are under the power law (x / 0.02)^-3."""
    power_law = rel.Tabulated([0.02, 20], exceedance=[1, 1e-9])
    lognormal = rel.Problem(lambda R, a: R - a, {"R": rel.LogNormal(log_mean=0, log_std=0.4)}, parameters={"a": 1.0})
    weibull = lognormal.replace(variables={"R": rel.Weibull(shape=8, scale=1)})
    capacities = {"R": rel.LogNormal(log_mean=0, log_std=0.1), "Q": rel.LogNormal(log_mean=0.8, log_std=0.5)}
    modes = rel.Problem(rel.series(lambda R, a: R - a, lambda Q, a: Q - a), capacities, parameters={"a": 1.0})
    dike = rel.Problem(lambda R, a: R - a, {"R": rel.Normal(mean=6, std=0.4)}, parameters={"a": 1.0})

    def compute_series_integrand(log_a: float) -> float:
        return (1 - stats.norm.sf(log_a / 0.1) * stats.norm.sf((log_a - 0.8) / 0.5)) * 3 * np.exp(-3 * log_a)

    exact = {
        "lognormal": 0.02**3 * np.exp(4.5 * 0.4**2),
        "weibull": 0.02**3 * special.gamma(1 - 3 / 8),
        "series": 0.02**3 * integrate.quad(compute_series_integrand, np.log(0.02), 10, points=[-1, 0, 1])[0],
    }
    return {
        "lognormal, 10 values": (lognormal, np.geomspace(0.1, 3, 10), power_law, exact["lognormal"]),
        "Weibull, 12 values": (weibull, np.geomspace(0.05, 1.5, 12), power_law, exact["weibull"]),
        "two modes, 12 values": (modes, np.geomspace(0.1, 1.5, 12), power_law, exact["series"]),
        "normal, 8 values": (dike, np.linspace(3.5, 7, 8), rel.Normal(mean=3, std=0.7), stats.norm.sf(3 / 0.65**0.5)),
    }


def coverage(targets: Targets) -> None:
    rows = []
    for name, (problem, values, hazard, exact) in build_cases().items():
        if OPTIONS.curve not in name:
            continue
        curves = (
            rel.sweep(problem, "a", values, method="analyze", target_cov=OPTIONS.target_cov, seed=seed)
            for seed in range(OPTIONS.seeds)
        )
        results = [curve.integrate_hazard(hazard) for curve in curves]
        pf, low, high = np.array([(each.pf, *each.ci) for each in results]).T / exact
        covered = np.sum((low <= 1) & (high >= 1))
        converged = sum(each.converged for each in results)
        errors = f"{pf.mean() - 1:+.1%} ± {pf.std():.1%}"
        rows.append(
            (name, covered, converged, errors, f"{np.median(low / pf) - 1:+.1%} to {np.median(high / pf) - 1:+.1%}")
        )
        targets.at_least(f"{name}: share of intervals that cover", covered / OPTIONS.seeds, 0.88)
    print_table(["curve", "covered", "converged", "error of pf", "median interval"], rows)


def load_motions() -> dict[str, GroundMotion]:
    noise = np.convolve(np.random.default_rng(0).standard_normal(4000), np.hanning(8), "same")
    synthetic = GroundMotion(noise * stats.gamma.pdf(np.arange(4000), 4, scale=250), dt=0.01)
    return {path: read_record(path) for path in OPTIONS.record} or {"synthetic": synthetic}


def accuracy(targets: Targets) -> None:
    """lsim reads its peak at 60 or more points in each period, and at four or more in each step of the record."""
    for name, motion in load_motions().items():
        periods, errors, losses = np.geomspace(0.02, 10, 14), [], []
        for period, actual in zip(periods, motion.compute_spectrum(periods), strict=True):
            substeps, w = max(int(np.ceil(60 * motion.dt / period)), 4), 2 * np.pi / period
            t = np.arange((len(motion.accelerations) - 1) * substeps + 1) * motion.dt / substeps
            loads = np.interp(t, t[::substeps], motion.accelerations)
            response = abs(signal.lsim(([w**2], [1, 0.1 * w, w**2]), loads, t)[1])
            errors.append(abs(actual / response.max() - 1))
            losses.append(1 - response[::substeps].max() / response.max())
        print(f"{name}: the record's points alone would lose up to {max(losses):.1%}")
        targets.at_most(f"{name}: largest difference from lsim, in %", 100 * max(errors), 0.5)


def prepare_spectrum(tool: str, motion: GroundMotion) -> Callable[[], np.ndarray]:
    """Import the tool, and return its call."""
    if tool == "eqsig":
        import eqsig.sdof

        return lambda: eqsig.sdof.pseudo_response_spectra(motion.accelerations, motion.dt, PERIODS, 0.05)[2]
    if tool == "pyrotd":  # it reads its version through pkg_resources, which setuptools has removed
        sys.modules.setdefault("pkg_resources", types.SimpleNamespace(get_distribution=importlib.metadata.distribution))
        import pyrotd

        pyrotd.processes = 1  # so that all its work is in this process's time
        return lambda: pyrotd.calc_spec_accels(motion.dt, motion.accelerations, 1 / PERIODS, 0.05).spec_accel
    return lambda: motion.compute_spectrum(PERIODS)


def time_calls(tool: str) -> None:
    """Print the processor time of the first call in this process, and the median of later ones."""
    (motion,) = load_motions().values()
    call, times = prepare_spectrum(tool, motion), []
    for _ in range(6):
        start = time.process_time()
        call()
        times.append(time.process_time() - start)
    print(times[0], statistics.median(times[1:]))


def speed(targets: Targets) -> None:
    for path in OPTIONS.record or [None]:
        command = [sys.executable, __file__, *["--record", path] * bool(path), "--time"]
        times = {
            tool: np.array(subprocess.check_output([*command, tool]).split(), float)
            for tool in ("jaxrel", "eqsig", "pyrotd")
        }
        print_table(
            [path or "synthetic", "first call, ms", "later, ms"],
            [(tool, *(1e3 * each).round(1)) for tool, each in times.items()],
        )
        for peer in ("eqsig", "pyrotd"):
            targets.at_least(f"times faster than {peer}, first call", times[peer][0] / times["jaxrel"][0], 2)


def known_cov(targets: Targets) -> None:
    factors = [
        (1 - rel.fit_distribution(np.ones(n), rel.Normal, cov=0.1, predictive=True).ppf(0.05)) / 0.1 for n in TABLE_D1
    ]
    print_table(["n", *map(str, TABLE_D1)], [("Table D1", *TABLE_D1.values()), ("jaxrel", *np.round(factors, 3))])
    targets.at_most("largest difference from Table D1", abs(np.subtract(factors, [*TABLE_D1.values()])).max(), 0.02)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=100)
    parser.add_argument("--curve", default="", help="a part of the name of the curves to run")
    parser.add_argument("--target-cov", type=float, default=0.03)
    parser.add_argument("--record", action="append", default=[])
    parser.add_argument("--time", help=argparse.SUPPRESS)
    OPTIONS, sys.argv[1:] = parser.parse_known_args()
    if OPTIONS.time:
        time_calls(OPTIONS.time)
    else:
        run_parts(coverage, accuracy, speed, known_cov)
