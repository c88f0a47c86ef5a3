"""The whole wait, compiling included: python bench/wait.py [edits] [first_call] [many_models] [many_names]"""

import functools
import itertools
import math
import statistics
import subprocess
import sys
from collections.abc import Callable
from pathlib import Path

import openturns as ot
from common import Targets, in_new_process, median_seconds, print_table, run_parts

import jaxrel as rel

# g with a number c to edit, and each variable's family, mean and standard deviation.
PROBLEMS = {
    "steel beam": (
        "fy * W - c * G - Q",
        {"fy": ("LogNormal", 355, 25), "W": ("Normal", 1, 0.03), "G": ("Normal", 100, 10), "Q": ("Gumbel", 60, 12)},
    ),
    "resistance and load": ("R - c * S", {"R": ("LogNormal", 300, 30), "S": ("Gumbel", 150, 30)}),
    "short column": (
        "1 - c * 4 * M / (6000 * Y) - (P / (240 * Y)) ** 2",
        {"P": ("Normal", 500, 100), "M": ("Normal", 2000, 400), "Y": ("LogNormal", 5, 0.5)},
    ),
    "shaft": (
        "f - c * sqrt(M**2 + 0.75 * T**2) * 32 / (3.1416 * d**3)",
        {"f": ("Weibull", 400, 25), "M": ("Gumbel", 8e5, 1.2e5), "T": ("Normal", 6e5, 9e4), "d": ("Normal", 36, 0.3)},
    ),
    "fatigue": (
        "log(D * K) - 3 * log(c * B * S) - log(2e6)",
        {"D": ("LogNormal", 1, 0.3), "K": ("LogNormal", 4e12, 2e12), "B": ("Gamma", 1, 0.1), "S": ("Normal", 55, 5)},
    ),
}
PEER_FAMILIES: dict[str, Callable[[float, float], ot.Distribution]] = {
    "Normal": ot.Normal,
    "LogNormal": lambda mean, std: ot.LogNormalMuSigma(mean, std, 0).getDistribution(),
    "Gumbel": lambda mean, std: ot.GumbelMuSigma(mean, std).getDistribution(),
    "Weibull": lambda mean, std: ot.WeibullMinMuSigma(mean, std, 0).getDistribution(),
    "Gamma": lambda mean, std: ot.GammaMuSigma(mean, std, 0).getDistribution(),
}
TARGETS = dict.fromkeys(itertools.product(("number", "term"), ("form", "analyze")), 1)
FIRST_CALLS = {
    "a formula": "rel.examples.load('cone')",
    "`frame-24-storey`": "rel.examples.load('frame-24-storey')",
    "the frame of 21 variables": "__import__('published_frame').problem()",
}


def run_jaxrel(method: str, formula: str, variables: dict) -> float:
    """As a notebook's cell does it: everything is written and built again."""
    g = eval(f"lambda {', '.join(variables)}: {formula}", {"sqrt": math.sqrt, "log": math.log})
    inputs = {name: getattr(rel, family)(mean=mean, std=std) for name, (family, mean, std) in variables.items()}
    return getattr(rel, method)(rel.Problem(g, inputs)).pf


def run_peer(method: str, formula: str, variables: dict) -> float:
    inputs = ot.JointDistribution([PEER_FAMILIES[family](mean, std) for family, mean, std in variables.values()])
    return solve_with_peer(method, ot.SymbolicFunction(list(variables), [formula.replace("**", "^")]), inputs)


def solve_with_peer(method: str, function: ot.Function, inputs: ot.Distribution) -> float:
    """Return pf by FORM, or for "analyze" by importance sampling at its design point, to a c.o.v. of 1 %."""
    event = ot.ThresholdEvent(ot.CompositeRandomVector(function, ot.RandomVector(inputs)), ot.LessOrEqual(), 0.0)
    solver = ot.AbdoRackwitz()
    solver.setStartingPoint(inputs.getMean())
    form = ot.FORM(solver, event)
    form.run()
    if method == "form":
        return form.getResult().getEventProbability()
    centre = form.getResult().getStandardSpaceDesignPoint()
    experiment = ot.ImportanceSamplingExperiment(ot.Normal(centre, [1.0] * len(centre)))
    sampler = ot.ProbabilitySimulationAlgorithm(ot.StandardEvent(event), experiment)
    sampler.setBlockSize(2000)
    sampler.setMaximumOuterSampling(10**4)
    sampler.setMaximumCoefficientOfVariation(0.01)
    sampler.run()
    return sampler.getResult().getProbabilityEstimate()


