"""Checks of the options that several methods share."""

import math
import numbers
from typing import Any

MAX_SAMPLES = 10**15


def is_number(value: Any) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool)


def check_max_calls(max_calls: Any, minimum: int = 1) -> float:
    """Return infinity for None."""
    return math.inf if max_calls is None else check_integer("max_calls", max_calls, minimum)


def check_integer(name: str, value: Any, minimum: int = 1, maximum: int = MAX_SAMPLES) -> int:
    """Return `value` as an int. A float such as 1e7 is accepted."""
    if not is_number(value):
        raise TypeError(f"{name} must be a whole number, not {value!r}.")
    if not minimum <= float(value) <= maximum or float(value) % 1:
        raise ValueError(f"{name} must be a whole number from {minimum} to {maximum:g}, not {value!r}.")
    return int(float(value))


def check_fraction(name: str, value: Any) -> float:
    if not is_number(value):
        raise TypeError(f"{name} must be a number, not {value!r}.")
    if not 0 < float(value) < 1:
        raise ValueError(f"{name} must lie between 0 and 1 (0.01 is 1 %), not {value!r}.")
    return float(value)
