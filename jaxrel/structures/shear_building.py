"""Rigid floors joined by storeys that yield, shaken at the ground."""

import dataclasses
import functools
import math
import numbers
import warnings
from typing import Any, NamedTuple

import numpy as np

from jaxrel.engine.hardware.precision import as_float, get_namespace, is_traced
from jaxrel.engine.messages import format_names
from jaxrel.engine.routes import evaluate_continuous
from jaxrel.engine.tracing.collector import rehearsals
from jaxrel.io.ground_motions import GroundMotion
from jaxrel.structures import hysteresis as stepping
from jaxrel.structures.dynamics import compute_rayleigh_factors, resolve_scale
from jaxrel.structures.eigen import compute_eigenpairs
from jaxrel.structures.response import mask_nonpositive, publish_result
from jaxrel.structures.topology import stack_scalars


class Settings(NamedTuple):
    # Steps in the longest and the shortest period below which `shake` warns. More are more accurate, and slower.
    advised_steps: tuple[float, float] = (50, 16)
    min_steps: float = 10  # in the longest period: with fewer, the result is undefined rather than rough
    max_stability_ratio: float = 0.9  # of the stability limit, near which the highest mode rings
    max_storeys: int = 500
    max_substeps: int = 1000


SETTINGS = Settings()
_KINDS = ("bilinear", "bouc-wen", "elastic")


