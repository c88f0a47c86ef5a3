"""Second-order analysis of the 24-storey frame beside OpenSeesPy: python bench/stability.py"""

import functools
from pathlib import Path

import numpy as np
import openseespy.opensees as ops
from common import Targets, in_new_process, median_seconds, print_machine, print_table, seconds
from structures import FLOORS, LOADS, MEMBERS, NODES, STOREYS

import jaxrel as rel
from jaxrel.structures import Frame

SAMPLES, PEER_SAMPLES = 100_000, 60
LIMIT = NODES[-1, 1] / 300


def frame_problem(analysis: str) -> rel.Problem:
    """The example's variables, with the drift in second order, or with the buckling load."""
    loads = {name: {tag: {"wy": -1} for tag, each in enumerate(MEMBERS) if each[3] == name} for name in LOADS[:-1]}
    frame = Frame(
        dict(enumerate(NODES)),
        {tag: (start, end, f"g{group}") for tag, (start, end, group, _) in enumerate(MEMBERS)},
        dict.fromkeys(range(4), "fixed"),
        loads=loads | {"P": {4 * floor: {"fx": 1} for floor in FLOORS}},
    )

    def margin(E: float, **x: float) -> float:
        given = {letter: {f"g{group}": x[f"{letter}{group}"] for group in range(1, 21)} for letter in "AI"}
        given |= {"E": E, "loads": {name: x[name] for name in LOADS}}
        if analysis == "buckling":
            return frame.buckling_load(**given) - 1
        return LIMIT - frame.solve(**given, second_order=True).displacement(4 * STOREYS, "x")

    return rel.Problem(margin, dict(rel.examples.load("frame-24-storey").variables))


def opensees_drift(x: dict[str, float], pieces: int) -> float:
    """P-Delta elements, which leave out the curvature within each. Each column is cut into `pieces`."""
    ops.wipe()
    ops.model("basic", "-ndm", 2, "-ndf", 3)
    for node, point in enumerate(NODES.tolist()):
        ops.node(node, *point)
    for node in range(4):
        ops.fix(node, 1, 1, 1)
    ops.geomTransf("PDelta", 1)
    ops.timeSeries("Constant", 1)
    ops.pattern("Plain", 1, 1)
    tag = len(NODES)
    for start, end, group, load in MEMBERS:
        count, previous = 1 if load else pieces, start
        for piece in range(1, count + 1):
            tag += 1
            if piece < count:
                ops.node(tag, *(NODES[start] + (NODES[end] - NODES[start]) * piece / count).tolist())
            following = tag if piece < count else end
            ops.element("elasticBeamColumn", tag, previous, following, x[f"A{group}"], x["E"], x[f"I{group}"], 1)
            previous = following
        if load:
            ops.eleLoad("-ele", tag, "-type", "-beamUniform", -x[load])
    for floor in FLOORS:
        ops.load(4 * floor, x["P"], 0.0, 0.0)
    ops.system("BandSPD")
    ops.numberer("Plain" if pieces == 1 else "RCM")
    ops.constraints("Plain")
    ops.test("NormDispIncr", 1e-6, 30)
    ops.integrator("LoadControl", 1.0)
    ops.algorithm("Newton")
    ops.analysis("Static")
    assert ops.analyze(1) == 0
    return ops.nodeDisp(4 * STOREYS, 1)


def main() -> int:
    print_machine()
    targets = Targets()
    statement = f"import stability; rel.monte_carlo(stability.frame_problem('drift'), {3 * SAMPLES})"
    targets.at_most("peak memory, MB", in_new_process(statement, [str(Path(__file__).parent)])[1], 1000)

    problem, buckling = frame_problem("drift"), frame_problem("buckling")
    u = np.random.default_rng(0).standard_normal((PEER_SAMPLES, problem.dimension))
    x, drifts = problem.to_physical(u), LIMIT - problem.g(u)
    rows = [{name: float(values[i]) for name, values in x.items()} for i in range(PEER_SAMPLES)]
    peers = {
        label: lambda pieces=pieces: [opensees_drift(row, pieces) for row in rows]
        for label, pieces in (("OpenSeesPy, one element a member", 1), ("OpenSeesPy, four elements a column", 4))
    }
    differences = {label: abs(route() / drifts - 1).max() for label, route in peers.items()}
    ours = {
        "jaxrel, second order": functools.partial(rel.monte_carlo, problem, SAMPLES),
        "jaxrel, buckling load": functools.partial(rel.monte_carlo, buckling, SAMPLES // 10),
    }
    print("\njaxrel's first runs take " + " and ".join(f"{seconds(route):.1f} s" for route in ours.values()))
    counts = [PEER_SAMPLES, PEER_SAMPLES, SAMPLES, SAMPLES // 10]
    times = median_seconds(peers | ours, rounds=3)
    each = {label: time / count * 1e6 for (label, time), count in zip(times.items(), counts, strict=True)}
    print_table(
        ["route", "microseconds per analysis", "largest difference from jaxrel's drift"],
        [(name, f"{time:.1f}", f"{differences[name]:.3%}" if name in peers else "") for name, time in each.items()],
    )
    for label in peers:
        targets.at_least(f"times faster than {label}", each[label] / each["jaxrel, second order"], 50)
    return targets.missed


if __name__ == "__main__":
    raise SystemExit(main())
