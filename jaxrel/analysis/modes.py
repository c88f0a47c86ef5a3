"""The probability of each failure mode of a system, and its share of the system's failures.

The estimate's own sampler gives the shares. It seldom meets a minor mode, and never a member of an AND gate that fails
alone, so those are sampled from the half-spaces of their own cut sets. A mode that neither resolves is analysed alone.
"""

import math
import warnings
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from scipy.special import ndtri

from jaxrel.analysis.analyze import analyze
from jaxrel.engine.hardware import blas, placement
from jaxrel.engine.hardware.forks import check_not_forked
from jaxrel.model.modes import SystemModes, get_system, isolate_part
from jaxrel.results.diagnostics import Diagnostic
from jaxrel.results.estimate import Estimate, MissingResultError
from jaxrel.sampling.integration import get_interval
from jaxrel.sampling.mode_probabilities import sample_own_probabilities, sample_shares
from jaxrel.sampling.moments import Interval
from jaxrel.sampling.simulation import MIN_CALLS, Simulation

if TYPE_CHECKING:
    import pandas


class _Settings(NamedTuple):
    calls: tuple[int, int] = (50_000, 10**6)  # the limits on the samples, which by default match the estimate's calls
    min_numbers: int = 2 * 10**7  # coordinates in the fewest samples: more sharpen a large system's modes, slowly
    share_calls: float = 0.4  # of those, for the shares: more leave fewer for the minor modes
    max_width: float = 2.0  # high over low, beyond which a mode is analysed alone: lower does so more often
    negligible: float = 1e-15  # a mode whose upper limit is below this is not analysed alone
    max_analyses: int = 8  # of single modes: more resolve more of them, at the cost of an analysis each
    analysis_calls: int = 500_000  # the most for each: more tighten the bound of a mode that never fails


_SETTINGS = _Settings()
_FROM_SURROGATE = Diagnostic(
    "surrogate_extrapolation",
    "The modes come from the surrogate, which was checked only where the system fails. The pf of a minor mode, or of a "
    "member of an AND gate, may lie outside its interval.",
)


def compute_mode_table(estimate: Estimate, target_cov: float, max_calls: float | None, seed: int) -> "pandas.DataFrame":
    import pandas

    check_not_forked()
    if not get_system(estimate.get_sampled_problem()):
        raise MissingResultError(
            "This estimate has no modes. That needs a limit state made by series, parallel or k_of_n."
        )
    if max_calls is None and not estimate.has_modes:
        raise MissingResultError(
            "The modes take thousands of new calls of a costly g. Allow them with compute_modes(max_calls=...), or "
            "fit_surrogate and analyze its problem."
        )
    with blas.limit_to_one_thread(), placement.host_by_default():
        modes = SystemModes(estimate.get_sampled_problem())
        sim = Simulation(modes.problem, target_cov, max_calls, seed, may_be_observed=True)
        modes.components.evaluator = sim.evaluator
        own, shares = _estimate_modes(sim, estimate, modes, max_calls is not None)
    nodes = [row.node for row in modes.rows]
    if estimate.learning:
        own, shares = (_widen_interval(each, estimate.learning.factors) for each in (own, shares))
        warnings.warn(_FROM_SURROGATE, stacklevel=3)
    pf, low, high = np.array(own)[:, nodes]
    table = pandas.DataFrame([row[:3] for row in modes.rows], columns=["mode", "kind", "depth"]).set_index("mode")
    table["element"] = pandas.Series([row.element for row in modes.rows], table.index, object)
    table[["pf", "low", "high", "beta"]] = np.column_stack([pf, low, high, -ndtri(pf)])
    table[["share", "share_low", "share_high"]] = np.array(shares).T[nodes]
    table.attrs["calls"] = sim.evaluator.calls
    if count := int(np.isnan(pf).sum()):
        text = f"No sample met {count:,} of the modes, such as {table.index[np.isnan(pf)][0]!r}, so their pf is NaN."
        advice = "Rely on `high`, or raise max_calls in compute_modes."
        warnings.warn(Diagnostic("unsampled_modes", f"{text} {advice}"), stacklevel=3)
    return table


