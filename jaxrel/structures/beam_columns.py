"""A straight member under an axial force, by the exact solution of EI w'''' - N w'' = q. For NumPy and JAX alike.

As in `elements`, it bends by t1 + t2 (`sway`) and t1 - t2 (`bow`), from its end rotations relative to its chord.
Everything follows from one function of z = -N L^2 / 4 EI, which is u^2 in compression.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import Polynomial

from jaxrel.engine.hardware.precision import get_namespace

CLAMPED_BUCKLING = np.pi**2  # the z at which a member buckles between ends that are held
ENTRY_INDICES = np.array([[0, 1, 2, 3], [1, 4, 5, 6], [2, 5, 7, 8], [3, 6, 8, 9]])  # see `compute_stiffness_entries`
_HIGH_TENSION = -400.0  # the z below which coth is 1 to the last digit


class Members(NamedTuple):
    """Arrays over members. `along` and `across` are the line loads."""

    cos: Any
    sin: Any
    length: Any
    EA: Any
    EI: Any
    along: Any
    across: Any


class Axial(NamedTuple):
    """The tension at midspan that acts on the deflections, and its rise per unit of length."""

    force: Any
    rise: Any


def _build_lambert_fraction(depth: int) -> tuple[list[float], list[float]]:
    """1 / (3 - z / (5 - z / (7 - ...))) as two polynomials, the highest power first."""
    above, below = Polynomial([0.0]), Polynomial([1.0])
    for odd in range(2 * depth + 1, 1, -2):
        above, below = below, odd * below - Polynomial([0, 1]) * above
    return (above.coef[::-1] / below.coef[0]).tolist(), (below.coef[::-1] / below.coef[0]).tolist()


_FRACTION = _build_lambert_fraction(14)  # exact in float64 down to _TAUT / 16


def compute_flexibility(z: Any) -> Any:
    """f = (1 - u cot u) / u^2, for z below `CLAMPED_BUCKLING`.

    That formula cancels near z = 0, and overflows in tension. Lambert's continued fraction at a quarter of u, and
    then the double-angle formula twice, do neither.
    """
    xp = get_namespace(z)
    is_taut = z < _HIGH_TENSION
    small = xp.where(is_taut, 0, z) / 16
    f = _evaluate_horner(_FRACTION[0], small) / _evaluate_horner(_FRACTION[1], small)
    for each in (small, 4 * small):
        f = (f + 1 / (1 - each * f)) / 4
    inverse = 1 / xp.sqrt(xp.where(is_taut, -z, 1))
    return xp.where(is_taut, inverse * (1 - inverse), f)


def _evaluate_horner(coefficients: list[float], x: Any) -> Any:
    value = coefficients[0]
    for coefficient in coefficients[1:]:
        value = value * x + coefficient
    return value


def compute_compression(members: Members, force: Any) -> Any:
    """z."""
    return -force * members.length**2 / (4 * members.EI)


class Bending(NamedTuple):
    """The energy is (sway t^2 + bow b^2 + chord c^2) / 2 + (tilt c + skew t - load) b, with c the chord's rotation.

    `tilt` and `skew` are the first-order effect of an axial force that varies along the member.
    """

    sway: Any
    bow: Any
    chord: Any
    tilt: Any
    skew: Any
    load: Any


def compute_bending(members: Members, axial: Axial, f: Any = None) -> Bending:
    """`f` is the members' `compute_flexibility`, if that is at hand."""
    z, stiffness = compute_compression(members, axial.force), members.EI / members.length
    f = compute_flexibility(z) if f is None else f
    area = members.length**2 * f / 4  # between the member and its chord, for a unit of bow
    tilt = -axial.rise * area
    return Bending(
        stiffness / f, stiffness * (1 - z * f), axial.force * members.length, tilt, tilt / 5, members.across * area
    )


def compute_stiffness_entries(members: Members, k: Bending) -> Any:
    """The distinct entries of the stiffness on: the end's movement from the start in x and y, and the two rotations."""
    cos, sin, length = members[:3]
    along, across = members.EA / length, (4 * k.sway + k.chord) / length**2
    first, second = ((-2 * k.sway + sign * (k.tilt - 2 * k.skew)) / length for sign in (1, -1))
    rows = [along * cos**2 + across * sin**2, (along - across) * cos * sin, -sin * first, -sin * second]
    rows += [along * sin**2 + across * cos**2, cos * first, cos * second]
    rows += [k.sway + k.bow + 2 * k.skew, k.sway - k.bow, k.sway + k.bow - 2 * k.skew]
    return get_namespace(rows).stack(rows)


