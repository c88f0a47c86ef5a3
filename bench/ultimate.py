"""Hysteresis beside OpenSeesPy, and plastic collapse beside HiGHS: python bench/ultimate.py [building] [collapse]"""

import functools
import runpy
import tempfile
from pathlib import Path

import numpy as np
from common import Targets, in_new_process, median_seconds, print_table, run_parts, seconds

import jaxrel as rel
from jaxrel.structures import Frame

BENCH = Path(__file__).parent
PEERS = BENCH.parent / "tests" / "structures"
HEADER = ["analysis", "peer, µs per sample", "jaxrel, µs per sample", "times faster", "jaxrel's first run, s"]


def race(peer: functools.partial, peer_samples: int, problem: rel.Problem, samples: int) -> tuple[float, list[str]]:
    """The ratio, and a row's figures. jaxrel's time includes drawing the samples, and the peer's does not."""
    routes = {"peer": peer, "jaxrel": functools.partial(rel.monte_carlo, problem, samples)}
    first, times = seconds(routes["jaxrel"]), median_seconds(routes, rounds=3)
    theirs, ours = times["peer"] / peer_samples * 1e6, times["jaxrel"] / samples * 1e6
    return theirs / ours, [f"{theirs:,.0f}", f"{ours:.0f}", f"{theirs / ours:.0f}", f"{first:.1f}"]


def building(targets: Targets) -> None:
    problem = rel.examples.load("bouc-wen-building")
    u = np.random.default_rng(0).standard_normal((5, problem.dimension))
    records = np.asarray(problem.to_physical(u)["a"])
    storeys = {"mass": [8e3] * 6, "stiffness": [1e7] * 6, "yield_drift": [1.25e-3] * 6, "hardening": 0.1}
    opensees = runpy.run_path(str(PEERS / "opensees_building.py"))["peak_drifts"]
    with tempfile.TemporaryDirectory() as folder:
        options = {"hysteresis": "bouc-wen", "damped_modes": (1, 6), "envelope": Path(folder, "peaks")}

        def peer(substeps: int) -> np.ndarray:
            return np.array([opensees(each, 0.005, substeps, **storeys, **options).max() for each in records])

        # OpenSees' Bouc-Wen law is of first order, so it needs short steps to be the reference. It is timed without.
        error = abs((0.015 - problem.g(u)) / peer(16) - 1).max()
        ratio, row = race(functools.partial(peer, 1), len(u), problem, 20_000)
    print_table(HEADER, [["Bouc-Wen building, 3,000 steps, against OpenSeesPy", *row]])
    targets.at_most("difference in peak drift from OpenSeesPy", error, 0.01)
    targets.at_least("times faster than OpenSeesPy", ratio, 50)
    peak = in_new_process("rel.monte_carlo(rel.examples.load('bouc-wen-building'), 5e4)")[1]
    targets.at_most("peak memory, MB", peak, 1000)


def five_storeys(is_spread: bool) -> dict:
    """Three bays, with each beam under a uniform load, or under a point load at a node in its middle."""
    nodes = {(i, j): (6.0 * i, 3.5 * j) for j in range(6) for i in range(4)}
    members = {("column", i, j): ((i, j - 1), (i, j)) for i, j in nodes if j}
    floors = {}
    for i, j in [(i, j) for i, j in nodes if i and j]:
        if is_spread:
            members["beam", i, j], floors["beam", i, j] = ((i - 1, j), (i, j)), {"wy": -1}
        else:
            middle = (i - 0.5, j)
            nodes[middle], floors[middle] = (6.0 * i - 3, 3.5 * j), {"fy": -3}
            members["left", i, j], members["right", i, j] = ((i - 1, j), middle), (middle, (i, j))
    loads = {"wind": {(0, j): {"fx": 1} for j in range(1, 6)}, "floors": floors}
    return {"nodes": nodes, "members": members, "supports": {(i, 0): "fixed" for i in range(4)}, "loads": loads}


def collapse_problem(is_spread: bool) -> rel.Problem:
    parts = five_storeys(is_spread)
    frame, means = Frame(**parts), [300 if name[0] == "column" else 200 for name in parts["members"]]
    return rel.Problem(
        lambda Mp, W, Q: frame.collapse_load(Mp=Mp, loads={"wind": W, "floors": Q}) - 1,
        {
            "Mp": rel.LogNormal(mean=means, cov=0.1),
            "W": rel.Gumbel(mean=50, cov=0.3),
            "Q": rel.Gumbel(mean=35, cov=0.2),
        },
    )


def highs(program: object, x: dict, rounds: int) -> np.ndarray:
    return np.array([program.collapse_load(Mp, np.r_[W, Q], rounds) for Mp, W, Q in zip(*x.values(), strict=True)])


def collapse(targets: Targets) -> None:
    program_of, rows, ratios, errors = runpy.run_path(str(PEERS / "plastic_programs.py"))["Program"], [], [], []
    for label, is_spread in (("point loads", False), ("uniform loads", True)):
        problem, program = collapse_problem(is_spread), program_of(**five_storeys(is_spread))
        u = np.random.default_rng(0).standard_normal((100, problem.dimension))
        x = {name: np.asarray(values) for name, values in problem.to_physical(u).items()}
        errors.append(abs((problem.g(u) + 1) / highs(program, x, 25) - 1).max())
        # HiGHS is timed for one program, which checks each span only at its middle. The exact answer takes it several.
        ratio, row = race(functools.partial(highs, program, x, 1), len(u), problem, 50_000)
        rows.append([f"Collapse of 3 bays by 5 storeys, {label}, against HiGHS", *row])
        ratios.append(ratio)
    print_table(HEADER, rows)
    targets.at_most("difference in collapse load from HiGHS", max(errors), 1e-6)
    targets.at_least("times faster than HiGHS", min(ratios), 20)
    statement = "import ultimate; rel.monte_carlo(ultimate.collapse_problem(True), 1e5)"
    targets.at_most("peak memory, MB", in_new_process(statement, [BENCH])[1], 1000)


if __name__ == "__main__":
    run_parts(building, collapse)
