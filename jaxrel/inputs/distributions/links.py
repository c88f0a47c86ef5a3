"""Increasing maps between a support and the whole real line, for NumPy or `jax.numpy` (`xp`).

`bounded` is "both", "below", "above" or "neither". `low` and `high` are the bounds; with neither, they
are a centre and that centre plus a spread.
"""

from types import ModuleType
from typing import Any


def from_linked(xp: ModuleType, bounded: str, y: Any, low: Any, high: Any) -> Any:
    if bounded == "below":
        return low + xp.exp(y)
    if bounded == "above":
        return high - xp.exp(-y)
    if bounded == "neither":
        return low + (high - low) * (xp.exp(y) - xp.exp(-y)) / 2  # XLA's sinh is not vectorised
    ratio = xp.exp(xp.where(y < 0, y, -y))
    distance = (high - low) * ratio / (1 + ratio)
    return xp.where(y < 0, low + distance, high - distance)


def to_linked(xp: ModuleType, bounded: str, x: Any, low: Any, high: Any) -> Any:
    if bounded == "neither":
        return xp.arcsinh((x - low) / (high - low))
    from_low = xp.log(xp.maximum(x - low, 0)) if bounded != "above" else 0
    from_high = xp.log(xp.maximum(high - x, 0)) if bounded != "below" else 0
    return from_low - from_high


def log_stretch(xp: ModuleType, bounded: str, y: Any, low: Any, high: Any) -> Any:
    """log(dx/dy)."""
    if bounded == "neither":
        return xp.log((high - low) / 2) + xp.logaddexp(y, -y)
    if bounded == "both":
        return xp.log(high - low) - xp.logaddexp(0, y) - xp.logaddexp(0, -y)
    return y if bounded == "below" else -y