class Strains(NamedTuple):
    elongation: Any
    chord: Any
    sway: Any
    bow: Any


def compute_strains(members: Members, coordinates: Any) -> Strains:
    x, y, first, second = coordinates
    chord = (members.cos * y - members.sin * x) / members.length
    return Strains(members.cos * x + members.sin * y, chord, first + second - 2 * chord, first - second)


def compute_tension(members: Members, strain: Strains) -> Any:
    return members.EA / members.length * strain.elongation


def compute_quadratic_form(members: Members, k: Bending, strain: Strains) -> Any:
    direct = k.sway * strain.sway**2 + k.bow * strain.bow**2 + k.chord * strain.chord**2
    coupled = 2 * (k.tilt * strain.chord + k.skew * strain.sway) * strain.bow
    return compute_tension(members, strain) * strain.elongation + direct + coupled


def compute_end_forces(members: Members, axial: Axial, strain: Strains) -> list[Any]:
    """What the nodes exert, in the undeformed axes: along, across and the moment at the start, then at the end."""
    k, pull = compute_bending(members, axial), compute_tension(members, strain)
    of_sway = k.sway * strain.sway + k.skew * strain.bow
    of_bow = k.bow * strain.bow + k.tilt * strain.chord + k.skew * strain.sway - k.load
    shear = (k.chord * strain.chord + k.tilt * strain.bow - 2 * of_sway) / members.length
    along, across = members.along * members.length / 2, members.across * members.length / 2
    return [-pull - along, -shear - across, of_sway + of_bow, pull - along, shear - across, of_sway - of_bow]


class MomentCurve(NamedTuple):
    """M = mean + bulge (cos uy - cos u) / (u sin u) + skew sin uy / sin u, with y from -1 at the start to 1."""

    z: Any
    mean: Any
    bulge: Any
    skew: Any
    length: Any

    @classmethod
    def from_state(cls, members: Members, axial: Axial, strain: Strains) -> "MomentCurve":
        forces, z = compute_end_forces(members, axial, strain), compute_compression(members, axial.force)
        across = members.across + axial.rise * strain.chord
        bulge = (axial.force * strain.bow - across * members.length) * members.length / 4
        return cls(z, (forces[5] - forces[2]) / 2, bulge, (forces[5] + forces[2]) / 2, members.length)

    def moment(self, at: Any) -> Any:
        even, odd = self._compute_shapes(at)
        return self.mean + self.bulge * even + self.skew * odd

    def compute_slope(self, at: Any) -> Any:
        even, odd = self._compute_shapes(at)
        return 2 * (self.skew * (1 + self.z * (even - compute_flexibility(self.z))) - self.bulge * odd) / self.length

    def find_max_moment(self) -> Any:
        """At an end, or where tan uy = u skew / bulge."""
        xp = get_namespace(self)
        u = xp.sqrt(xp.maximum(abs(self.z), 1e-12))
        above, below = u * self.skew, xp.where(self.bulge == 0, 1e-12 * self.skew + (self.skew == 0), self.bulge)
        has_turn = abs(above) < abs(below)
        in_tension = xp.arctanh(xp.where(has_turn, above, 0) / xp.where(has_turn, below, 1))
        angle = xp.where(self.z > 0, xp.arctan2(above, below), in_tension)
        turns = [xp.clip(((angle + shift) / u + 1) / 2, 0, 1) for shift in (-np.pi, 0, np.pi)]
        at_ends = abs(self.mean) + abs(self.skew)
        return xp.maximum(at_ends, abs(self.moment(xp.stack(turns))).max(axis=0))

    def _compute_shapes(self, at: Any) -> tuple[Any, Any]:
        """The two quotients, written with u cot u of the parts before and after `at`."""
        parts = ((1 - at, self.z * at**2), (at, self.z * (1 - at) ** 2))
        before, after = (rest * (1 - z * compute_flexibility(z)) for rest, z in parts)
        return 2 * at * (1 - at) / (before + after), (after - before) / (before + after)
