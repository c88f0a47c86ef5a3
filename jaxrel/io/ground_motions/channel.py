"""What every reader returns, and the checks against a header that they share."""

import dataclasses
from decimal import Decimal

import numpy as np

from jaxrel.io.ground_motions.units import IN_SI

LONGEST_STEP = 0.5  # seconds; a longer one is a counter, or milliseconds
_PEAK_TOLERANCE = 2e-3  # wide enough for g taken as 981 gal; a wider one would let more damage through


@dataclasses.dataclass
class Channel:
    """One series of accelerations in a file."""

    values: np.ndarray
    location: str  # its lines or its column, in words
    header_steps: list[float]
    unit: str | None = None
    name: str | None = None
    number: int | None = None  # the file's own number for it
    column: int | None = None
    column_step: float | None = None

    def check_peak(self, stated: str | None, unit: str | None = None) -> None:
        """Compare with a peak as the header prints it, so that its last digit sets the precision."""
        if stated is None:
            return
        peak = abs(self.values).max() * (IN_SI[self.unit] / IN_SI[unit] if unit and self.unit else 1)
        if not matches_printed(peak, stated):
            raise ValueError(
                f"the header gives a peak of {stated}, but that of {self.location} is {peak:.7g}. "
                "The file is damaged or was edited. Fetch it again, or correct its header."
            )


@dataclasses.dataclass
class Contents:
    channels: list[Channel]
    skipped: list[str]
    warnings: list[str] = dataclasses.field(default_factory=list)  # guesses that the user is warned of


def matches_printed(peak: float, stated: str) -> bool:
    last_digit = 10.0 ** int(Decimal(stated).as_tuple().exponent)
    return abs(peak - abs(float(stated))) <= 0.51 * last_digit + _PEAK_TOLERANCE * peak


def check_count(stated: int | None, found: float) -> None:
    if stated is not None and stated != found:
        raise ValueError(f"the header gives a count of {stated} points, but the file holds {found:.10g}.")


def format_line_range(first: int, last: int) -> str:
    return f"line {first}" if first == last else f"lines {first} to {last}"
