"""A ground motion, whether read from a file or built by the user."""

import dataclasses
import math
from typing import Any

import numpy as np

from jaxrel.engine.hardware.precision import as_float, is_traced
from jaxrel.engine.options import is_number
from jaxrel.io.ground_motions.spectrum import compute_peaks
from jaxrel.io.ground_motions.units import IN_SI, check_unit

_PERIOD_RANGE = (1e-6, 1e3)  # in seconds: for longer periods, rounding errors reach 0.1 %


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class GroundMotion:
    """Ground accelerations at equal steps of `dt` seconds, in any one unit. The first is at t = 0.

    The accelerations may be random: build the motion inside the limit state, from a `Process`'s array or any other.

    Attributes:
        unit: Such as "g" or "cm/s2", which is gal. None if it is not known.
        component: The file's name for this series, if it has one.
        skipped: The lines and columns of the file that are not among the accelerations, and what each held.

    Example:
        >>> import jaxrel as rel
        >>> motion = rel.structures.GroundMotion([0, 0.5, -0.2], dt=0.01, unit="g")
        >>> motion.to("m/s2")
        GroundMotion(3 points, dt=0.01 s, peak=4.903325 m/s2)
    """

    accelerations: Any
    dt: float
    _: dataclasses.KW_ONLY
    unit: str | None = None
    component: str | None = None
    skipped: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        if type(self.accelerations).__module__.startswith("jaxrel.inputs"):
            raise TypeError(
                "A ground motion needs numbers. Make the process a variable of the Problem, say 'a', and build "
                "GroundMotion(a, dt=...) inside the limit state."
            )
        values = as_float(self.accelerations)
        if values.ndim != 1 or len(values) < 2 or not (is_traced(values) or np.isfinite(values).all()):
            raise ValueError("A ground motion needs a list of at least two accelerations, all finite.")
        if not is_traced(values):
            values.flags.writeable = False
        object.__setattr__(self, "accelerations", values)
        object.__setattr__(self, "dt", check_step(self.dt))
        if self.unit is not None:
            object.__setattr__(self, "unit", check_unit(self.unit))

    def get_arguments(self) -> dict[str, Any]:
        """The keywords that build it again, which the report lists."""
        return {"accelerations": self.accelerations, "dt": self.dt, "unit": self.unit}

    def until(self, seconds: float) -> "GroundMotion":
        """The part from t = 0 to t = `seconds`."""
        if not seconds >= self.dt:
            raise ValueError(f"A ground motion must last at least one step of {self.dt:g} s, not {seconds!r}.")
        return dataclasses.replace(self, accelerations=self.accelerations[: math.floor(seconds / self.dt + 1e-9) + 1])

    def to(self, unit: str) -> "GroundMotion":
        """The same motion in another unit, such as "g" or "m/s2"."""
        if self.unit is None:
            raise ValueError("This motion's unit is not known. Give GroundMotion unit=, or read_record file_unit=.")
        factor = IN_SI[self.unit] / IN_SI[check_unit(unit)]
        return dataclasses.replace(self, accelerations=self.accelerations * factor, unit=unit)

    def compute_spectrum(self, periods: Any, damping: float = 0.05) -> Any:
        """The pseudo-spectral acceleration at each of `periods`, in the unit of this motion.

            Sa = (2 pi / period)^2 max |u(t)|

        u is the displacement of a linear oscillator that starts at rest, up to the end of the record. It is exact for
        accelerations that are linear between the record's points, and the peak may lie between them. `periods` are in
        seconds, and 0 gives the peak ground acceleration. `damping` is a ratio: 0.05 is 5 %.
        """
        periods, accelerations = np.asarray(periods, float), np.asarray(self.accelerations)
        shortest, longest = _PERIOD_RANGE
        if len(invalid := periods[~((periods == 0) | ((periods >= shortest) & (periods <= longest)))]):
            raise ValueError(f"periods must be 0 or from {shortest:g} to {longest:g} seconds, not {invalid[0]:g}.")
        if not is_number(damping) or not 0 <= float(damping) < 1:
            raise ValueError(f"damping is one ratio below 1, such as 0.05 for 5 %, and cannot be {damping!r}.")
        spectrum = np.full(periods.shape, abs(accelerations).max())
        if (vibrates := periods > 0).any():
            spectrum[vibrates] = compute_peaks(accelerations, 2 * np.pi * self.dt / periods[vibrates], float(damping))
        return spectrum[()]

    def __repr__(self) -> str:
        peak = "random" if is_traced(self.accelerations) else f"{abs(self.accelerations).max():.7g}"
        peak = f"{peak} {self.unit or ''}".strip()
        component = f", component={self.component!r}" if self.component else ""
        return f"GroundMotion({len(self.accelerations)} points, dt={self.dt:g} s, peak={peak}{component})"


def check_step(dt: Any) -> float:
    if not is_number(dt) or not 0 < float(dt) < math.inf:
        raise ValueError(f"The time step dt must be a positive number of seconds, not {dt!r}.")
    return float(dt)
