"""The rigid-plastic collapse of a frame: its plastic moments, its load factor and its mechanism."""

import dataclasses
import functools
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import lax

from jaxrel.engine.hardware.precision import as_float, cast, get_namespace, is_traced
from jaxrel.engine.kernels.blocked import wrap_block_kernel, wrap_single_sample
from jaxrel.structures.limit_analysis import Solution, maximise_load
from jaxrel.structures.linear import LinearModel
from jaxrel.structures.mechanisms import ElementaryMechanisms
from jaxrel.structures.response import mask_nonpositive, publish_result
from jaxrel.structures.topology import Name, convert_labelled_series, stack_scalars

_SECTION_INDICES = {1: [0, 0, 0], 2: [0, 0, 1], 3: [0, 1, 2]}  # by value count: for the start, the span and the end
_MIN_HINGE_ROTATION = 1e-4  # of the largest rotation: a smaller one is not listed
_REMEDIES = {  # for the arguments of `solve` that a rigid-plastic analysis has no use for
    "offsets": "Give an out-of-plumb frame its equivalent horizontal loads: the lean times each floor's weight.",
    "springs": "Elastic supports do not change a rigid-plastic collapse load. Build the frame with them held.",
    "second_order": "Equilibrium is in the shape as built. Check stability with buckling_load, or with solve.",
    **dict.fromkeys("EAI", "Members are rigid until they yield, so leave out E, A and I."),
}


def reject_elastic_arguments(given: Mapping[str, Any]) -> None:
    for name in given:
        raise TypeError(f"Plastic collapse takes Mp and loads, not {name}. {_REMEDIES.get(name, '')}".rstrip())


class Hinge(NamedTuple):
    """`at` is a fraction of the member's length. `rotation` has the sign of the moment there, and is 1 at most."""

    member: Name
    at: float
    rotation: float


