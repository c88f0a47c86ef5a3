"""The elementary mechanisms of a frame: all the ways it can move with hinges at its members' ends, stretching none.

Virtual work in each gives one equation of equilibrium between end moments and loads, free of axial forces. Arrays
over members' ends have shape (2, members, samples). NumPy's arrays hold one sample, and JAX's a block.
"""

import functools
import warnings
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
import scipy  # which loads each of its parts when it is first used

from jaxrel.engine.hardware.precision import is_traced, materialise
from jaxrel.structures import banded
from jaxrel.structures.loads import LoadCases
from jaxrel.structures.topology import Topology

MAX_MEMBERS = 1000  # the set-up is a dense factorisation, which then takes seconds
_COLLINEAR_ANGLE = 1e-9  # members that meet at less than this angle are straight, and carry no load as an arch
_NEARLY_COLLINEAR_ANGLE = 2e-3  # a smaller kink is likelier a rounded coordinate than an arch, and is warned of
_ROUNDING = 1e-12  # of the largest entry: what is smaller is dropped, to keep the equations sparse
_MAX_DENSE_ENTRIES = 2**15  # entries of a matrix: a dense product compiles faster, and a large one runs slower
_SHIFT = 10  # roundings added to the diagonal: more keep a singular matrix solvable, and spoil the last steps


class ElementaryMechanisms:
    """Moments are positive in sagging, as `FrameResponse.moment` is, and do positive work in positive rotations.

    Attributes:
        holds: (2, members): whether an end can carry a moment.
        translations: (nodes, 2, mechanisms).
        work: (mechanisms, cases): of the loads, with the members straight.
        free_moments: (members, cases): at the middle of each member, were it simply supported.
        moments: (2 members, cases): the least end moments that are in equilibrium with each case.
    """

    def __init__(self, topology: Topology, released: np.ndarray, cases: LoadCases) -> None:
        if len(topology.ends) > MAX_MEMBERS:
            raise ValueError(f"collapse_load takes at most {MAX_MEMBERS:,} members, not {len(topology.ends):,}.")
        self.holds, length = ~released.T, topology.lengths[:, None]
        along = topology.vectors / length
        across = along @ [[0, 1], [-1, 0]]
        moves = _find_movements(topology, along, self.holds)
        start, end = moves[topology.ends.T]
        chords = np.einsum("mx,mxk->mk", across / length, (end - start)[:, :2])
        rotations = _drop_noise(np.stack([chords - start[:, 2], end[:, 2] - chords]), 1) * self.holds[..., None]
        rotations = rotations.reshape(2 * len(length), -1)
        order = _find_narrowest_order(rotations.reshape(2, len(length), -1))
        moves, self._rotations = moves[..., order], rotations[:, order]
        self.translations, self.count = moves[:, :2], len(order)

        nodal, spread = cases.nodal.copy(), np.einsum("mac,amx->mxc", cases.distributed, [along, across])
        np.add.at(nodal[:, :2], topology.ends.T, spread * length[..., None] / 2)
        magnitudes = np.einsum("nxk,nxc->kc", abs(moves), abs(nodal))
        self.work = _drop_noise(np.einsum("nxk,nxc->kc", moves, nodal), magnitudes)
        self.free_moments = -_drop_noise(cases.distributed[:, 1], abs(cases.distributed[:, 0])) * length**2 / 8
        self.moments, _, rank, _ = np.linalg.lstsq(self._rotations.T, self.work, rcond=_COLLINEAR_ANGLE)
        self.has_nodal_mechanisms = bool(self._rotations.any())
        if rank < self.count and moves.any():
            raise ValueError("The frame is a mechanism before any hinge forms. Add a support, or remove a release.")
        self._to_ends, self._to_mechanisms = _build_multiplier(self._rotations), _build_multiplier(self._rotations.T)

    def compute_rotations(self, amounts: Any) -> Any:
        """The hinges at the members' ends, for so much of each mechanism."""
        return self._to_ends(amounts).reshape(2, -1, amounts.shape[-1])

    def compute_internal_work(self, moments: Any) -> Any:
        """Of these end moments, in each mechanism."""
        return self._to_mechanisms(moments.reshape(-1, moments.shape[-1]))

    def build_solver(self, first: Any, last: Any, coupling: Any) -> Callable[[Any], Any]:
        """The inverse of `internal_work(F rotations(.))`, where each member has F = [[first, coupling], [., last]]."""
        if not self.has_nodal_mechanisms:
            return lambda work: work
        if is_traced(first):
            factor = self._build_band(first.dtype).factorise(jnp.concatenate([first, last, coupling]))
            return functools.partial(banded.substitute, *factor)
        start, end = np.split(self._rotations, 2)
        matrix = self._to_mechanisms(np.vstack([first * start + coupling * end, coupling * start + last * end]))
        roots = np.sqrt(matrix.diagonal())[:, None]
        matrix = matrix / roots / roots.T + _SHIFT * np.finfo(float).eps * np.eye(self.count)
        factors = scipy.linalg.lapack.dgetrf(matrix)[:2]
        return lambda work: scipy.linalg.lapack.dgetrs(*factors, work / roots)[0] / roots

    def _build_band(self, dtype: Any) -> banded.Band:
        ends = self._rotations.reshape(2, -1, self.count)
        moved = ends.any(axis=0)
        # For each member, the few mechanisms that turn it.
        row_indices = np.argsort(~moved, axis=1, kind="stable")[:, : moved.sum(axis=1).max()]
        start, end = np.take_along_axis(ends, row_indices[None], axis=2)[..., None]
        mixed = start * end.mT
        values = np.stack([start * start.mT, end * end.mT, mixed + mixed.mT])
        values = values * (1 + _SHIFT * float(np.finfo(dtype).eps) * np.eye(row_indices.shape[1]))
        sources = np.arange(3 * len(row_indices)).reshape(3, -1, 1, 1)
        return banded.Band(self.count, row_indices[:, :, None], row_indices[:, None], sources, values)


