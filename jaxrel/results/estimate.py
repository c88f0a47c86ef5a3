"""The result of a sampling method."""

import dataclasses
import functools
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from jaxrel.results.base import Result, record
from jaxrel.results.design_point import DesignPoint, DesignPointResult, format_design_point_facts
from jaxrel.results.display import Table
from jaxrel.results.extensions import load_extension
from jaxrel.results.remaining_life import RemainingLife

if TYPE_CHECKING:
    import pandas


_FORM_MARGIN = 1.25  # FORM may lie this factor outside the interval without remark: lower remarks on harmless gaps


class MissingResultError(ValueError, AttributeError):
    """Also an AttributeError, so that `hasattr` and tools that list an estimate's members work."""


@dataclasses.dataclass(frozen=True, eq=False)
class Learning:
    """What active learning leaves behind.

    Attributes:
        surrogate: The problem with the surrogate in the place of the solver. Any method takes it, and makes no runs.
        factors: The surrogate's own error, as the factors (low, high) of pf that span its 95 % interval.
        inputs: Of the solver, by name, with the runs on the first axis in the order in which they became known.
        outputs: Likewise; NaN for a run without an answer.
        g: Of each run, with the variables outside the solver at their likely values given failure.
        stored_count: How many of the runs had been made before this analysis.
    """

    surrogate: Any
    factors: tuple[float, float]
    inputs: dict[str, np.ndarray]
    outputs: dict[str, np.ndarray]
    g: np.ndarray
    stored_count: int

    def __deepcopy__(self, memo: dict[int, Any]) -> "Learning":
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        """It is pickled as None, as is the problem that it belongs to."""
        return type(None), ()