class ShearBuilding:
    """A building with one horizontal displacement for each floor, whose storeys yield.

    A storey with drift d carries k (hardening d + (1 - hardening) yield_drift z). With x = d / yield_drift, a bilinear
    storey has dz = dx within |z| <= 1. A Bouc-Wen storey has dz = dx - |z|^(n-1) (b |dx| z + (1 - b) dx |z|), where
    n is `exponent` and b is `unloading` / 2.

    Each property is one number, or one for each storey from the ground up. Any may be random: then build the
    building inside the limit state.

    Args:
        storeys: How many there are.
        mass: Of the floor on top of each storey.
        stiffness: The initial shear force for a unit of drift.
        hysteresis: "bilinear" (with kinematic hardening), "bouc-wen" or "elastic".
        yield_drift: The drift at which a storey yields.
        yield_force: In place of `yield_drift`, which is then `yield_force / stiffness`.
        hardening: The stiffness after yield as a share of the initial one, from 0 to 1.
        exponent: For Bouc-Wen, at least 1, which is the default. A larger one yields more sharply.
        unloading: For Bouc-Wen, the slope of z when unloading from full yield, above 0. The default is 1.

    Example:
        A sudden, lasting acceleration moves an undamped elastic storey twice as far as a static one.

        >>> import jaxrel as rel
        >>> building = rel.structures.ShearBuilding(1, mass=1, stiffness=10, hysteresis="elastic")
        >>> motion = rel.structures.GroundMotion([1] * 200, dt=0.01)
        >>> building.shake(motion, scale=1, damping=0).peak_drifts().round(3)
        array([0.2])
    """

    def __init__(
        self,
        storeys: int,
        *,
        mass: Any,
        stiffness: Any,
        hysteresis: str = "bilinear",
        yield_drift: Any = None,
        yield_force: Any = None,
        hardening: Any = 0.0,
        exponent: Any = None,
        unloading: Any = None,
    ) -> None:
        self.storeys, self.hysteresis = _check_count("storeys", storeys, SETTINGS.max_storeys), hysteresis
        if not isinstance(hysteresis, str) or hysteresis not in _KINDS:
            raise ValueError(f"hysteresis must be one of {format_names(_KINDS)}, not {hysteresis!r}.")
        if hysteresis != "bouc-wen" and (exponent is not None or unloading is not None):
            raise ValueError("exponent and unloading are only for hysteresis='bouc-wen'.")
        if (yield_drift is not None) + (yield_force is not None) != (hysteresis != "elastic"):
            raise ValueError("Give either yield_drift or yield_force, or neither with hysteresis='elastic'.")
        if hysteresis == "elastic":
            yield_drift, hardening = 1, 1
        self._mass = mask_nonpositive(self._expand_by_storey("mass", mass))
        self._stiffness = mask_nonpositive(self._expand_by_storey("stiffness", stiffness))
        if yield_force is not None:
            yield_drift = self._expand_by_storey("yield_force", yield_force) / self._stiffness
        self._yield_drift = mask_nonpositive(self._expand_by_storey("yield_drift", yield_drift))
        self._hardening = self._check_range("hardening", hardening, 0, 1, "a ratio from 0 to 1, such as 0.05 for 5 %")
        self._exponent = self._check_range("exponent", 1 if exponent is None else exponent, 1, np.inf, "at least 1")
        self._unloading = mask_nonpositive(self._expand_by_storey("unloading", 1 if unloading is None else unloading))

    def get_arguments(self) -> dict[str, Any]:
        """The keywords that build it again, which the report lists."""
        given = dict(storeys=self.storeys, mass=self._mass, stiffness=self._stiffness, hysteresis=self.hysteresis)
        if self.hysteresis != "elastic":
            given |= {"yield_drift": self._yield_drift, "hardening": self._hardening}
        return given | (
            {"exponent": self._exponent, "unloading": self._unloading} if self.hysteresis == "bouc-wen" else {}
        )

    def _expand_by_storey(self, label: str, value: Any) -> Any:
        try:
            values = as_float(value)
        except (TypeError, ValueError):
            raise TypeError(f"{label} must be a number or a list of numbers, not {value!r}.") from None
        if values.shape not in ((), (self.storeys,)):
            raise ValueError(
                f"{label} must be one number, or one for each of the {self.storeys} storeys, but has shape "
                f"{values.shape}."
            )
        return get_namespace(values).broadcast_to(values, (self.storeys,))

    def _check_range(self, label: str, value: Any, low: float, high: float, rule: str) -> Any:
        values = self._expand_by_storey(label, value)
        holds = (values >= low) & (values <= high)
        if not is_traced(values) and not holds.all():
            raise ValueError(f"{label} must be {rule}, not {value!r}.")
        return get_namespace(values).where(holds, values, np.nan)

    @property
    def periods(self) -> Any:
        """The natural periods with the initial stiffness, the longest first."""
        return 2 * np.pi / self._compute_frequencies()

    def _compute_frequencies(self) -> Any:
        """From the flexibility, which is most accurate in the lowest modes."""
        xp, floors = get_namespace(self._mass, self._stiffness), np.arange(self.storeys, dtype=np.int32)
        roots = xp.sqrt(self._mass)
        flexibility = xp.cumsum(1 / self._stiffness)[np.minimum.outer(floors, floors)] * roots * roots[:, None]
        if xp is not np:
            return mask_nonpositive(compute_eigenpairs(flexibility)[0]) ** -0.5
        if not np.isfinite(flexibility).all():  # LAPACK's result for NaN is unspecified
            return np.full(self.storeys, np.nan)
        return mask_nonpositive(np.linalg.eigvalsh(flexibility)[::-1]) ** -0.5

    def shake(
        self,
        motion: GroundMotion,
        *,
        length_unit: str | None = None,
        scale: Any = None,
        damping: Any,
        damped_modes: tuple[int, int] = (1, 2),
        substeps: int = 1,
    ) -> "BuildingHistory":
        """The response from rest, by central differences, for accelerations that vary linearly between points.

        A step that is too long to be accurate gives a warning, and one too long to be stable an undefined response.

        Args:
            motion: The ground acceleration.
            length_unit: The building's: "m", "cm", "mm", "in" or "ft". The motion is converted from its own `unit`.
            scale: Multiplies the motion. Without `length_unit` it must also convert it: 9.80665 for a record in g and
                a building in metres. One that evidently converts from another unit than `motion.unit` is refused.
            damping: The ratio of critical damping (0.05 is 5 %) that Rayleigh damping, with the initial stiffness,
                gives in `damped_modes`.
            damped_modes: Two modes, counted from 1.
            substeps: The steps taken in each of the record's.
        """
        scale = resolve_scale(motion, scale, length_unit)
        step = motion.dt / _check_count("substeps", substeps, SETTINGS.max_substeps)
        damping = stack_scalars("damping", [damping])[0]
        frequencies = self._compute_frequencies()
        of_mass, of_stiffness = compute_rayleigh_factors(frequencies, damping, damped_modes)
        limit = self._compute_max_step(frequencies, of_mass, of_stiffness)
        if is_traced(limit):
            rehearsals.record("shake")
        else:
            _check_time_step(step, motion.dt, 2 * np.pi / frequencies, limit)
        first, each = 1.0 * (np.arange(self.storeys) == 0), np.ones(self.storeys)
        storeys = stepping.Storeys(
            get_namespace(limit).where(step <= limit, step**2, np.nan) / self._mass,
            self._stiffness,
            self._yield_drift,
            self._hardening,
            self._exponent,
            self._unloading,
            of_mass * step * each,
            of_stiffness / step * each,
            -scale * step**2 * first,
        )
        # Added so that an undefined property is not lost where the law clips it or has no use for it.
        storeys = storeys._replace(mobility=storeys.mobility + 0 * sum(storeys))
        whole = None if is_traced(self._exponent) else next((n for n in (1, 2) if all(self._exponent == n)), None)
        history = BuildingHistory(motion, stepping.Scheme(self.hysteresis == "bouc-wen", whole, int(substeps)), storeys)
        return publish_result(history, storeys, motion.accelerations)

    def _compute_max_step(self, frequencies: Any, of_mass: Any, of_stiffness: Any) -> Any:
        """Beyond it there is no answer. A mode is stable while (omega h)^2 / 4 + c h < 1, for damping c per mass."""
        xp = get_namespace(frequencies, of_mass, self._unloading)
        stiffest = frequencies[-1] ** 2 * xp.maximum(self._unloading.max(), 1)
        viscous, ratio = of_mass + of_stiffness * frequencies[-1] ** 2, SETTINGS.max_stability_ratio
        stable = 2 * ratio / (viscous + xp.sqrt(viscous**2 + ratio * stiffest))
        return xp.minimum(stable, 2 * np.pi / frequencies[0] / SETTINGS.min_steps)

    def __repr__(self) -> str:
        return f"ShearBuilding({self.storeys} {self.hysteresis} storeys)"


