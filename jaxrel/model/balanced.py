"""A series system with each margin divided by its own spread.

Subset simulation follows the minimum margin. A margin in larger units is never the minimum until it fails, so no level
approaches its failure region. The division changes no failure, and lets the levels approach all regions.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from scipy.special import ndtr

from jaxrel.model import margins
from jaxrel.model.components import Components
from jaxrel.model.limit_state import DerivedLimitState, LimitState
from jaxrel.model.model import Model


class _Settings(NamedTuple):
    samples: tuple[int, int] = (128, 512)  # the minimum and maximum, to estimate the spreads
    max_numbers: int = 2**22  # margins or coordinates in those samples
    max_distance: float = 100.0  # from failure, in spreads: it limits the scaling of an almost constant margin
    likely_ratio: float = 2.0  # a margin is likely to fail within this multiple of the smallest distance
    min_spread_ratio: float = 4.0  # among likely margins, below which balancing does not repay evaluating g twice


_SETTINGS = _Settings()


def build_balanced_model(model: Model, components: Components, rng: np.random.Generator) -> Model | None:
    """Return a model with the same failure region, or None unless g is a minimum of margins of unequal spreads."""
    if components.count < 2 or not components.is_in_series:
        return None
    size = np.clip(_SETTINGS.max_numbers // max(components.count, model.dimension), *_SETTINGS.samples)
    u = rng.standard_normal((size, model.dimension))
    values = components.evaluate(u)
    if not (components.system or components.is_minimum(values, u)):
        return None
    low, median = np.quantile(np.nan_to_num(values, posinf=0, neginf=0), ndtr([-2, 0]), axis=0)
    spreads = np.maximum((median - low) / 2, abs(median) / _SETTINGS.max_distance)
    spreads = np.where(spreads, spreads, 1)
    distances = np.where(median > 0, median / spreads, np.inf)
    likely = spreads[distances <= _SETTINGS.likely_ratio * distances.min()]
    if likely.max() < _SETTINGS.min_spread_ratio * likely.min():
        return None
    compute_g = _compute_balanced_system if components.system else _compute_balanced_function
    return dataclasses.replace(model, limit_state=DerivedLimitState(model.limit_state, compute_g, spreads))


def _compute_balanced_g(compute_margins: Any, inner: LimitState, dtype: Any, values: Any, spreads: Any) -> Any:
    g = inner(dtype, values)
    minimum = (compute_margins(inner, dtype, values) / spreads).min().astype(g.dtype)
    # The margins of a plain g are unverified, so g itself determines failure.
    return jnp.where(jnp.sign(minimum) == jnp.sign(g), minimum, g)


# Built once, since compiled code is cached by the function's identity.
_compute_balanced_system = functools.partial(_compute_balanced_g, margins.compute_marked_margins)
_compute_balanced_function = functools.partial(_compute_balanced_g, margins.compute_candidate_margins)
