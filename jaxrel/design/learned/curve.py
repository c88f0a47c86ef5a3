"""`sweep` on a surrogate that has been refined at a few anchors among the values."""

import dataclasses
import itertools
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxrel.design.diagnostics import deduplicate_warnings, merge_warnings_by_value
from jaxrel.design.learned.study import SurrogateStudy, get_factors, widen_interval
from jaxrel.design.quantity import Quantity
from jaxrel.design.roots import compute_beta
from jaxrel.model.problem import Problem
from jaxrel.results.estimate import Estimate

# Between neighbouring anchors. Smaller gaps measure the surrogate's error at more values, at one analysis each.
_MAX_BETA_GAP, _MAX_SHARE_GAP = 0.6, 0.5


def sweep_on_surrogate(
    study: SurrogateStudy, quantity: Quantity, values: np.ndarray, run_sweep: Callable[[Problem], Any]
) -> Any:
    """`run_sweep(surrogate)` returns a `SampledSweep`. A value between two anchors gets the larger of their errors."""
    grid, rows = np.unique(values, axis=0, return_inverse=True)
    study.set_spans({quantity.name: (grid.min(axis=0), grid.max(axis=0))})
    estimates = _refine_anchors(study, quantity, grid)
    curve = run_sweep(study.emulate(quantity.build_problem(grid[0])))
    anchors = np.array(sorted(estimates))
    sides = anchors[np.searchsorted(anchors, rows, "right") - 1], anchors[np.searchsorted(anchors, rows)]
    factors = np.array([[get_factors(estimates[index]) for index in side] for side in sides])
    factors = np.array([factors[..., 0].min(axis=0), factors[..., 1].max(axis=0)])
    low, high, cov = widen_interval(curve.pf, curve.low, curve.high, curve.cov, factors)
    converged_at = curve.converged_at & np.all([[estimates[i].converged for i in side] for side in sides], axis=0)
    for row, index in enumerate(rows):
        if estimate := estimates.get(index):  # later runs have moved the surrogate since this estimate
            ends = estimate.ci[::-1] if estimate.converged else estimate.ci  # the band must reach it, or hold it
            low[row], high[row] = min(low[row], ends[0]), max(high[row], ends[1])
    warnings = merge_warnings_by_value([estimates[index].warnings for index in anchors], quantity, grid[anchors])
    latest = next(reversed(estimates.values()))
    general = [text for text in latest.warnings if getattr(text, "code", "") == "surrogate_basis"]
    return dataclasses.replace(
        curve,
        low=low,
        high=high,
        cov=cov,
        converged_at=converged_at,
        converged=bool(converged_at.all()),
        calls=study.calls,
        reason=f"on a surrogate of the solver, which was checked at {len(anchors)} of the values",
        warnings=tuple(deduplicate_warnings([general, curve.warnings, warnings])),
    )


def _refine_anchors(study: SurrogateStudy, quantity: Quantity, grid: np.ndarray) -> dict[int, Estimate]:
    """Return the estimates by index, in the order in which they were made. Each array of values is an anchor."""
    pending = sorted({0, len(grid) - 1}) if grid.ndim == 1 else list(range(len(grid)))
    study.explore(quantity.build_problem(grid[len(grid) // 2]))
    # The search for hidden modes at the rarest failure also serves the others.
    pending.sort(key=lambda index: -study.estimate_beta(study.emulate(quantity.build_problem(grid[index]))))
    estimates: dict[int, Estimate] = {}

    def needs_anchor(low: int, high: int) -> bool:
        gap = abs(compute_beta(estimates[low].pf) - compute_beta(estimates[high].pf))
        is_wide = grid[high] - grid[low] > _MAX_SHARE_GAP * (grid[-1] - grid[0])
        converged_count = estimates[low].converged + estimates[high].converged
        return bool(is_wide or converged_count == 1 or (converged_count and gap > _MAX_BETA_GAP))

    while pending:
        estimates |= {index: study.refine(quantity.build_problem(grid[index])) for index in pending}
        gaps = [(low, high) for low, high in itertools.pairwise(sorted(estimates)) if high - low > 1]
        pending = [(low + high) // 2 for low, high in gaps if needs_anchor(low, high)]
    return estimates
