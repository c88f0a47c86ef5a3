"""Members as springs on their natural deformations, so that K = C' diag(k) C for frames and trusses alike.

A truss bar has one deformation, its elongation. A frame member has two more, from its end rotations
relative to its chord, t1 and t2: t1 + t2 with stiffness 3EI/L and t1 - t2 with EI/L. With one end released
only the other end's rotation is left, with 3EI/L.
"""

from typing import NamedTuple

import numpy as np

from jaxrel.structures.topology import Topology


class Elements(NamedTuple):
    """Arrays over members. Local end quantities are (along, across, rotation) at the start, then at the end."""

    to_local: np.ndarray  # (members, local, global) from global end displacements
    deformations: np.ndarray  # (members, springs, local)
    springs: np.ndarray  # (members, springs): stiffness per unit of EA (the first spring) or of EI
    fixed_end: np.ndarray  # (members, local, 2): end forces under a unit load along and across, ends held


def build_bars(topology: Topology) -> Elements:
    count, dimension = topology.vectors.shape
    to_local = np.zeros((count, 2, 2 * dimension))
    to_local[:, 0, :dimension] = to_local[:, 1, dimension:] = topology.vectors / topology.lengths[:, None]
    deformations = np.broadcast_to([[-1.0, 1.0]], (count, 1, 2))
    return Elements(to_local, deformations, 1 / topology.lengths[:, None], np.zeros((count, 2, 2)))


def build_beams(topology: Topology, released: np.ndarray) -> Elements:
    """`released` has shape (members, 2): whether the start and the end carry no moment."""
    length = topology.lengths
    cos, sin = (topology.vectors / length[:, None]).T
    zero, one = np.zeros_like(length), np.ones_like(length)
    to_local = np.zeros((len(length), 6, 6))
    to_local[:, :3, :3] = to_local[:, 3:, 3:] = np.array(
        [[cos, sin, zero], [-sin, cos, zero], [zero, zero, one]]
    ).transpose(2, 0, 1)

    elongation = np.stack([-one, zero, zero, one, zero, zero], axis=1)
    start = np.stack([zero, 1 / length, one, zero, -1 / length, zero], axis=1)
    end = np.stack([zero, 1 / length, zero, zero, -1 / length, one], axis=1)
    start_holds, end_holds = (~released).T
    both = start_holds & end_holds
    sway = start_holds[:, None] * start + end_holds[:, None] * end
    deformations = np.stack([elongation, sway, both[:, None] * (start - end)], axis=1)

    moment = np.where(both, length**2 / 12, length**2 / 8)[:, None]
    along = -length[:, None] / 2 * np.array([1, 0, 0, 1, 0, 0])
    across = -length[:, None] / 2 * np.array([0, 1, 0, 0, 1, 0])
    across = across + moment * (end_holds[:, None] * end - start_holds[:, None] * start)
    return Elements(to_local, deformations, np.array([1, 3, 1]) / length[:, None], np.stack([along, across], axis=-1))
