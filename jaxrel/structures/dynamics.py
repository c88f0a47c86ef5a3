"""Modes of a linear frame with lumped masses, and its response to ground motion."""

import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxrel.engine.hardware.precision import get_namespace, is_traced
from jaxrel.engine.routes import evaluate_continuous
from jaxrel.engine.tracing.collector import rehearsals
from jaxrel.engine.tracing.isolation import is_trial_call
from jaxrel.io.ground_motions import GroundMotion, units
from jaxrel.structures import oscillators
from jaxrel.structures.adjusted_response import BeamColumnResponse
from jaxrel.structures.eigen import compute_eigenpairs
from jaxrel.structures.linear import LinearModel
from jaxrel.structures.mesh import Mesh, build_zero_axial
from jaxrel.structures.response import FrameResponse, mask_nonpositive, publish_result
from jaxrel.structures.topology import Name, check_mapping, stack_scalars


def find_modes(model: LinearModel | Mesh, rigidities: Any, masses: Mapping[Any, Any]) -> "Modes":
    check_mapping(masses, "masses", "{'B': 12.5}")
    locations, values = [], []
    for node, mass in masses.items():
        for direction, value in (mass if isinstance(mass, Mapping) else {"x": mass}).items():
            equation = int(model.equation[model.topology.locate(node, direction, "masses")])
            is_zero = isinstance(value, int | float) and value == 0
            if equation < model.size and not is_zero:  # a mass on a support moves with the ground
                locations.append((equation, direction))
                values.append(value)
    if not locations:
        raise ValueError("masses must put a mass on at least one node that is free to move.")
    solve = functools.partial(_solve_eigenproblem, model, tuple(locations))
    modes = evaluate_continuous(solve, rigidities, mask_nonpositive(stack_scalars("masses", values)))
    return Modes(model, rigidities, *modes)


@functools.partial(jax.jit, static_argnums=(0, 1))
def _solve_eigenproblem(
    model: LinearModel | Mesh, locations: tuple[tuple[int, str], ...], rigidities: Any, masses: jax.Array
) -> tuple[jax.Array, jax.Array, dict[str, jax.Array]]:
    """The flexibility form: it condenses the massless directions exactly, and is most accurate in the lowest modes."""
    equations, directions = (np.array(each) for each in zip(*locations, strict=True))
    unit_forces = (equations[:, None] == np.arange(model.size)).astype(masses.dtype)
    roots = jnp.sqrt(masses)
    deflections = roots[:, None] * jax.vmap(model.build_solver(rigidities))(unit_forces)
    values, vectors = compute_eigenpairs(deflections[:, equations] * roots)
    # Modes too stiff for the precision respond statically, whatever frequency they are given.
    least = values[0] * jnp.finfo(values.dtype).eps
    values = jnp.where(values < least, least, values)
    shapes = jnp.matmul(vectors.T, deflections, precision="highest") / values[:, None]
    axes = {"x", "y"} & set(directions.tolist())
    return values**-0.5, shapes, {axis: ((directions == axis) * roots * vectors.T).sum(-1) for axis in axes}


def resolve_scale(motion: Any, scale: Any, length_unit: str | None) -> Any:
    """The factor from the accelerations of `motion` to the structure's units, checked against `motion.unit`."""
    if not isinstance(motion, GroundMotion):
        raise TypeError(f"shake needs a GroundMotion, from read_record or GroundMotion(values, dt), not {motion!r}.")
    if scale is None and length_unit is None:
        raise TypeError("shake needs the structure's length_unit, such as 'm', or a scale that converts to its units.")
    scale = stack_scalars("scale", [1 if scale is None else scale])[0]
    factor = 1.0 if length_unit is None else units.compute_conversion(motion.unit, length_unit)
    if motion.unit is not None and is_traced(scale):
        rehearsals.record("shake")
    elif motion.unit is not None and not is_trial_call():
        units.check_scale(motion.unit, float(scale), is_converted=length_unit is not None)
    return scale * factor


