"""When a run's failed samples first failed, and from that pf against time with its band."""

import dataclasses
import functools
import math
import numbers
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from jaxrel.model.over_time import OverTime
from jaxrel.results.diagnostics import Diagnostic
from jaxrel.results.display import Table, select_round_indices
from jaxrel.results.remaining_life import Rates
from jaxrel.sampling.moments import Moments, compute_binomial_limits, compute_half_width

if TYPE_CHECKING:
    import pandas


class _Settings(NamedTuple):
    min_effective_size: int = 20  # for a time's own band: fewer narrow early bands, less surely
    row_count: int = 5  # of the printed table
    max_loss: float = 0.15  # the share of pf that the grid may miss unwarned: lower asks for finer grids
    loss_growth: tuple[float, float] = (2**0.5, 4.0)  # when the step doubles, for a rough and for a smooth process


_SETTINGS = _Settings()


@dataclasses.dataclass(frozen=True, eq=False)
class Passages:
    """Sums over the failed samples of one run, by the time at which each first failed.

    Only the shares matter: the estimate that holds them gives the scale, and any error beyond the samples' scatter.

    Attributes:
        by_time: What each time adds to the sums of the time before.
        by_grid: The weight that fails on every fourth time; else on every second; else only on all.
        is_crude: Whether every weight is 1.
        unseen: For each time, the probability of failures that the sampler may lack, if it can tell.
    """

    times: np.ndarray
    is_continuous: bool
    by_time: Moments
    by_grid: Moments
    is_crude: bool
    unseen: Any = None

    @classmethod
    def from_codes(
        cls,
        timeline: OverTime,
        sample_count: int,
        codes: np.ndarray,
        weights: np.ndarray | None = None,
        sample_indices: np.ndarray | None = None,
        log_unit: float = 0.0,
    ) -> "Passages":
        """From the passage codes of the failed points of so many samples. The other arguments are a `Batch`'s."""
        time_count, scaled = len(timeline.times), np.ones(len(codes)) if weights is None else weights
        # Where g is undefined though no margin is, as from an invalid input, it is so from the start.
        grids, steps = np.divmod(np.maximum(np.nan_to_num(abs(codes)) - 1, 0).astype(int), time_count)
        unit = scaled.max(initial=0)
        log_unit, scaled = (log_unit + math.log(unit), scaled / unit) if unit else (Moments().log_unit, scaled)
        by_grid, earlier = Moments(sample_count, log_unit, np.bincount(grids, scaled, 3)), np.zeros(len(codes))
        if sample_indices is not None:  # a sample's sum is what is independent, so each point adds to its powers
            order = np.lexsort((steps, sample_indices))
            steps, scaled, sample_indices = steps[order], scaled[order], sample_indices[order]
            earlier = np.cumsum(scaled) - scaled
            earlier -= earlier[np.searchsorted(sample_indices, sample_indices)]
        sums = (np.bincount(steps, (earlier + scaled) ** power - earlier**power, time_count) for power in (1, 2, 4))
        return cls(
            timeline.times, timeline.continuous, Moments(sample_count, log_unit, *sums), by_grid, weights is None
        )

    def merge(self, other: "Passages") -> "Passages":
        by_time, by_grid = self.by_time.merge(other.by_time), self.by_grid.merge(other.by_grid)
        return dataclasses.replace(self, by_time=by_time, by_grid=by_grid)

    @staticmethod
    def combine_strata(strata: Sequence["Passages"], unseen: Any) -> "Passages":
        """For the sum of the strata's means."""

        def divide_by_count(each: Passages) -> Passages:
            log_factor = -math.log(each.by_time.count)
            by_time, by_grid = each.by_time.scale(log_factor), each.by_grid.scale(log_factor)
            return dataclasses.replace(each, by_time=by_time, by_grid=by_grid, unseen=unseen)

        return functools.reduce(Passages.merge, map(divide_by_count, strata))

    def compute_cumulative(self, estimate: Any) -> "pandas.DataFrame":
        import pandas

        return pandas.DataFrame(dict(zip(("time", "pf", "low", "high"), self._compute_curve(estimate), strict=True)))

    def format_table(self, estimate: Any) -> Table:
        """At the times that are nearest to multiples of a round step, and at the last."""
        shown = select_round_indices(self.times, _SETTINGS.row_count)
        rows = [(f"{t:.6g}", *(f"{p:.3e}" for p in rest)) for t, *rest in self._compute_curve(estimate).T[shown]]
        return [("time", "pf by then", "low", "high"), *rows]

    def _compute_curve(self, estimate: Any) -> np.ndarray:
        pf, low, high, is_sure = self._compute_bands(lambda each: np.cumsum(each, axis=-1), estimate)
        # pf never falls, so a time with too few samples behind it is bounded by its neighbours that have enough.
        bound = np.minimum.accumulate(np.where(is_sure, high, estimate.ci[1])[::-1])[::-1]
        before = np.maximum.accumulate(np.where(is_sure, np.arange(len(pf)), -1))
        low, high = np.where(before >= 0, low[before], 0), np.where(is_sure, high, bound)
        pf[-1], (low[-1], high[-1]) = estimate.pf, estimate.ci
        pf, low = np.minimum(pf, pf[-1]), np.minimum.accumulate(low[::-1])[::-1]
        high = np.minimum(np.maximum.accumulate(np.maximum(high, pf)), high[-1])
        return np.array([self.times, pf, low, high])

    @property
    def first_failure_index(self) -> int:
        """Of the first time at which a sample failed; the number of times if none did."""
        return int(np.argmax(np.append(self.by_time.first, 1) > 0))

    def compute_rates(self, estimate: Any, step: float, first_index: int = 1) -> Rates:
        """In periods of about `step` that end on the times, and hold the failures from time `first_index` on.

        The first time belongs to the period after it if time is continuous, and otherwise ends a period of its own.
        """
        if isinstance(step, bool) or not isinstance(step, numbers.Real) or not 0 < step < math.inf:
            raise ValueError(f"step must be a positive length of time, not {step!r}.")
        if len(times := self.times) < 2:
            raise ValueError("A rate of failure needs at least two times.")
        before = times[0] if self.is_continuous else 2 * times[0] - times[1]
        origin = times[first_index - 1] if first_index else before
        positions = np.floor((times[first_index:] - origin) / step + 1e-6)
        ends = np.unique([*first_index + np.flatnonzero(np.diff(positions, prepend=0)), len(times) - 1])
        firsts = np.append(first_index, ends[:-1] + 1)
        pf, low, high, is_sure = self._compute_bands(lambda each: np.add.reduceat(each, firsts, -1), estimate)
        curve = self._compute_curve(estimate)[1:]
        low, high = np.where(is_sure, low, 0), np.where(is_sure, high, curve[2, ends])
        start, survival = np.append(origin, times[ends[:-1]]), 1 - np.pad(curve, ((0, 0), (1, 0)))[:, firsts]
        rates = np.minimum(np.array([pf, low, high]) / np.maximum(survival, 1e-300), 1) / (times[ends] - start)
        return Rates(start, times[ends], *np.where((survival[0] > 0) | [[False], [True], [True]], rates, np.nan))

    def _compute_bands(self, gather: Callable[[np.ndarray], np.ndarray], estimate: Any) -> list[np.ndarray]:
        """For the periods over which `gather` sums: pf, its 95 % limits, and whether enough samples back those."""
        count, sums = self.by_time.count, np.array([self.by_time.first, self.by_time.second, self.by_time.fourth])
        periods, total = Moments(count, 0.0, *gather(sums)), Moments(count, 0.0, *sums.sum(axis=1))
        pf = periods.first / (total.first or 1) * estimate.pf
        if self.is_crude and math.isclose(estimate.pf * count, total.first):
            low, high = compute_binomial_limits(periods.first, periods.first, count)
            return [pf, np.maximum(low - estimate.undefined / count, 0), high, np.ones(len(pf), bool)]
        if not (estimate.pf and total.first):
            return [pf, pf.copy(), pf.copy(), np.zeros(len(pf), bool)]
        with np.errstate(all="ignore"):
            own, last = (
                compute_half_width(0, np.sqrt(np.log1p(each.cov**2)), each.degrees_of_freedom)
                for each in (periods, total)
            )
            # The estimate's interval may be wider than the samples' scatter, as when it also covers the evidence.
            more = np.maximum(np.log(np.divide(estimate.ci, estimate.pf)) ** 2 - last**2, 0)
            low, high = pf * np.exp(-np.sqrt(own**2 + more[0])), pf * np.exp(np.sqrt(own**2 + more[1]))
        # A region too small to matter to the whole pf may go unsampled, and still be most of an early one.
        unseen = min(estimate.cov, 1) / 2 * (estimate.pf - pf)
        high += unseen if self.unseen is None else gather(self.unseen + 0 * self.times)
        if not estimate.converged or estimate.undefined:  # what it was widened for may all belong to the first time
            low = np.minimum(low, np.maximum(pf - max(estimate.pf * np.exp(-last) - estimate.ci[0], 0), 0))
            high = np.maximum(high, pf + max(estimate.ci[1] - estimate.pf * np.exp(last), 0))
        return [pf, low, high, periods.effective_size >= _SETTINGS.min_effective_size]

    def list_warnings(self) -> tuple[Diagnostic, ...]:
        """If pf still grows much from every fourth time to every second and to all, finer times would add more."""
        (fourth, second, total), squares = np.cumsum(self.by_grid.first), self.by_time.second.sum()
        if not self.is_continuous or second == total:
            return ()
        noise = math.sqrt(second * (total - second) * squares) / total**2
        loss = -math.log(min(second / total + 2 * noise + squares / total**2, 1))
        growth = math.log(second / fourth) / math.log(total / second) if fourth else 0.0
        missed = -math.expm1(-loss / (np.clip(growth, *_SETTINGS.loss_growth) - 1))
        if missed <= _SETTINGS.max_loss:
            return ()
        text = (
            f"The times are too far apart: with every second one, pf would be {1 - second / total:.0%} lower. Failures "
            "between the times are missed, so pf is too low. Take shorter steps until it settles. If each time stands "
            "for a whole period, as with yearly maxima, give over_time continuous=False."
        )
        return (Diagnostic("coarse_times", text),)
