"""What a sampled curve of 50 points costs, beside one analysis: python bench/curves.py

One analysis is the mean of `analyze` at five values spread along the curve, at the same precision. All code is compiled
before the clock starts.
"""

import statistics
from collections.abc import Iterator

import numpy as np
from common import Targets, median_seconds, print_table, run_parts
from decision_problems import CASES

import jaxrel as rel
from jaxrel.design.quantity import find_quantity

POINTS, ANALYSES = 50, 5


def studies() -> Iterator[tuple[str, rel.Problem, str, tuple[float, float], int]]:
    """A label, the problem, what is varied, its span, and the rounds of timing."""
    tie, modes, frame = CASES["lognormal and gumbel"](), CASES["changing mode"](), rel.examples.load("frame-10-storey")
    yield "formula, design range", tie.problem, "a", (0.9, 1.7), 5
    yield "formula, whole range", tie.problem, "a", tie.span, 5
    yield "formula, a mean", tie.problem, "S.mean", (50, 250), 5
    yield "two modes, whole range", modes.problem, "a", modes.span, 5
    yield "`frame-10-storey`, a mean", frame, "P1.mean", (30, 50), 1


def curves(targets: Targets) -> None:
    ratios = {}

    def row(label: str, problem: rel.Problem, name: str, span: tuple[float, float], rounds: int) -> list[object]:
        values = np.linspace(*span, POINTS)
        some = list(map(find_quantity(problem, name).build_problem, values[POINTS // 10 :: POINTS // ANALYSES]))
        curve, calls = rel.sweep(problem, name, values, method="analyze"), [rel.analyze(each).calls for each in some]
        assert curve.converged
        routes = {
            "curve": lambda: rel.sweep(problem, name, values, method="analyze"),
            "analyses": lambda: [rel.analyze(each) for each in some],
        }
        took = median_seconds(routes, rounds)
        one, reach = took["analyses"] / ANALYSES, f"{curve.pf.max():.0e} to {curve.pf.min():.0e}"
        ratios[label], in_calls = took["curve"] / one, curve.calls / statistics.mean(calls)
        return [
            label,
            reach,
            f"{took['curve']:.3f}",
            f"{one:.3f}",
            f"{ratios[label]:.1f}",
            f"{curve.calls:,}",
            f"{in_calls:.1f}",
        ]

    header = ["Curve", "pf", "Curve, s", "One analysis, s", "In analyses", "Calls", "In analyses' calls"]
    print_table(header, (row(*study) for study in studies()))
    for label, ratio in ratios.items():
        targets.at_most(f"{label}: analyses' time for {POINTS} points", ratio, 3)


if __name__ == "__main__":
    run_parts(curves)
