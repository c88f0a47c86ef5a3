"""Where the inputs themselves have flat parts and jumps, as a `Discrete` and a `Mixture` do."""

from typing import Any

import numpy as np

from jaxrel.inputs.distributions.stepped import has_steps

_STEP = 1e-6  # in u: well above a search's margin, and too short for a map to bend


def list_stepped_variables(model: Any) -> list[str]:
    known = model.joint.marginals | {name: each.program.result for name, each in model.joint.conditionals.items()}
    return [name for name in model.layout.names if has_steps(known.get(name))]


def detect_input_jumps(model: Any, points: np.ndarray, outwards: np.ndarray) -> np.ndarray:
    """Whether an input jumps just before each point. A quantile may go on steeply after a jump, so the test is wide."""
    if not (names := list_stepped_variables(model)):
        return np.zeros(len(points), bool)
    x = model.to_physical(points + _STEP * np.arange(-2, 3)[:, None, None] * outwards)
    x = np.concatenate([x[name].reshape(5, len(points), -1) for name in names], axis=2)
    before, across, _, beyond = abs(np.diff(x, axis=0))
    return (across > 10 * (before + beyond)).any(axis=1)


def list_constant_variables(model: Any, u: np.ndarray) -> list[str]:
    """The variables that take a single value at u, and so do not follow a small move of it."""
    moves = _STEP * np.random.default_rng(0).standard_normal((8, len(u)))
    here, near = model.to_physical(u), model.to_physical(u + np.concatenate([moves, -moves]))
    return [name for name in list_stepped_variables(model) if np.any(near[name] == here[name])]
