"""Sampling speed of the inputs beside OpenTURNS: python bench/inputs.py [WORD ...]

Both libraries estimate the probability that the sum of a case's variables is below a threshold, by crude Monte Carlo.
Words pick the cases whose names hold them.
"""

import functools
import os
import sys
from collections.abc import Callable
from typing import Any

import numpy as np
import openturns as ot
from common import Targets, median_seconds, print_machine, print_table, seconds
from scipy.stats import binom, binomtest, poisson

import jaxrel as rel

SAMPLES = {"OpenTURNS": 200_000, "jaxrel": 20_000_000}
OPENTURNS_BLOCKS = 10
SLOW = 0.02  # seconds for 1,000 samples: where OpenTURNS takes longer, it gets a hundredth of the samples
TARGET = 5
CUBES = np.array([41.2, 38.5, 44.1, 36.9, 40.3, 42.8])

# For each name, a function that gives: our distribution, or the keywords of a Problem with `variables` among them;
# and OpenTURNS' distribution of the same variables.
CASES: dict[str, Callable[[], tuple[Any, Any]]] = {
    "Gumbel": lambda: (rel.Gumbel(loc=10, scale=2), ot.Gumbel(2, 10)),
    "GEV": lambda: (rel.GEV(loc=20, scale=3, shape=0.1), ot.GeneralizedExtremeValue(20, 3, 0.1)),
    "LogNormal with low": lambda: (rel.LogNormal(log_mean=3, log_std=0.2, low=5), ot.LogNormal(3, 0.2, 5)),
    "Weibull with low": lambda: (rel.Weibull(shape=2, scale=55, low=5), ot.WeibullMin(55, 2, 5)),
    "Frechet with low": lambda: (rel.Frechet(shape=5, scale=55, low=5), ot.Frechet(55, 5, 5)),
    "Gamma with low": lambda: (rel.Gamma(shape=4, scale=2, low=5), ot.Gamma(4, 0.5, 5)),
    "Maximum of 18,250 Weibull": lambda: (
        rel.Maximum(rel.Weibull(shape=2, scale=55), 18_250),
        ot.MaximumDistribution(ot.WeibullMin(55, 2), 18_250),
    ),
    "Maximum of 50 LogNormal": lambda: (
        rel.Maximum(rel.LogNormal(log_mean=3, log_std=0.2), 50),
        ot.MaximumDistribution(ot.LogNormal(3, 0.2), 50),
    ),
    "Minimum of 10 Normal": lambda: (
        rel.Minimum(rel.Normal(mean=30, std=3), 10),
        -ot.Distribution(ot.MaximumDistribution(ot.Normal(-30, 3), 10)),
    ),
    "Predictive Normal": lambda: (
        rel.fit_distribution(CUBES, rel.Normal, predictive=True),
        ot.Student(5, CUBES.mean(), CUBES.std(ddof=1) * (7 / 6) ** 0.5),
    ),
    "Clayton copula": lambda: joined(ot.ClaytonCopula(2), "clayton"),
    "Gumbel copula": lambda: joined(ot.GumbelCopula(2), "gumbel"),
    "Frank copula": lambda: joined(ot.FrankCopula(5.7362827), "frank"),
    "Student copula, 2": lambda: joined(ot.StudentCopula(4, equally_correlated(2)), "student", dof=4),
    "Student copula, 10": lambda: joined(ot.StudentCopula(4, equally_correlated(10)), "student", dof=4),
    "Discrete": lambda: (
        rel.Discrete([1, 2, 5], [0.7, 0.2, 0.1]),
        ot.UserDefined([[1], [2], [5]], [0.7, 0.2, 0.1]),
    ),
    "Discrete, binomial": lambda: (rel.from_scipy(binom(8, 0.03)), ot.Binomial(8, 0.03)),
    "Discrete, Poisson": lambda: (rel.from_scipy(poisson(30)), ot.Poisson(30)),
    "Mixture, an absent load": lambda: (
        rel.Mixture([0, rel.Gumbel(loc=10, scale=2)], [0.9, 0.1]),
        ot.Mixture([ot.Dirac(0), ot.Gumbel(2, 10)], [0.9, 0.1]),
    ),
    "Mixture, two populations": lambda: (
        rel.Mixture([rel.Normal(mean=5, std=1), rel.Gumbel(loc=10, scale=2)], [0.7, 0.3]),
        ot.Mixture([ot.Normal(5, 1), ot.Gumbel(2, 10)], [0.7, 0.3]),
    ),
}


