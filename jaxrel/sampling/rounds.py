"""The sequential loop of every sampled result: draw in growing rounds until the result is precise enough."""

import math
from collections.abc import Callable

from jaxrel.engine.progress import show_progress

_MAX_GROWTH = 4  # of the sample in one round: more needs fewer rounds, but overshoots on a rough early variance
_OVERSAMPLING = 1.05  # of the predicted sample size, so that the last round seldom falls just short


def run_rounds(
    draw: Callable[[int], float], get_shortfall: Callable[[], float], first_round: int, max_count: float = math.inf
) -> None:
    """Call `draw` until `get_shortfall()` is at most 1, `draw` returns 0, or `max_count` samples are drawn.

    Args:
        draw: Adds at most so many samples to the caller's sums, and returns how many it added. It draws fewer where
            the budget or the memory requires.
        get_shortfall: Returns the sample size that the target needs over the present one, such as
            (cov / target_cov)^2; infinity while the variance is unknown or unreliable.
        first_round: The samples of the first round. Later rounds ask for multiples of it.
        max_count: No round starts after so many samples.
    """
    count, round_size = 0.0, first_round
    with show_progress(100, "%") as report:
        while count < max_count and (added := draw(round_size)):
            count += added
            if (shortfall := get_shortfall()) <= 1:
                break
            growth = min(_OVERSAMPLING * shortfall, _MAX_GROWTH) if shortfall < math.inf else 2
            round_size = first_round * math.ceil(count * (growth - 1) / first_round)
            report(int(99 * min(max(1 / shortfall if shortfall < math.inf else 0, count / max_count), 1)))