def compute_rayleigh_factors(frequencies: Any, damping: Any, damped_modes: tuple[int, int]) -> tuple[Any, Any]:
    """a and b of C = a M + b K, which has the ratio `damping` in two modes, counted from 1."""
    count = len(frequencies)
    chosen = (1, 1) if count == 1 and tuple(damped_modes) == (1, 2) else tuple(damped_modes)
    if len(chosen) != 2 or not all(mode in range(1, count + 1) for mode in chosen):
        raise ValueError(f"damped_modes must be two of the modes 1 to {count}, not {damped_modes!r}.")
    if get_namespace(damping) is np and damping >= 1:
        raise ValueError(f"damping is a ratio, such as 0.05 for 5 %, and cannot be {damping:g}.")
    damping = get_namespace(damping).where((damping >= 0) & (damping < 1), damping, np.nan)
    first, second = (frequencies[mode - 1] for mode in chosen)
    return 2 * damping * first * second / (first + second), 2 * damping / (first + second)


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Modes:
    """The modes of one sample, the longest period first: one for each direction that has a mass."""

    _model: LinearModel | Mesh
    _rigidities: Any
    _frequencies: Any
    _shapes: Any
    _participation: dict[str, Any]

    @property
    def periods(self) -> Any:
        """The natural periods, the longest first."""
        return 2 * np.pi / self._frequencies

    def shape(self, node: Name, direction: str) -> Any:
        """One displacement in each mode. The modes have unit modal mass, and arbitrary signs."""
        return self._evaluate_by_mode(lambda response: response.displacement(node, direction))

    def shake(
        self,
        motion: GroundMotion,
        *,
        length_unit: str | None = None,
        scale: Any = None,
        damping: Any,
        damped_modes: tuple[int, int] = (1, 2),
        direction: str = "x",
    ) -> "TimeHistory":
        """The response from rest, exact for accelerations that vary linearly between the record's points.

        Args:
            motion: The ground acceleration.
            length_unit: The frame's: "m", "cm", "mm", "in" or "ft". The motion is converted from its own `unit`.
            scale: Multiplies the motion. Without `length_unit` it must also convert it: 9.80665 for a record in g and
                a frame in metres. One that evidently converts from another unit than `motion.unit` is refused.
            damping: The ratio of critical damping (0.05 is 5 %) that Rayleigh damping gives in `damped_modes`.
            damped_modes: Two modes, counted from 1.
            direction: "x" or "y".
        """
        scale = resolve_scale(motion, scale, length_unit)
        if direction not in self._participation:
            raise ValueError(f"The frame has no mass in {direction}, so ground motion in that direction does nothing.")
        damping = stack_scalars("damping", [damping])[0]
        of_mass, of_stiffness = compute_rayleigh_factors(self._frequencies, damping, damped_modes)
        ratios = (of_mass / self._frequencies + of_stiffness * self._frequencies) / 2
        history = TimeHistory(self, motion, ratios, -scale * self._participation[direction], direction)
        return publish_result(history, ratios, history._excitation, motion.accelerations)

    def _evaluate_by_mode(self, quantity: Callable[[FrameResponse], Any]) -> Any:
        """A quantity that is linear in the displacements, with the modes on the first axis."""
        no_loads = np.zeros(len(self._model.cases.names))

        def evaluate_shape(shape: Any) -> Any:
            parts = self._model, shape, self._rigidities, no_loads
            if isinstance(self._model, Mesh):
                return quantity(BeamColumnResponse(*parts, build_zero_axial(self._rigidities)))
            return quantity(FrameResponse(*parts))

        if get_namespace(self._shapes) is np:
            return np.array([evaluate_shape(shape) for shape in self._shapes])
        return jax.vmap(evaluate_shape)(self._shapes)

    def __repr__(self) -> str:
        return f"Modes(periods={self.periods})"


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class TimeHistory:
    """The response to ground motion alone, relative to the ground. Peaks are absolute, over continuous time.

    Each call integrates the record once. Only `displacement` keeps the steps.
    """

    _modes: Modes
    motion: GroundMotion
    _damping: Any
    _excitation: Any
    direction: str

    @property
    def nodes(self) -> tuple[Name, ...]:
        """The frame's nodes."""
        return tuple(self._modes._model.topology.nodes)

    def displacement(self, node: Name, direction: str = "x") -> Any:
        """The displacement at each point of the record."""
        return self._integrate(oscillators.compute_history, self._modes.shape(node, direction))[:, 0]

    def peak_displacement(self, node: Name, direction: str = "x", *, relative_to: Name | None = None) -> Any:
        """With `relative_to`, the peak drift between two nodes."""
        shape = self._modes.shape(node, direction)
        if relative_to is not None:
            shape = shape - self._modes.shape(relative_to, direction)
        return self._integrate(oscillators.compute_peaks, shape)[0]

    def peak_moment(self, member: Name) -> Any:
        """At either end of a member, or an array over a group's members."""
        ends = [self._modes._evaluate_by_mode(lambda response, at=at: response.moment(member, at)) for at in (0, 1)]  # type: ignore[misc]
        both = get_namespace(ends).stack(ends, axis=-1)
        return self._integrate(oscillators.compute_peaks, both).reshape(both.shape[1:]).max(-1)

    def _integrate(self, integrator: Callable[..., Any], modal_values: Any) -> Any:
        weights = modal_values.reshape(len(modal_values), -1) * self._excitation[:, None]
        arrays = self.motion.accelerations, self.motion.dt, self._modes._frequencies, self._damping, weights
        return evaluate_continuous(integrator, *arrays)