def _estimate_modes(
    sim: Simulation, estimate: Estimate, modes: SystemModes, has_budget: bool
) -> tuple[Interval, Interval]:
    """Return the probability of each node of the graph, and its share."""
    min_calls = min(_SETTINGS.calls[0], _SETTINGS.min_numbers // sim.problem.dimension)
    calls = sim.max_calls if has_budget else int(np.clip(estimate.calls, min_calls, _SETTINGS.calls[1]))
    system, is_sufficient = get_interval(estimate), modes.graph.find_sufficient_nodes()
    with sim.reserve_calls(has_budget * (1 - _SETTINGS.share_calls) * calls):
        shares = sample_shares(sim, estimate, modes, _SETTINGS.share_calls * calls)
    joint = _multiply_intervals(shares, system)
    own = Interval(np.where(is_sufficient, joint.value, np.nan), joint.low, np.where(is_sufficient, joint.high, 1))
    is_pending = _compute_widths(own) > math.exp(4 * sim.target_cov)
    if sampled := sample_own_probabilities(sim, estimate, modes, is_pending, (1 - _SETTINGS.share_calls) * calls):
        is_complete = sampled.joint.high >= joint.low**2 / np.maximum(joint.value, 1e-300)  # or a region is missing
        own = _select_narrower(own, sampled.own, is_pending & is_complete)
        shares = _select_narrower(shares, _divide_intervals(sampled.joint, system), is_pending & is_complete)

    is_rough = (_compute_widths(own) > _SETTINGS.max_width) & (own.high > _SETTINGS.negligible)
    rough = sorted((row for row in modes.rows if row.element is None and is_rough[row.node]), key=lambda row: row.depth)
    for index, row in enumerate(rough := rough[: _SETTINGS.max_analyses]):
        if (budget := min(sim.remaining_calls // (len(rough) - index), _SETTINGS.analysis_calls)) < MIN_CALLS:
            continue
        problem = isolate_part(modes.problem, row.part)
        alone = analyze(problem, target_cov=sim.target_cov, max_calls=budget, seed=sim.draw_seed())
        sim.evaluator.add_calls(alone.calls)
        is_own = np.arange(len(is_rough)) == row.node
        own = _select_narrower(own, get_interval(alone), is_own)
        shares = _select_narrower(shares, _divide_intervals(get_interval(alone), system), is_own & is_sufficient)
        is_rough[row.node] = False
    return own._replace(value=np.where(is_rough & (own.value == 0), np.nan, own.value)), shares


def _widen_interval(interval: Interval, factors: tuple[float, float]) -> Interval:
    return Interval(interval.value, interval.low * factors[0], np.fmin(interval.high * factors[1], 1))


def _compute_widths(interval: Interval) -> np.ndarray:
    """Return high over low. Intervals that start at 0 rank last, in the order of their upper limits."""
    return interval.high / np.maximum(interval.low, 1e-300) + 1e200 * (interval.low == 0)


def _select_narrower(current: Interval, other: Interval, is_allowed: np.ndarray) -> Interval:
    is_selected = is_allowed & (_compute_widths(other) < _compute_widths(current))
    return Interval(*(np.where(is_selected, new, old) for new, old in zip(other, current, strict=True)))


def _multiply_intervals(first: Interval, second: Interval) -> Interval:
    """For independent estimates, whose relative errors add in squares."""
    value, low, high = (np.multiply(*pair) for pair in zip(first, second, strict=True))
    with np.errstate(all="ignore"):
        below, above = (
            np.hypot(np.log(first[at] / first.value), np.log(np.divide(second[at], second.value))) for at in (1, 2)
        )
        low, high = np.fmax(value * np.exp(-below), low), np.fmin(value * np.exp(above), high)
    return Interval(*np.minimum([value, low, high], 1))


def _divide_intervals(first: Interval, second: Interval) -> Interval:
    inverse = 1 / np.maximum([second.value, second.high, second.low], 1e-300)
    return _multiply_intervals(first, Interval(*inverse))
