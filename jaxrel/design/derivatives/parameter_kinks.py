"""A kink in a parameter, such as minimum(a, b) at a = b, shows in the slopes just either side of it."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxrel.model.problem import Problem

_STEP = 1e-10  # relative; above rounding, and too small to move a smooth slope


def perturb_parameters(problem: Problem, slopes: Mapping[str, Any]) -> list[Problem]:
    """Return the problem on each side. A parameter with zero slope is kept, because it may be a switch or an index."""
    rng, values, steps = np.random.default_rng(0), problem.parameters, {}
    for name, value in values.items():
        size = np.where(value == 0, 1e-6, value) * (slopes[name] != 0)
        steps[name] = _STEP * size * rng.uniform(0.5, 1, np.shape(value))
    sides = (1, -1) if values else ()
    return [problem.replace(parameters={name: values[name] + side * steps[name] for name in values}) for side in sides]
