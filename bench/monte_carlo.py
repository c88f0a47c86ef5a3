"""Monte Carlo beside OpenTURNS and a blocked NumPy loop: python bench/monte_carlo.py [avx2]

`avx2` keeps XLA from using AVX-512, which most laptops lack.
"""

import functools
import os
import statistics
import sys
from collections.abc import Callable

import numpy as np
import openturns as ot
from common import Targets, median_seconds, print_machine, print_table
from scipy.stats import binomtest

import jaxrel as rel

SAMPLES = {"OpenTURNS": 5 * 10**5, "NumPy": 2**20, "float64": 10**7, "float32": 10**7}
NUMPY_BLOCK, OPENTURNS_BLOCK = 2**14, 20_000
TARGETS = ("float64", "OpenTURNS", 20), ("float64", "NumPy", 5), ("float32", "OpenTURNS", 40), ("float32", "NumPy", 10)
AVX2_TARGETS = ("float64", "OpenTURNS", 25), ("float32", "OpenTURNS", 25)

CONE = np.array([(7e10, 3.5e9), (0.0025, 0.000125), (0.524, 0.01048), (0.9, 0.0225), (8e4, 6400), (7e4, 5600)])
RP8 = np.array([(120.0, 12.0)] * 4 + [(50, 10), (40, 8)])
RP8_LOG_STD = np.sqrt(np.log1p((RP8[:, 1:] / RP8[:, :1]) ** 2))
RP8_LOG_MEAN = np.log(RP8[:, :1]) - RP8_LOG_STD**2 / 2


def numpy_cone(rng: np.random.Generator) -> np.ndarray:
    E, t, alpha, r, M, P = CONE[:, :1] + CONE[:, 1:] * rng.standard_normal((6, NUMPY_BLOCK))
    return 1 - np.sqrt(2.73) / np.pi / (E * t**2 * np.cos(alpha) ** 2) * (P / 0.66 + M / (0.41 * r))


def numpy_rp8(rng: np.random.Generator) -> np.ndarray:
    x = np.exp(RP8_LOG_MEAN + RP8_LOG_STD * rng.standard_normal((6, NUMPY_BLOCK)))
    return x[0] + 2 * (x[1] + x[2]) + x[3] - 5 * (x[4] + x[5])


def numpy_rp54(rng: np.random.Generator) -> np.ndarray:
    return rng.standard_exponential((20, NUMPY_BLOCK)).sum(axis=0) - 8.951


PEERS = {
    "cone": (
        numpy_cone,
        "1 - sqrt(2.73) / (pi_ * x0 * x1^2 * cos(x2)^2) * (x5 / 0.66 + x4 / (0.41 * x3))",
        [ot.Normal(*moments) for moments in CONE],
    ),
    "rp8": (
        numpy_rp8,
        "x0 + 2 * x1 + 2 * x2 + x3 - 5 * x4 - 5 * x5",
        [ot.LogNormalMuSigma(*moments).getDistribution() for moments in RP8],
    ),
    "rp54": (numpy_rp54, " + ".join(f"x{i}" for i in range(20)) + " - 8.951", [ot.Exponential(1.0)] * 20),
}


def run_numpy(block: Callable[[np.random.Generator], np.ndarray]) -> float:
    rng = np.random.default_rng(0)
    return sum(np.count_nonzero(block(rng) <= 0) for _ in range(SAMPLES["NumPy"] // NUMPY_BLOCK)) / SAMPLES["NumPy"]


def run_openturns(formula: str, marginals: list) -> float:
    function = ot.SymbolicFunction([f"x{i}" for i in range(len(marginals))], [formula])
    output = ot.CompositeRandomVector(function, ot.RandomVector(ot.JointDistribution(marginals)))
    algorithm = ot.ProbabilitySimulationAlgorithm(
        ot.ThresholdEvent(output, ot.LessOrEqual(), 0.0), ot.MonteCarloExperiment()
    )
    algorithm.setBlockSize(OPENTURNS_BLOCK)
    algorithm.setMaximumOuterSampling(SAMPLES["OpenTURNS"] // OPENTURNS_BLOCK)
    algorithm.setMaximumCoefficientOfVariation(-1.0)
    algorithm.run()
    return algorithm.getResult().getProbabilityEstimate()


def run_jaxrel(problem: rel.Problem, dtype: str) -> float:
    return rel.monte_carlo(problem, SAMPLES[dtype], dtype=dtype).pf


def main() -> int:
    if is_avx2 := "avx2" in sys.argv[1:]:
        os.environ["XLA_FLAGS"] = f"{os.environ.get('XLA_FLAGS', '')} --xla_cpu_max_isa=AVX2"
    print_machine()
    ot.TBB.SetThreadsNumber(os.cpu_count())
    nanoseconds, rows = [], []
    for name, (block, formula, marginals) in PEERS.items():
        problem = rel.examples.load(name)
        routes = {
            "OpenTURNS": functools.partial(run_openturns, formula, marginals),
            "NumPy": functools.partial(run_numpy, block),
            **{dtype: functools.partial(run_jaxrel, problem, dtype) for dtype in ("float64", "float32")},
        }
        answers = {route: work() for route, work in routes.items()}
        for route, pf in answers.items():
            if binomtest(round(pf * SAMPLES[route]), SAMPLES[route], answers["float64"]).pvalue < 1e-5:
                raise SystemExit(f"The routes disagree on {name}: {answers}")
        each = {route: time / SAMPLES[route] * 1e9 for route, time in median_seconds(routes).items()}
        nanoseconds.append(each)
        rows.append([name, *(f"{time:.1f}" for time in each.values())])
    print(f"Nanoseconds per sample; OpenTURNS {ot.__version__}, NumPy {np.__version__}")
    print_table(["problem", "OpenTURNS", "NumPy", "jaxrel float64", "jaxrel float32"], rows)
    targets = Targets()
    for dtype, peer, target in AVX2_TARGETS if is_avx2 else TARGETS:
        ratio = statistics.geometric_mean(each[peer] / each[dtype] for each in nanoseconds)
        targets.at_least(f"{dtype}, times faster than {peer}", ratio, target)
    return targets.missed


if __name__ == "__main__":
    raise SystemExit(main())
