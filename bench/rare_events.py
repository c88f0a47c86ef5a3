"""Rare events beside OpenTURNS: python bench/rare_events.py [speed] [first_call]"""

import functools
import os
import statistics

import openturns as ot
from common import Targets, in_new_process, median_seconds, print_table, run_parts, seconds

import jaxrel as rel

COV = 0.02
SEEDS = range(5)
BLOCK, SUBSET_PILOT, MAX_SAMPLES = 2000, 20_000, 2 * 10**7
WRONG = 5 * COV  # a route whose median is farther than this from the reference has not solved the problem

# The benchmarks with pf under 1e-4, as OpenTURNS is given them.
PEERS = {
    "rp25": ("max(x0^2 - 8 * x1 + 16, 32 - 16 * x0 + x1)", [(0, 1)] * 2),
    "rp28": ("x0 * x1 - 146.14", [(78064, 11710), (0.0104, 0.00156)]),
    "rp107": ("5 * sqrt(10) - " + " - ".join(f"x{i}" for i in range(10)), [(0, 1)] * 10),
    "rp110": ("min(x0 <= 3.5 ? 0.85 - 0.1 * x0 : 4 - x0, x1 <= 2 ? 2.3 - x1 : 0.5 - 0.1 * x1)", [(0, 1)] * 2),
}


def event_of(name: str) -> ot.ThresholdEvent:
    formula, moments = PEERS[name]
    function = ot.SymbolicFunction([f"x{i}" for i in range(len(moments))], [formula])
    inputs = ot.RandomVector(ot.JointDistribution([ot.Normal(*each) for each in moments]))
    return ot.ThresholdEvent(ot.CompositeRandomVector(function, inputs), ot.LessOrEqual(), 0.0)


def importance(event: ot.ThresholdEvent) -> float:
    """FORM from the means, by the first solver that ends on g = 0, then sampling around its design point."""
    for solver in (ot.AbdoRackwitz(), ot.Cobyla()):
        solver.setStartingPoint(event.getAntecedent().getMean())
        solver.setMaximumCallsNumber(10_000)
        form = ot.FORM(solver, event)
        try:
            form.run()
        except Exception:  # OpenTURNS raises several types
            continue
        centre = form.getResult().getStandardSpaceDesignPoint()
        experiment = ot.ImportanceSamplingExperiment(ot.Normal(centre, [1.0] * len(centre)))
        algorithm = ot.ProbabilitySimulationAlgorithm(ot.StandardEvent(event), experiment)
        algorithm.setBlockSize(BLOCK)
        algorithm.setMaximumOuterSampling(MAX_SAMPLES // BLOCK)
        algorithm.setMaximumCoefficientOfVariation(COV)
        algorithm.run()
        return algorithm.getResult().getProbabilityEstimate()
    return 0.0


def subset(event: ot.ThresholdEvent, samples: int) -> ot.ProbabilitySimulationResult:
    algorithm = ot.SubsetSampling(event)
    algorithm.setBlockSize(BLOCK)
    algorithm.setMaximumOuterSampling(samples // BLOCK)
    algorithm.run()
    return algorithm.getResult()


def ours(method: str, problem: rel.Problem, seed: int) -> float:
    return getattr(rel, method)(problem, target_cov=COV, seed=seed).pf


def speed(targets: Targets) -> None:
    ot.Log.Show(ot.Log.NONE)
    ot.TBB.SetThreadsNumber(os.cpu_count())
    rows, ratios = [], {"analyze": [], "importance_sampling": []}
    for name in PEERS:
        problem, truth, event = rel.examples.load(name), rel.examples.info(name).pf, event_of(name)
        # Its size is chosen from a pilot run, which is not charged, by the c.o.v. that it reports itself.
        size = round(SUBSET_PILOT * (subset(event, SUBSET_PILOT).getCoefficientOfVariation() / COV) ** 2)
        methods = {
            "importance": lambda seed, event=event: importance(event),
            "subset": lambda seed, event=event, size=size: subset(event, size).getProbabilityEstimate(),
            **{method: functools.partial(ours, method, problem) for method in ratios},
        }
        compiling = {method: seconds(functools.partial(methods[method], 0)) for method in reversed(ratios)}
        found = {route: [] for route in methods}

        def run(route: str, methods: dict = methods, found: dict = found) -> None:
            found[route].append(methods[route](len(found[route])))

        times = median_seconds({route: functools.partial(run, route) for route in methods}, len(SEEDS))
        right = {route: abs(statistics.median(values) / truth - 1) < WRONG for route, values in found.items()}
        best = min([times[route] for route in ("importance", "subset") if right[route]] or [times["subset"]])
        for method in ratios:
            ratios[method].append(best / times[method] * right[method])
        cells = [f"{1e3 * times[route]:,.1f}" + ("" if right[route] else " (wrong)") for route in methods]
        rows.append((f"`{name}`", *cells, f"{sum(compiling.values()):.1f}"))
    header = [
        "Milliseconds",
        "OpenTURNS, importance",
        "OpenTURNS, subset",
        *(f"`{each}`" for each in ratios),
        "First calls, s",
    ]
    print_table(header, rows)
    for method, each in ratios.items():
        targets.at_least(f"{method}, times faster than OpenTURNS' best", statistics.geometric_mean(each), 10)


def first_call(targets: Targets) -> None:
    for name in ("rp107", "cone"):
        took = in_new_process(f"rel.analyze(rel.examples.load('{name}'))")[0]
        targets.at_most(f"first analyze of {name}, s", took, 10)


if __name__ == "__main__":
    run_parts(speed, first_call)
