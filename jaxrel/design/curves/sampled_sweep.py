"""A sampled pf at each of many values: from shared samples, and from `analyze` wherever those cannot serve."""

import math
from typing import Any

import numpy as np
from scipy.special import ndtri

from jaxrel.design.budget import CallBudget
from jaxrel.design.curves.grid import Grid
from jaxrel.design.curves.result import SampledSweep
from jaxrel.design.curves.shared_samples import Curve, CurvePoint, SharedSamples
from jaxrel.design.curves.spaces import find_shared_space
from jaxrel.design.diagnostics import merge_warnings_by_value
from jaxrel.design.quantity import Quantity
from jaxrel.design_point.form.method import SIGN_HINT
from jaxrel.engine.progress import show_progress
from jaxrel.results.diagnostics import Diagnostic
from jaxrel.sampling.simulation import MIN_AUDIT_CALLS

MAX_VALUES = 2000  # that share samples: each takes a problem of its own, and a row of every batch
_MIN_CALLS_TO_SHARE = 10**5  # with fewer, the anchors would leave too few for sampling
_NOT_SEARCHED = Diagnostic(
    "search_incomplete",
    "max_calls left too little to search for every failure region, so one may be missing from pf.",
)


def sweep_by_sampling(
    quantity: Quantity, values: np.ndarray, budget: CallBudget, part_size: int = MAX_VALUES
) -> SampledSweep:
    """At most `part_size` values share their samples."""
    # Numbers are sorted, so that neighbours are alike. Arrays keep the user's order.
    grid, rows = np.unique(values, return_inverse=True) if values.ndim == 1 else (values, np.arange(len(values)))
    if budget.remaining < len(grid):
        raise ValueError(
            f"max_calls is for all {len(grid)} values together, and {budget.remaining:.0f} is less than one for each."
        )
    parts, curves = np.array_split(grid, math.ceil(len(grid) / part_size)), list[Curve]()
    for part in parts:
        with budget.limit_calls(min(budget.get_curve_limit(len(part)), budget.remaining / (len(parts) - len(curves)))):
            curves.append(_sample_curve(quantity, part, budget))
    points = [point for curve in curves for point in curve.points]
    joined = Curve(points, sum(curve.samples for curve in curves), curves[0].reason)
    return build_sampled_sweep(quantity, grid, joined, budget.calls, rows)


def _sample_curve(quantity: Quantity, values: np.ndarray, budget: CallBudget) -> Curve:
    last = quantity.build_problem(values[-1])  # the ends first, so that the trace checks between them can be short
    problems = [*map(quantity.build_problem, values[:-1]), last]
    if not _MIN_CALLS_TO_SHARE <= budget.remaining < math.inf:
        space: Any = f"sharing samples needs max_calls of {_MIN_CALLS_TO_SHARE:,} or more"
    else:
        space = find_shared_space(problems, budget.seed) if len(values) > 1 else ""
    if isinstance(space, str):
        curve = Curve([CurvePoint()] * len(values), 0, space)
    else:
        curve = SharedSamples(Grid(problems, budget), space).compute_curve()

    points, samples, count = list(curve.points), curve.samples, 0
    pending = [index for index, point in enumerate(points) if point.needs_analysis]
    with show_progress(len(pending), "values") as report:
        for done, index in enumerate(pending):
            share = 1 / (len(pending) - done)
            if share * budget.remaining < (MIN_AUDIT_CALLS if curve.samples else 1):
                points[index] = points[index]._replace(warnings=(*points[index].warnings, _NOT_SEARCHED))
                continue
            estimate = budget.run_analysis(problems[index], share=share, min_calls=0)
            points[index], samples, count = CurvePoint.from_estimate(estimate), samples + estimate.samples, count + 1
            report(done + 1)
    for index, problem in enumerate(problems):
        points[index] = points[index]._replace(warnings=(*problem.model.list_warnings(), *points[index].warnings))
    reason = "; ".join(filter(None, [curve.reason, f"{count} of the values went to analyze alone" * bool(count)]))
    return Curve(points, samples, reason)


def build_sampled_sweep(
    quantity: Quantity, values: np.ndarray, curve: Curve, calls: int, rows: Any = slice(None)
) -> SampledSweep:
    """Return the result at these `rows` of `values`."""
    names = "pf", "low", "high", "cov", "undefined", "converged"
    columns = {name: np.array([getattr(point, name) for point in curve.points])[rows] for name in names}
    converged_at = columns.pop("converged")
    warnings = merge_warnings_by_value([point.warnings for point in curve.points], quantity, values)
    return SampledSweep(
        **columns,
        parameter=quantity.name,
        held=quantity.held,
        basis="sampled",
        values=values[rows],
        beta=-ndtri(columns["pf"]),
        converged_at=converged_at,
        samples=curve.samples,
        reason=curve.reason,
        calls=calls,
        converged=bool(converged_at.all()),
        warnings=(*warnings, *[SIGN_HINT] * bool((columns["low"] > 0.5).all())),
    )