def _check_count(label: str, value: Any, max_count: int) -> int:
    if not isinstance(value, numbers.Integral) or isinstance(value, bool) or not 1 <= int(value) <= max_count:
        raise ValueError(f"{label} must be a fixed whole number from 1 to {max_count:,}, not {value!r}.")
    return int(value)


def _check_time_step(step: float, dt: float, periods: np.ndarray, limit: float) -> None:
    advised = min(*(periods[[0, -1]] / SETTINGS.advised_steps), limit)
    if step > advised:
        outcome = "the response is undefined" if step > limit else "peaks may be off by more than 1 %"
        warnings.warn(
            f"The time step of {step:.3g} s is too long for this building, whose periods run from {periods[0]:.3g} to "
            f"{periods[-1]:.3g} s: {outcome}. Give shake substeps={math.ceil(dt / advised)} or more.",
            stacklevel=3,
        )


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class BuildingHistory:
    """The response of a `ShearBuilding`. The last axis of each result runs over the storeys, from the ground up.

    Each call integrates the record once. Only `drifts` and `shears` keep the steps.
    """

    motion: GroundMotion
    _scheme: stepping.Scheme
    _storeys: stepping.Storeys

    def peak_drifts(self) -> Any:
        """The largest absolute drift of each storey, as a length."""
        return self._integrate(stepping.compute_peaks, False)[0]

    def peak_displacements(self) -> Any:
        """The largest absolute displacement of each floor, relative to the ground."""
        return self._integrate(stepping.compute_peaks, True)[0]

    def final_drifts(self) -> Any:
        """The drifts at the record's end. They are the residual ones if it ends with enough zeros to come to rest."""
        return self._integrate(stepping.compute_peaks, False)[1]

    def drifts(self) -> Any:
        """The drifts at each point of the record."""
        return self._integrate(stepping.compute_history)[0]

    def shears(self) -> Any:
        """The storeys' restoring forces, without damping, at each point of the record."""
        return self._integrate(stepping.compute_history)[1]

    def _integrate(self, integrator: Any, *options: Any) -> Any:
        integrate = functools.partial(integrator, self._scheme, *options)
        return evaluate_continuous(integrate, self.motion.accelerations, self._storeys)

    def __repr__(self) -> str:
        return f"BuildingHistory({len(self._storeys.stiffness)} storeys, {self.motion})"
