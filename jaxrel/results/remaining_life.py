"""The time at which a structure's reliability for one period falls to a target."""

import math
from typing import TYPE_CHECKING, Any, Literal, NamedTuple

import numpy as np
from scipy.special import ndtri

from jaxrel.results.base import Record, record
from jaxrel.results.display import Summary, format_duration

if TYPE_CHECKING:
    import pandas


class Rates(NamedTuple):
    """The rate of failure given survival, with its 95 % limits, in each period from `start` to `time`."""

    start: np.ndarray
    time: np.ndarray
    rate: np.ndarray
    low: np.ndarray
    high: np.ndarray

    def compute_betas(self, step: float) -> np.ndarray:
        """Return beta, and its lower and upper limit, for a period of length `step` at each rate."""
        lengths = self.time - self.start
        with np.errstate(divide="ignore"):
            log_survival = np.log1p(-np.minimum(np.array([self.rate, self.high, self.low]) * lengths, 1))
        return -ndtri(-np.expm1(log_survival * step / lengths))

    def compute_beta_times(self, step: float) -> np.ndarray:
        """Return the end of the period of length `step` that has the same middle as each of these."""
        return np.minimum((self.start + self.time + step) / 2, self.time[-1])

    def build_table(self, step: float) -> "pandas.DataFrame":
        import pandas

        betas = dict(zip(("beta", "beta_low", "beta_high"), self.compute_betas(step), strict=True))
        return pandas.DataFrame(self._asdict() | betas)


@record
class RemainingLife(Record):
    """When the beta of one period, given survival until that period, first falls to a target.

    Attributes:
        value: That time, on the axis of the problem's times: the end of the period, interpolated between periods.
            None unless `status` is "reached".
        ci: Its 95 % interval. A limit is -inf if the target may be missed in the first period, and inf if it may
            still be met in the last.
        status: "reached"; "not_reached" by the last time; or "missed_at_start", in the first period.
        beta: The target.
        step: The length of a period.
        start: When the first period begins.
        calls: The new evaluations of the limit state.
        converged: Whether the periods that decide the result have the precision that was asked for.
        warnings: What to know before relying on it, with those of the estimate.
        periods: The first five columns of `rates`, as arrays.
        units: Those of the problem.
    """

    value: float | None
    ci: tuple[float, float]
    status: Literal["reached", "not_reached", "missed_at_start"]
    beta: float
    step: float
    start: float
    calls: int
    converged: bool
    warnings: tuple[str, ...]
    periods: Rates
    units: dict[str, str]

    @property
    def remaining(self) -> float | None:
        """The time from `start` to `value`, or None."""
        return None if self.value is None else self.value - self.start

    @property
    def rates(self) -> "pandas.DataFrame":
        """The periods from `start` on, with the columns of `failure_rate`. They are precise near the target."""
        return self.periods.build_table(self.step)

    def to_dict(self) -> dict[str, Any]:
        """The fields as plain Python numbers, lists and dictionaries, with `remaining` and `rates`."""
        fields = {name: value for name, value in super().to_dict().items() if name != "periods"}
        return fields | {"remaining": self.remaining, "rates": self.rates.to_dict("list")}

    def format_time(self, time: float) -> str:
        """Return a time to a tenth of a period."""
        return f"{time:z.{max(1 - math.floor(math.log10(self.step)), 0)}f}"

    def format_value(self) -> str:
        """One sentence that states the result and its interval, whatever the status."""
        (low, high), first, last = self.ci, self.periods.time[0], self.periods.time[-1]
        if self.value is not None:
            earliest = "the first period" if low == -math.inf else self.format_time(low)
            latest = f"beyond {last:g}" if high == math.inf else self.format_time(high)
            return f"reached at time {self.format_time(self.value)} (95 %: {earliest} to {latest})"
        if self.status == "not_reached":
            earliest = "in the first period" if low == -math.inf else f"from time {self.format_time(low)}"
            doubt = f", but within the 95 % interval {earliest}" * (low < math.inf)
            return f"not reached by the last time, {last:g}{doubt}"
        doubt = ", though the 95 % interval includes the target" * (high > -math.inf)
        return f"already missed in the first period, from {self.start:g} to {first:g}{doubt}"

    def summary(self) -> Summary:
        unit = f" {self.units['time']}" if "time" in self.units else ""
        period = format_duration(self.step, unit.strip())
        facts = [("target", f"beta {self.beta:g} in each period of {period}, given survival until then")]
        facts.append(("result", self.format_value()))
        if self.remaining is not None:
            facts.append(("remaining", f"{self.format_time(self.remaining)}{unit} after time {self.start:g}"))
        else:
            table = self.rates
            row = table.iloc[table["beta"].argmin() if self.status == "not_reached" else 0]
            label = "least beta" if self.status == "not_reached" else "its beta"
            facts.append((label, f"{row.beta:z.2f} ({row.beta_low:z.2f} to {row.beta_high:z.2f}) at time {row.time:g}"))
        facts += [("calls", f"{self.calls:,}"), ("converged", "yes" if self.converged else "NO")]
        return Summary("Remaining life", facts, (), self.warnings)
