"""Random frames, and their collapse by SciPy's HiGHS from nodal equilibrium, for the tests and the benchmark."""

import numpy as np
from scipy import optimize, sparse


def draw_frame(rng, spread_loads):
    """`Frame`'s arguments: a grid that may lean, with some pins, braces and rollers. Each member is its own group."""
    bays, storeys, lean = rng.integers(1, 4), rng.integers(1, 5), rng.choice([0, 0.6])
    nodes = {
        (i, j): (5 * i + lean * rng.uniform(-1, 1), 3 * j + lean * rng.uniform(-1, 1))
        for i in range(bays + 1)
        for j in range(storeys + 1)
    }
    members = {f"c{i}{j}": ((i, j - 1), (i, j)) for i, j in nodes if j}
    beams = {f"b{i}{j}": ((i - 1, j), (i, j))[:: rng.choice([1, -1])] for i, j in nodes if i and j}
    releases = {name: str(rng.choice(["start", "end", "both"])) for name in beams if rng.random() < 0.2}
    if storeys > 1 and rng.random() < 0.3:
        members["brace"], releases["brace"] = ((0, 0), (1, 1)), "both"
    supports = {(i, 0): str(rng.choice(["fixed", "pinned", "y rz"])) if i else "fixed" for i in range(bays + 1)}
    loads = {
        "nodal": {node: dict(zip(["fx", "fy", "mz"], rng.normal(size=3), strict=True)) for node in nodes if node[1]}
    }
    if spread_loads:
        loads["spread"] = {name: {"wy": -rng.uniform(0, 2)} for name in beams} | {"c01": {"wx": rng.normal()}}
    return {"nodes": nodes, "members": members | beams, "supports": supports, "loads": loads, "releases": releases}


class Program:
    """The unknowns are each member's axial force and sagging end moments, and last the load factor."""

    def __init__(self, nodes, members, supports, loads, releases=None):
        row = {node: 3 * index for index, node in enumerate(nodes)}
        matrix, self.loads = np.zeros((3 * len(nodes), 3 * len(members))), np.zeros((3 * len(nodes), len(loads)))
        self.free_moments, self.holds = np.zeros((len(members), len(loads))), np.ones((len(members), 2))
        for index, (name, (start, end, *_)) in enumerate(members.items()):
            vector = np.subtract(nodes[end], nodes[start])
            L = np.hypot(*vector)
            (c, s), rows = vector / L, np.r_[row[start] : row[start] + 3, row[end] : row[end] + 3]
            matrix[rows, 3 * index] = -c, -s, 0, c, s, 0
            matrix[rows, 3 * index + 1] = s / L, -c / L, -1, -s / L, c / L, 0
            matrix[rows, 3 * index + 2] = -s / L, c / L, 0, s / L, -c / L, 1
            self.holds[index] = [(releases or {}).get(name) not in (side, "both") for side in ("start", "end")]
            for case, pattern in enumerate(loads.values()):
                wx, wy = (pattern.get(name, {}).get(key, 0) for key in ("wx", "wy"))
                self.loads[rows, case] += np.array([wx, wy, 0] * 2) * L / 2
                self.free_moments[index, case] = (wx * s - wy * c) * L**2 / 8
        for case, pattern in enumerate(loads.values()):
            for node in pattern.keys() & row.keys():
                self.loads[row[node] : row[node] + 3, case] += [pattern[node].get(key, 0) for key in ("fx", "fy", "mz")]
        held = {node: {"fixed": "x y rz", "pinned": "x y"}.get(kind, kind).split() for node, kind in supports.items()}
        free = [direction not in held.get(node, ()) for node in nodes for direction in ("x", "y", "rz")]
        self.matrix, self.loads = sparse.csc_array(matrix[free]), self.loads[free]

    def collapse_load(self, Mp, factors, rounds=25):
        """Each loaded span is checked at its middle, and then wherever its moment is found to exceed Mp.

        The rounds are limited: spans that do not collapse may go on changing after the load has settled.
        """
        limits = np.r_[np.c_[np.full(len(Mp), np.inf), Mp[:, None] * self.holds].ravel(), np.inf]
        equilibrium = sparse.hstack([self.matrix, -(self.loads @ factors)[:, None]])
        free, cost = self.free_moments @ factors, -np.eye(len(limits))[-1]
        loaded = np.flatnonzero(free)
        members, places = loaded, np.full(len(loaded), 0.5)
        for _ in range(rounds):
            checks, rows = np.zeros((len(members), len(limits))), np.arange(len(members))
            checks[rows, 3 * members + 1], checks[rows, 3 * members + 2] = 1 - places, places
            checks[:, -1] = 4 * places * (1 - places) * free[members]
            checks *= (np.sign(free[members]) / Mp[members])[:, None]
            x = optimize.linprog(
                cost, checks, np.ones(len(members)), equilibrium, np.zeros(equilibrium.shape[0]),
                np.c_[-limits, limits], options={"primal_feasibility_tolerance": 1e-9},
            ).x  # fmt: skip
            a, b, q = x[3 * loaded + 1], x[3 * loaded + 2], x[-1] * free[loaded]
            peak = np.clip(0.5 + (b - a) / (8 * q), 0, 1)
            exceeds = abs(a * (1 - peak) + b * peak + 4 * q * peak * (1 - peak)) > Mp[loaded] * (1 + 1e-8)
            if not exceeds.any():
                break
            members, places = np.r_[members, loaded[exceeds]], np.r_[places, peak[exceeds]]
        return x[-1]
