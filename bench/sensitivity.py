"""The cost of sampled derivatives and of Sobol' indices: python bench/sensitivity.py [derivatives] [sobol]"""

import functools
import time

import openturns as ot
from common import Targets, in_new_process, median_seconds, print_table, run_parts

import jaxrel as rel

SIZES = (10**4, 10**6)
FLOOD = "Zb + Hd - Zv - (Q / (Ks * B * sqrt((Zm - Zv) / L)))^0.6"


def derivatives(targets: Targets) -> None:
    """A first call is timed in a new process, with its compilation."""
    rows, ratios = [], {}
    for name in ("frame-24-storey", "flood", "four-branch"):
        problem, load = rel.examples.load(name), f"rel.examples.load({name!r})"
        calls = f"rel.analyze({load})", f"rel.sensitivity({load}, method='analyze')"
        routes = {
            "analyze": functools.partial(rel.analyze, problem),
            "sensitivity": functools.partial(rel.sensitivity, problem, method="analyze"),
        }
        for when, (one, all_) in (
            ("first", [in_new_process(call)[0] for call in calls]),
            ("later", median_seconds(routes, rounds=3).values()),
        ):
            ratios[name, when] = all_ / one
            rows.append((f"`{name}`", 2 * problem.dimension, when, f"{one:.2f}", f"{all_:.2f}", f"{all_ / one:.2f}"))
    print_table(["Problem", "Derivatives", "Call", "`analyze`, s", "`sensitivity`, s", "Analyses"], rows)
    for when in ("first", "later"):
        targets.at_most(f"analyses for the frame's derivatives, {when} call", ratios["frame-24-storey", when], 2)


def run_openturns(size: int) -> tuple[float, float, float]:
    """Seconds for the indices alone, with asymptotic intervals, and with its default, bootstrapped ones."""
    began = time.perf_counter()
    lower = ot.TruncatedDistribution.LOWER
    marginals = {
        "Q": ot.TruncatedDistribution(ot.Gumbel(558, 1013), 0, lower),
        "Ks": ot.TruncatedDistribution(ot.Normal(30, 7.5), 0, lower),
        "Zv": ot.Uniform(49, 51),
        "Zm": ot.Uniform(54, 56),
        "B": ot.Triangular(295, 300, 305),
        "L": ot.Triangular(4990, 5000, 5010),
        "Zb": ot.Triangular(55, 55.5, 56),
        "Hd": ot.Uniform(2, 4),
    }
    x = ot.SobolIndicesExperiment(ot.JointDistribution(list(marginals.values())), size).generate()
    y = ot.SymbolicFunction(list(marginals), [FLOOD])(x)
    sampling, took = time.perf_counter() - began, []
    for intervals in (None, "asymptotic", "bootstrap"):
        began, algorithm = time.perf_counter(), ot.SaltelliSensitivityAlgorithm(x, y, size)
        algorithm.getFirstOrderIndices(), algorithm.getTotalOrderIndices()
        if intervals:
            algorithm.setUseAsymptoticDistribution(intervals == "asymptotic")
            algorithm.getFirstOrderIndicesInterval(), algorithm.getTotalOrderIndicesInterval()
        took.append(sampling + time.perf_counter() - began)
    return took[0], took[1], took[2]


def sobol(targets: Targets) -> None:
    """jaxrel's time is that of a first call in a new process, with the problem built and the intervals."""
    rows = []
    for size in SIZES:
        own = in_new_process(f"rel.sobol(rel.examples.load('flood'), samples={size})")[0]
        theirs = run_openturns(size)
        rows.append((f"{size:,}", f"{own:.2f}", *(f"{each:.2f} ({each / own:.1f}x)" for each in theirs)))
    peer = ["OpenTURNS, no intervals", "with asymptotic intervals", "with its default intervals"]
    print_table(["Samples", "jaxrel, s", *peer], rows)
    targets.at_least(f"times faster than OpenTURNS, each with its default intervals, at {size:,}", theirs[2] / own, 10)


if __name__ == "__main__":
    run_parts(derivatives, sobol)