def joined(copula: Any, family: str, **options: Any) -> tuple[Any, Any]:
    """Lognormal variables with a Kendall's tau of 0.5."""
    size = copula.getDimension()
    variables = {"x": rel.LogNormal(log_mean=np.full(size, 5.0), log_std=0.15)}
    ours = {"variables": variables, "copulas": [rel.Copula(family, "x", tau=0.5, **options)]}
    return ours, ot.JointDistribution([ot.LogNormal(5.0, 0.15)] * size, copula)


def equally_correlated(size: int) -> Any:
    return ot.CorrelationMatrix(np.where(np.eye(size), 1, 0.5**0.5))


def our_problem(ours: Any, threshold: float) -> rel.Problem:
    keywords = ours if isinstance(ours, dict) else {"variables": {"x": ours}}
    return rel.Problem(lambda **x: sum(each.sum() for each in x.values()) - threshold, **keywords)


def run_openturns(theirs: Any, threshold: float, samples: int) -> float:
    names = [f"x{i}" for i in range(theirs.getDimension())]
    total = ot.CompositeRandomVector(ot.SymbolicFunction(names, ["+".join(names)]), ot.RandomVector(theirs))
    event = ot.ThresholdEvent(total, ot.LessOrEqual(), threshold)
    algorithm = ot.ProbabilitySimulationAlgorithm(event, ot.MonteCarloExperiment())
    algorithm.setBlockSize(samples // OPENTURNS_BLOCKS)
    algorithm.setMaximumOuterSampling(OPENTURNS_BLOCKS)
    algorithm.setMaximumCoefficientOfVariation(-1.0)
    algorithm.run()
    return algorithm.getResult().getProbabilityEstimate()


def run_jaxrel(problem: rel.Problem) -> float:
    return rel.monte_carlo(problem, SAMPLES["jaxrel"]).pf


def nanoseconds(name: str) -> dict[str, float]:
    """For a sample, once the two are seen to agree."""
    ours, theirs = CASES[name]()
    threshold = float(np.array(theirs.getSample(1001)).sum(axis=1).mean())
    is_slow = seconds(lambda: theirs.getSample(1000)) > SLOW
    samples = SAMPLES | {"OpenTURNS": SAMPLES["OpenTURNS"] // (100 if is_slow else 1)}
    routes = {
        "OpenTURNS": functools.partial(run_openturns, theirs, threshold, samples["OpenTURNS"]),
        "jaxrel": functools.partial(run_jaxrel, our_problem(ours, threshold)),
    }
    pf = {route: work() for route, work in routes.items()}
    if binomtest(round(pf["OpenTURNS"] * samples["OpenTURNS"]), samples["OpenTURNS"], pf["jaxrel"]).pvalue < 1e-5:
        raise SystemExit(f"The libraries disagree on {name}: {pf}")
    return {route: time / samples[route] * 1e9 for route, time in median_seconds(routes, rounds=3).items()}


def main() -> int:
    print_machine()
    ot.TBB.SetThreadsNumber(os.cpu_count())
    times = {name: nanoseconds(name) for name in CASES if any(word in name for word in sys.argv[1:] or [""])}
    print(f"Nanoseconds per sample; OpenTURNS {ot.__version__}")
    print_table(["input", *SAMPLES], ([name, *(f"{t:.1f}" for t in each.values())] for name, each in times.items()))
    targets = Targets()
    ratio, name = min((each["OpenTURNS"] / each["jaxrel"], name) for name, each in times.items())
    targets.at_least(f"times faster than OpenTURNS, for the input with the least lead, {name}", ratio, TARGET)
    return targets.missed


if __name__ == "__main__":
    raise SystemExit(main())
