"""The 24-storey frame beside OpenSeesPy and a SciPy banded loop: python bench/structures.py"""

import functools

import jax
import numpy as np
import openseespy.opensees as ops
from common import Targets, in_new_process, median_seconds, print_machine, print_table, seconds
from scipy import linalg, sparse

import jaxrel as rel
from jaxrel.structures import Frame

SAMPLES = {"OpenSeesPy": 100, "SciPy": 4000, "jaxrel": 300_000}

# The peers' own description of the frame. Their answers are checked against jaxrel's before timing.
LINES, STOREYS, HEIGHT = 0.3048 * np.array([0, 20, 32, 60]), 24, 0.3048 * 12
NODES = np.array([(x, HEIGHT * floor) for floor in range(STOREYS + 1) for x in LINES])
FLOORS = range(1, STOREYS + 1)
# (start node, end node, group, gravity load)
MEMBERS = [
    (4 * f - 4 + k, 4 * f + k, (13 if k in (1, 2) else 5) + (f - 1) // 3, None) for f in FLOORS for k in range(4)
]
MEMBERS += [
    (4 * f + k, 4 * f + k + 1, (3 if k == 1 else 1) + (f == STOREYS), "w1" if f == STOREYS else f"w{k + 2}")
    for f in FLOORS
    for k in range(3)
]
LOADS = ["w1", "w2", "w3", "w4", "P"]


def opensees_drift(x: dict[str, float]) -> float:
    ops.wipe()
    ops.model("basic", "-ndm", 2, "-ndf", 3)
    for node, point in enumerate(NODES.tolist()):
        ops.node(node, *point)
    for node in range(4):
        ops.fix(node, 1, 1, 1)
    ops.geomTransf("Linear", 1)
    ops.timeSeries("Constant", 1)
    ops.pattern("Plain", 1, 1)
    for tag, (start, end, group, load) in enumerate(MEMBERS):
        ops.element("elasticBeamColumn", tag, start, end, x[f"A{group}"], x["E"], x[f"I{group}"], 1)
        if load:
            ops.eleLoad("-ele", tag, "-type", "-beamUniform", -x[load])
    for floor in FLOORS:
        ops.load(4 * floor, x["P"], 0.0, 0.0)
    ops.system("BandSPD")
    ops.numberer("Plain")
    ops.constraints("Plain")
    ops.integrator("LoadControl", 1.0)
    ops.algorithm("Linear")
    ops.analysis("Static")
    ops.analyze(1)
    return ops.nodeDisp(4 * STOREYS, 1)


class BandedLoop:
    """Assembly is one sparse product with a precomputed matrix; each sample is one LAPACK call."""

    def __init__(self) -> None:
        size = 12 * STOREYS
        band, self.forces = np.zeros((size, 15, 40)), np.zeros((size + 12, len(LOADS)))
        for start, end, group, load in MEMBERS:
            L = np.linalg.norm(NODES[end] - NODES[start])
            c, s = (NODES[end] - NODES[start]) / L
            axial, bending = np.zeros((2, 6, 6))
            axial[np.ix_([0, 3], [0, 3])] = np.array([[1, -1], [-1, 1]]) / L
            pattern = np.array([[12, 6, -12, 6], [6, 4, -6, 2], [-12, -6, 12, -6], [6, 2, -6, 4]])
            bending[np.ix_([1, 2, 4, 5], [1, 2, 4, 5])] = pattern * np.outer([1, L, 1, L], [1, L, 1, L]) / L**3
            rotation = np.kron(np.eye(2), [[c, s, 0], [-s, c, 0], [0, 0, 1]])
            dofs = np.r_[3 * start : 3 * start + 3, 3 * end : 3 * end + 3]
            for source, local in ((group - 1, axial), (group + 19, bending)):
                for (i, j), value in np.ndenumerate(rotation.T @ local @ rotation):
                    if 12 <= dofs[i] <= dofs[j]:
                        band[dofs[i] - 12, dofs[j] - dofs[i], source] += value
            if load:
                self.forces[dofs, LOADS.index(load)] += [0, -L / 2, -(L**2) / 12, 0, -L / 2, L**2 / 12]
        self.forces[12::12, -1] = 1
        self.assembly = sparse.csr_array(band.reshape(-1, 40))

    def drifts(self, x: dict[str, np.ndarray]) -> np.ndarray:
        rigidities = np.transpose([x["E"] * x[f"{letter}{group}"] for letter in "AI" for group in range(1, 21)])
        forces = np.transpose([x[name] for name in LOADS]) @ self.forces[12:].T
        solve = functools.partial(linalg.solveh_banded, lower=True, overwrite_ab=True, check_finite=False)
        return np.array(
            [solve((self.assembly @ k).reshape(-1, 15).T, f)[-12] for k, f in zip(rigidities, forces, strict=True)]
        )


def tower(storeys: int) -> rel.Problem:
    frame = Frame.regular([6, 4, 8], [3.5] * storeys, loads={"wind": {(0, storeys): {"fx": 1}}})
    return rel.Problem(
        lambda A, I, P: 1 - frame.solve(E=2e8, A=A, I=I, loads={"wind": P}).displacement((0, storeys), "x"),
        {name: rel.LogNormal(mean=mean, cov=0.1) for name, mean in [("A", [0.02] * 2), ("I", [1e-3] * 2), ("P", 9)]},
    )


def main() -> int:
    print_machine()
    targets = Targets()
    for samples in (1e4, 1e6):
        peak = in_new_process(f"rel.monte_carlo(rel.examples.load('frame-24-storey'), {samples})")[1]
        targets.at_most(f"peak memory at {samples:g} samples, MB", peak, 1000)

    problem, loop = rel.examples.load("frame-24-storey"), BandedLoop()
    u = np.random.default_rng(0).standard_normal((SAMPLES["SciPy"], problem.dimension))
    x = problem.to_physical(u)
    rows = [{name: float(values[i]) for name, values in x.items()} for i in range(SAMPLES["OpenSeesPy"])]
    routes = {
        "OpenSeesPy": lambda: [opensees_drift(row) for row in rows],
        "SciPy": lambda: loop.drifts(x),
        "jaxrel": lambda: rel.monte_carlo(problem, SAMPLES["jaxrel"]),
    }
    drifts = STOREYS * HEIGHT / 300 - problem.g(u[: len(rows)])
    for peer in ("OpenSeesPy", "SciPy"):
        np.testing.assert_allclose(routes[peer]()[: len(rows)], drifts, rtol=1e-8)
    first = seconds(routes["jaxrel"])
    each = {name: time / SAMPLES[name] * 1e6 for name, time in median_seconds(routes).items()}
    print(f"\nThe peers' times leave out sampling. jaxrel's first run takes {first:.1f} s.")
    print_table(["route", "microseconds per analysis"], [(name, f"{time:.1f}") for name, time in each.items()])
    targets.at_least("times faster than OpenSeesPy", each["OpenSeesPy"] / each["jaxrel"], 100)
    targets.at_least("times faster than SciPy", each["SciPy"] / each["jaxrel"], 8)

    with jax.enable_x64(True):
        functions = {
            "value": jax.jit(jax.vmap(problem.g)),
            "gradient": jax.jit(jax.vmap(jax.value_and_grad(problem.g))),
        }
        routes = {
            name: lambda f=f: [jax.block_until_ready(f(u[:64])) for _ in range(30)] for name, f in functions.items()
        }
        times = median_seconds(routes, rounds=7)
    targets.at_most("a gradient, in analyses", times["gradient"] / times["value"], 4)

    towers = {storeys: functools.partial(rel.monte_carlo, tower(storeys), 5e4) for storeys in (24, 240)}
    times = median_seconds(towers)
    targets.at_most("time, 240 storeys over 24", times[240] / times[24], 14)

    rows = []
    for name in ("frame-12-storey", "winkler-beam", "seismic-frame", "truss-10-bar"):
        run = functools.partial(rel.monte_carlo, rel.examples.load(name), 2e4)
        first, later = seconds(run), median_seconds({name: run}, 3)[name]
        rows.append((name, f"{later * 50:.1f}", f"{first - later:.1f}"))
    print()
    print_table(["example", "microseconds per analysis", "compile, s"], rows)
    return targets.missed


if __name__ == "__main__":
    raise SystemExit(main())
