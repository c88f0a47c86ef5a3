"""Which times of a problem over time its observations say were survived.

A `Survived` margin is any function, so it is probed: across its boundary, the margin of a survived time changes sign.
"""

from typing import NamedTuple

import numpy as np

from jaxrel.model.components import Components
from jaxrel.model.likelihood import Likelihood
from jaxrel.sampling.simulation import Simulation


class _Settings(NamedTuple):
    rays: int = 512  # more find the last of a longer run of times with independent loads
    max_scale: float = 10.0  # of their ends, in standard deviations: more reach a remoter boundary
    bisections: int = 32  # fewer let an unrelated margin change sign within the last step by chance


_SETTINGS = _Settings()


def count_survived_times(sim: Simulation, max_count: int) -> int:
    """Return the number of times up to the last survived one, among the first `max_count`."""
    likelihood, ray_count = Likelihood(sim.problem.model), sim.limit_point_count(_SETTINGS.rays)
    if not (likelihood.margins and max_count and (ray_count := min(ray_count, sim.remaining_calls // 8))):
        return 0

    def is_survivor(u: np.ndarray) -> np.ndarray:
        return (likelihood.read(u).margins > 0).all(axis=1)

    scales = np.linspace(0, _SETTINGS.max_scale, ray_count)[:, None]
    u = scales * sim.create_generator().standard_normal((ray_count, sim.problem.dimension))
    if (has_survived := is_survivor(u)).all() or not has_survived.any():
        return 0
    outside = u[~has_survived]
    inside = np.tile(u[has_survived.argmax()], (len(outside), 1))
    for _ in range(_SETTINGS.bisections):
        middle = (inside + outside) / 2
        has_survived = is_survivor(middle)[:, None]
        inside, outside = np.where(has_survived, middle, inside), np.where(has_survived, outside, middle)
    components = Components.from_evaluator(sim.evaluator)
    assert components
    is_crossed = np.logical_and.accumulate(components.evaluate(inside) > 0, axis=1) & (
        components.evaluate(outside) <= 0
    )
    return int(np.flatnonzero(is_crossed[:, :max_count].any(axis=0)).max(initial=-1)) + 1