def edit_formula(formula: str, first: str, edit: str, number: int) -> str:
    """No two edits give the same formula, and no two added terms the same program."""
    formula = formula.replace("c * ", f"{1 + 1e-3 * number} * ")
    return formula if edit == "number" else f"{formula} - 1e-9 * ({first} / (1 + {first})) ** {number + 2}"


def edits(targets: Targets) -> None:
    ot.Log.Show(ot.Log.NONE)
    ratios: dict[tuple[str, str], list[float]] = {key: [] for key in TARGETS}
    rows = []
    for name, (formula, variables) in PROBLEMS.items():
        counters, cells = {route: itertools.count() for route in (run_jaxrel, run_peer)}, []

        def run(route: Callable, edit: str, method: str, own: tuple = (formula, variables, counters)) -> float:
            return route(method, edit_formula(own[0], next(iter(own[1])), edit, next(own[2][route])), own[1])

        for edit, method in TARGETS:
            first, peer = (run(route, edit, method) for route in (run_jaxrel, run_peer))
            assert abs(first / peer - 1) < 0.05, (name, first, peer)
            times = median_seconds(
                {route: functools.partial(run, route, edit, method) for route in (run_jaxrel, run_peer)}, 9
            )
            ratios[edit, method].append(times[run_jaxrel] / times[run_peer])
            cells.append(f"{1e3 * times[run_jaxrel]:.0f} / {1e3 * times[run_peer]:.1f}")
        rows.append((name, f"{first:.0e}", *cells))
    print_table(["ms, jaxrel / OpenTURNS", "pf", *(f"`{method}` after a new {edit}" for edit, method in TARGETS)], rows)
    for (edit, method), target in TARGETS.items():
        ratio = statistics.geometric_mean(ratios[edit, method])
        targets.at_most(f"{method} after a new {edit}, wait over OpenTURNS'", ratio, target)


def first_call(targets: Targets) -> None:
    """The time is from building the problem."""
    directories, rows = [Path(__file__).resolve().parent], []
    for name, problem in FIRST_CALLS.items():
        times = [in_new_process(f"rel.analyze({problem})", directories)[0] for _ in range(3)]
        rows.append((name, f"{statistics.median(times):.2f}"))
    print_table(["first `analyze`", "s"], rows)


def many_models(targets: Targets) -> None:
    """Every tenth is large enough a job to be compiled. The readings are from Linux's /proc."""
    script = """
import jaxrel as rel
variables = {"R": rel.LogNormal(mean=300, cov=0.1), "S": rel.Gumbel(mean=150, std=30)}
for k in range(1, 501):
    problem = rel.Problem(lambda R, S: R - S - (R / (1 + R)) ** (k + 1), variables)
    rel.analyze(problem, target_cov=0.05) if k % 10 else rel.monte_carlo(problem, 1e7)
    if k in (250, 500):
        print(int(open("/proc/self/statm").read().split()[1]) / 256, len(open("/proc/self/maps").readlines()))
"""
    half, half_maps, full, full_maps = map(float, subprocess.check_output([sys.executable, "-c", script]).split())
    targets.at_most("memory after 500 limit states, over that after 250", full / half, 1.05)
    targets.at_most("memory maps after 500, over those after 250", full_maps / half_maps, 1.05)


def many_names(targets: Targets) -> None:
    statement = (
        "rel.form(rel.Problem(lambda **x: sum(x.values()) - {n} + 0.3 * {n} ** 0.5,"
        "{{f'x{{i}}': rel.LogNormal(mean=1, cov=0.1) for i in range({n})}}))"
    )
    (few, _), (many, memory) = (in_new_process(statement.format(n=count)) for count in (200, 2000))
    targets.at_most("form on 2,000 named scalars, s", many, 10)
    targets.at_most("time for 2,000 named scalars, over 200", many / few, 12)
    targets.at_most("peak memory for 2,000, MB", memory, 1000)


if __name__ == "__main__":
    run_parts(edits, first_call, many_models, many_names)