class PlasticModel:
    """The data of a collapse analysis that all samples share."""

    def __init__(self, model: LinearModel, released: np.ndarray) -> None:
        self._model, self.topology, self.cases = model, model.topology, model.cases
        self.cases.factors(None)  # raises for a frame without loads
        self.elementary = ElementaryMechanisms(self.topology, released, self.cases)
        self._is_loaded = self.elementary.free_moments.any(axis=1)
        if not self._is_loaded.any() and not self.elementary.work.any():
            raise ValueError(
                "These loads bend no member: axial forces alone carry them, so no plastic mechanism can form. "
                "Check the members' axial strength, and buckling_load."
            )
        self._compiled = jax.jit(self._analyse)

    def collapse_load(self, Mp: Any, loads: Mapping[Any, Any] | None) -> Any:
        strengths, factors = self._read_plastic_moments(Mp), self.cases.factors(loads)
        if is_traced(strengths, factors):
            return self._compiled(*cast((strengths, factors), float))[0]
        return publish_result(self._find_mechanism(strengths, factors)).load_factor

    def mechanism(self, Mp: Any, loads: Mapping[Any, Any] | None) -> "Mechanism":
        strengths, factors = self._read_plastic_moments(Mp), self.cases.factors(loads)
        if is_traced(strengths, factors):
            raise TypeError("collapse_mechanism needs plain numbers. Inside a limit state, call collapse_load.")
        return self._find_mechanism(strengths, factors)

    def _read_plastic_moments(self, Mp: Any) -> Any:
        """Shape (3, members): at the start, in the span and at the end."""
        topology, Mp = self.topology, convert_labelled_series(Mp, self.topology.groups | self.topology.members)
        if not isinstance(Mp, Mapping):
            Mp = as_float(Mp)
            if Mp.shape != topology.group_of.shape:
                Mp = topology.expand_by_group("Mp", Mp)[topology.group_of.astype(np.int32)]
            return get_namespace(Mp).stack([mask_nonpositive(Mp)] * 3)
        values: list[Any] = []
        source = np.full((3, len(topology.ends)), -1, np.int32)
        for name in sorted(Mp, key=lambda name: name in topology.members):  # a member overrides its group
            members, given = np.atleast_1d(topology.select(name, "Mp")), as_float(Mp[name])
            # Several values for a group could mean its members or their ends.
            if given.shape not in (((), (2,), (3,)) if len(members) == 1 else ((),)):
                raise ValueError(
                    f"Mp of {name!r} has shape {given.shape}. A group takes one number. A member, which may be named "
                    "beside its group, takes one number, (start, end) or (start, span, end)."
                )
            source[:, members] = len(values) + np.array(_SECTION_INDICES[given.size])[:, None]
            values += list(given.reshape(-1))
        for member, (start, span, end), is_loaded in zip(topology.members, source.T, self._is_loaded, strict=True):
            if start < 0:
                raise ValueError(f"Mp has no value for member {member!r}, or for its group.")
            if is_loaded and start == span != end:
                raise ValueError(f"Member {member!r} is loaded along its span, so Mp must be (start, span, end).")
            if not is_loaded and start != span:
                raise ValueError(
                    f"Member {member!r} has no load across its span, so no hinge forms there: give Mp as (start, end)."
                )
        return mask_nonpositive(stack_scalars("Mp", values))[source]

    def _analyse(self, strengths: Any, factors: Any) -> tuple[Any, Solution, Any]:
        xp, frame = get_namespace(strengths, factors), self.elementary
        work, free, balanced = (
            (each.astype(factors.dtype) * factors).sum(-1) for each in (frame.work, frame.free_moments, frame.moments)
        )
        sign = xp.where(free < 0, -1, 1).astype(free.dtype)
        lower, span, free = strengths[::2], strengths[1], sign * free
        upper = xp.where(self._is_loaded, xp.minimum(lower, span), lower)
        # A pin's own value means nothing, nor does that of a span with no load.
        upper, lower = (xp.where(frame.holds, each, span) for each in (upper, lower))
        span = xp.where(self._is_loaded, span, upper.max(axis=0))

        # In units of the loads' moments, and of the strength of the sections that carry those.
        demands = abs(xp.concatenate([balanced, free]))
        load = demands.max()
        demands = demands / xp.where(load > 0, load, np.nan)
        strength = demands.sum() / (demands / xp.concatenate([lower.ravel(), span])).sum()
        limits = (upper / strength, lower / strength, span / strength, free / load, sign, work / load)
        solve = functools.partial(maximise_load, frame)
        found = wrap_single_sample(solve)(*limits) if xp is np else wrap_block_kernel(solve)(*lax.stop_gradient(limits))
        factor = found.factor * strength / load
        if xp is not np:  # to first order the mechanism stays the same, so its work equation gives the derivatives
            at, ends, hinges = found.positions, found.end_hinges, found.span_hinges
            absorbed = (abs(ends) * xp.where(ends > 0, upper, lower)).sum() + (hinges * span).sum()
            ratio = absorbed / ((found.amounts * work).sum() + (4 * hinges * at * (1 - at) * free).sum())
            factor = lax.stop_gradient(factor) * (ratio / lax.stop_gradient(ratio))
        return xp.where(load == 0, np.inf, factor) + 0 * strengths.max(axis=0).sum(), found, sign

    def _find_mechanism(self, strengths: np.ndarray, factors: np.ndarray) -> "Mechanism":
        with np.errstate(all="ignore"):
            factor, found, sign = self._analyse(strengths, factors)
        if not np.isfinite(factor):
            return Mechanism(factor[()], (), self._model, factors, np.zeros_like(self.topology.coordinates))
        rotations = sign * np.array([found.end_hinges[0], found.span_hinges, found.end_hinges[1]])
        largest, names = abs(rotations).max(), list(self.topology.members)
        hinges = tuple(
            Hinge(names[i], (0.0, float(found.positions[i]), 1.0)[section], float(rotations[section, i] / largest))
            for i, section in np.argwhere(abs(rotations.T) > _MIN_HINGE_ROTATION * largest)
        )
        displacements = self.elementary.translations @ found.amounts / largest
        return Mechanism(factor[()], hinges, self._model, factors, displacements)


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Mechanism:
    """How a frame collapses. Where several mechanisms give the same load, it is a mixture of them.

    Attributes:
        load_factor: The multiple of the loads at collapse.
        hinges: Each with its `member`, the fraction `at` of that member's length, and its `rotation`. The largest
            rotation is 1 or -1, and each has the sign of its moment.
    """

    load_factor: float
    hinges: tuple[Hinge, ...]
    model: LinearModel
    factors: np.ndarray
    displacements: np.ndarray  # (nodes, 2), for those rotations

    def __repr__(self) -> str:
        rows = [f"  {each.member!r} at {each.at:.4g}: rotation {each.rotation:+.4g}" for each in self.hinges]
        return "\n".join([f"Collapse at {self.load_factor:.7g} times the loads, with {len(rows)} hinges", *rows])