def _build_multiplier(matrix: np.ndarray) -> Callable[[Any], Any]:
    if matrix.size <= _MAX_DENSE_ENTRIES:

        def multiply_dense(block: Any) -> Any:
            if not is_traced(block):
                return matrix @ block
            return materialise(jnp.matmul(matrix.astype(block.dtype), materialise(block), precision="highest"))

        return multiply_dense
    rows, columns = np.nonzero(matrix)
    on_host, on_device = (
        scipy.sparse.csr_array(matrix),
        banded.SparseMap(len(matrix), rows, columns, matrix[rows, columns]),
    )
    return lambda block: on_device(block) if is_traced(block) else on_host @ block


def _drop_noise(values: np.ndarray, magnitudes: Any) -> np.ndarray:
    return np.where(abs(values) > _ROUNDING * magnitudes, values, 0)


def _find_movements(topology: Topology, along: np.ndarray, holds: np.ndarray) -> np.ndarray:
    """Shape (nodes, 3, mechanisms): each sway, and the rotation of each joint. If there is none, one of no movement."""
    nodes, members = len(topology.nodes), np.arange(len(along))
    stretch = np.zeros((len(along), nodes, 2))
    stretch[members, topology.ends[:, 0]], stretch[members, topology.ends[:, 1]] = -along, along
    free = np.argwhere(~topology.held[:, :2])
    triangle, pivots = scipy.linalg.qr(stretch[:, free[:, 0], free[:, 1]], mode="r", pivoting=True)
    rank = int((abs(triangle.diagonal()) > _COLLINEAR_ANGLE).sum())
    if rank and abs(triangle[rank - 1, rank - 1]) < _NEARLY_COLLINEAR_ANGLE:
        warnings.warn(
            f"Node {list(topology.nodes)[free[pivots[rank - 1], 0]]!r} is held only because members are very slightly "
            "out of line. Being rigid, they carry any load as an arch, so the collapse load may be far too high. "
            "If they are meant to be straight, compute their nodes' coordinates without rounding.",
            stacklevel=2,
        )
    following = -scipy.linalg.solve_triangular(triangle[:rank, :rank], triangle[:rank, rank:])
    sways = np.vstack([_drop_noise(following, 1), np.eye(len(free) - rank)]) * np.median(topology.lengths)
    joints = np.setdiff1d(topology.ends.T[holds], np.flatnonzero(topology.held[:, 2]))
    moves = np.zeros((nodes, 3, max(sways.shape[1] + len(joints), 1)))
    moves[free[pivots, 0], free[pivots, 1], : sways.shape[1]] = sways
    moves[joints, 2, sways.shape[1] + np.arange(len(joints))] = 1
    return moves


def _find_narrowest_order(rotations: np.ndarray) -> np.ndarray:
    """Of the mechanisms, for a narrow band: two are linked if they turn the same member."""
    turns = scipy.sparse.csr_array(rotations.any(axis=0).astype(float))
    links = scipy.sparse.csr_array(turns.T @ turns)
    middles = turns.T @ np.arange(turns.shape[0]) / np.maximum(turns.sum(axis=0), 1)

    def compute_bandwidth(order: np.ndarray) -> int:
        rows, columns = np.argsort(order)[np.array(links.nonzero())]
        return int(abs(rows - columns).max(initial=0))

    return min(
        [np.argsort(middles), scipy.sparse.csgraph.reverse_cuthill_mckee(links, symmetric_mode=True)],
        key=compute_bandwidth,
    )