@record
class Estimate(Result):
    """A sampled failure probability.

    Attributes:
        ci: The 95 % interval of pf, (low, high).
        cov: The coefficient of variation of pf; infinite if no sample failed.
        samples: How many samples pf rests on.
        undefined: Samples where g was NaN. pf counts them as failures, and `ci` spans both readings.
        history: Arrays "samples", "pf", "low" and "high": the estimate as the run went on.
        design_points: The design points that were found, nearest first; empty if none was sought.
        form: The first-order result beside the sampled one, or None.
        effective_samples: For a weighted estimator, (sum of weights)^2 / sum of squared weights; otherwise None.
        reason: From `analyze`: why it chose `method`.
        cross_check: From `analyze`, for a rare event: the estimate of an independent method.
        system: From `analyze`, for a system: each component's result, the first-order pf and its bounds.
        evidence: After `given`: the prior's probability density of the measured values, times the probability of what
            was survived. Otherwise None.
        log_evidence: Its natural logarithm, which stays in range however many the measurements are.

    Example:
        >>> import jaxrel as rel
        >>> problem = rel.Problem(lambda R: R - 8, {"R": rel.Normal(mean=10, std=1)})
        >>> estimate = rel.monte_carlo(problem, 100_000)
        >>> print(f"{estimate.pf:.2f}", estimate.ci[0] < estimate.pf < estimate.ci[1])
        0.02 True
    """

    ci: tuple[float, float]
    cov: float
    samples: int
    undefined: int
    history: dict[str, np.ndarray]
    design_points: tuple[DesignPoint, ...] = ()
    form: DesignPointResult | None = None
    effective_samples: float | None = None
    reason: str = ""
    cross_check: "Estimate | None" = None
    system: Result | None = None
    evidence: float | None = None
    log_evidence: float | None = None
    _passages: Any = None  # a `Passages` of `jaxrel.sampling`
    _sampler: Any = None  # a `ValidatedSampler`
    _learning: Learning | None = None

    @property
    def learning(self) -> Learning | None:
        """After active learning: the runs and the surrogate. Otherwise None."""
        return self._learning

    @property
    def cumulative(self) -> "pandas.DataFrame":
        """For `over_time`: at each `time`, the `pf` of failing by then, and its 95 % interval from `low` to `high`."""
        return self.get_passages().compute_cumulative(self)

    def failure_rate(self, step: float = 1.0) -> "pandas.DataFrame":
        """For `over_time`: the probability of failing per unit of time, given survival so far.

            rate = (pf(time) - pf(start)) / (1 - pf(start)) / (time - start)

        There is a row for each period of about `step`, with the columns `start`, `time`, `rate`, `low` and `high`.
        `beta`, from `beta_low` to `beta_high`, is the reliability index of a period of length `step` at that rate.
        """
        return self.get_passages().compute_rates(self, step).build_table(step)

    def compute_remaining_life(
        self,
        *,
        beta: float,
        step: float = 1.0,
        start: float | None = None,
        target_cov: float = 0.03,
        max_calls: float | None = None,
        seed: int = 0,
    ) -> RemainingLife:
        """For `over_time`: the time at which the beta of one period, given survival so far, falls to `beta`.

        It draws further samples in the periods that decide that time.

        Args:
            beta: The target for one period.
            step: The length of a period in the unit of the times: 1 for a yearly beta, if they are in years.
            start: The time from which to judge, such as today. By default the periods begin with the times, or after
                those at which the observations rule failure out.
            target_cov: The precision of the probability of failure in each deciding period.
            max_calls: The most new calls of g.
            seed: Decides the new samples.

        Example:
            >>> import numpy as np
            >>> import jaxrel as rel
            >>> years = np.arange(1.0, 31)
            >>> ageing = rel.over_time(lambda S: 5 - 0.1 * years - S, years, continuous=False)
            >>> estimate = rel.analyze(rel.Problem(ageing, {"S": rel.Normal(mean=0 * years, std=1)}), target_cov=0.05)
            >>> round(estimate.compute_remaining_life(beta=3.8).value)  # exactly (5 - 3.8) / 0.1
            12
        """
        self.get_passages()
        return load_extension("compute_remaining_life")(self, beta, step, start, target_cov, max_calls, seed)

    @functools.cached_property
    def modes(self) -> "pandas.DataFrame":
        """For a system: the table of `compute_modes` with its defaults. It is sampled on first use."""
        return self.compute_modes()

    def compute_modes(
        self, *, target_cov: float = 0.05, max_calls: float | None = None, seed: int = 0
    ) -> "pandas.DataFrame":
        """For a system: a row for each component and gate, with its probability and its share of the failures.

        `pf`, its 95 % interval from `low` to `high`, and `beta` are those of the mode alone. `share`, from `share_low`
        to `share_high`, is the probability that it has failed given that the system has. An array has a row for the
        failure of any element, and one for each `element`. `depth` is 1 for the system's own parts.

        Args:
            target_cov: The precision sought for each mode's pf.
            max_calls: The most new calls of g. By default it takes about as many as the estimate did.
            seed: Decides the new samples.

        Example:
            >>> import jaxrel as rel
            >>> system = rel.series(bending=lambda x: 3 - x, shear=lambda y: 5 - y)
            >>> standard = rel.Normal(mean=0, std=1)
            >>> estimate = rel.analyze(rel.Problem(system, {"x": standard, "y": standard}), target_cov=0.03)
            >>> estimate.modes["beta"].round(1).to_dict()
            {'bending': 3.0, 'shear': 5.0}
        """
        return load_extension("compute_mode_table")(self, target_cov, max_calls, seed)

    @property
    def has_modes(self) -> bool:
        """Whether `modes` is available: the limit state is a system, and its calls are not costly."""
        return self._called is not None and load_extension("has_cheap_modes")(self.get_sampled_problem())

    def get_sampled_problem(self) -> Any:
        """The problem that further samples are drawn from: after active learning, the surrogate."""
        return self._learning.surrogate if self._learning else self.provenance.problem

    @property
    def has_cumulative(self) -> bool:
        """Whether this estimate has pf against time."""
        return self._passages is not None

    def with_passages(self, passages: Any) -> Self:
        """A copy that knows when its samples failed, and says so if the times are too far apart."""
        warnings = self.warnings + (passages.list_warnings() if passages else ())
        return dataclasses.replace(self, _passages=passages, warnings=tuple(dict.fromkeys(warnings)))

    def with_sampler(self, sampler: Any) -> Self:
        """A copy that keeps the validated sampler behind it, from which `failures` and later calls start."""
        return dataclasses.replace(self, _sampler=sampler)

    def with_learning(self, learning: Learning) -> Self:
        """A copy that keeps the runs and the surrogate behind it."""
        return dataclasses.replace(self, _learning=learning)

    def get_sampler(self) -> Any:
        """What `with_sampler` kept, or None."""
        return self._sampler

    def get_passages(self) -> Any:
        """What `with_passages` kept."""
        if self._passages is None:
            raise MissingResultError(
                "This estimate has no pf against time. That needs a limit state that is over_time(function, times) "
                "itself, and a run of analyze or of a sampler. monte_carlo keeps "
                "none with a screen, a checkpoint or several processes."
            )
        return self._passages

    def to_dict(self) -> dict[str, Any]:
        """The fields as plain Python numbers, lists and dictionaries; for `over_time`, with `cumulative`."""
        return super().to_dict() | ({"cumulative": self.cumulative.to_dict("list")} if self.has_cumulative else {})

    def failures(self, n: int, seed: int = 0, *, max_calls: float | None = None) -> "pandas.DataFrame":
        """n draws of the variables given failure, with the columns of `problem.sample`.

        They are drawn afresh, and failure modes appear in their true proportions. For a system, the column `mode` names
        the one that governs. After `analyze` they come from its own sampler, at a few calls of g for each row.
        Otherwise a rare failure first takes about 100,000 calls. `max_calls` limits them, and a `BlackBox` that is not
        vectorised needs it given. Without it, the rows after active learning come from the surrogate.
        """
        return load_extension("draw_failure_table")(self, n, seed, max_calls)

    def is_far_from(self, pf: float) -> bool:
        """Whether another value lies well outside the interval, judged on the rarer of failure and survival."""
        low, high = self.ci
        if self.pf > 0.5:
            pf, low, high = 1 - pf, 1 - high, 1 - low
        return pf < low / _FORM_MARGIN or pf > high * _FORM_MARGIN

    def _format_verdict(self, first_order: Result) -> str:
        if not (self.converged and self.is_far_from(first_order.pf)):
            return ""
        factor = max(first_order.pf, self.pf) / max(min(first_order.pf, self.pf), 1e-300)
        amount = f"{factor:.3g} times " if factor > _FORM_MARGIN else ""
        return f": {amount}too {'low (unsafe)' if first_order.pf < self.pf else 'high'}"

    def facts(self) -> list[tuple[str, str]]:
        pf, beta = super().facts()
        facts = [pf, ("95 % interval", f"{self.ci[0]:.4e} to {self.ci[1]:.4e}"), ("c.o.v.", f"{self.cov:.2%}"), beta]
        if self.form is not None:
            facts.append(
                ("FORM", f"beta {self.form.beta:z.4f}, pf {self.form.pf:.4e}{self._format_verdict(self.form)}")
            )
        if self.log_evidence is not None:
            facts.append(("evidence", f"{self.evidence:.4g} (logarithm {self.log_evidence:z.3f})"))
        if self.system is not None:
            (label, value), *others = self.system.facts()
            facts += [(label, value + self._format_verdict(self.system)), *others]
        facts += [*format_design_point_facts(self.design_points), ("samples", f"{self.samples:,}")]
        if self.effective_samples is not None:
            facts.append(("effective samples", f"{self.effective_samples:,.0f}"))
        if self.undefined:
            facts.append(("undefined", f"{self.undefined:,}"))
        if check := self.cross_check:
            facts.append(("cross-check", f"{check.method}: {check.pf:.2e} ({check.ci[0]:.2e} to {check.ci[1]:.2e})"))
        return facts + ([("chosen because", self.reason)] if self.reason else [])

    def tables(self) -> list[Table]:
        components = self.system.tables() if self.system else []
        curve = [self._passages.format_table(self)] if self._passages else []
        return [*curve, *components, *(point.table(self.get_units()) for point in self.design_points[:1])]
