"""Whether a result meets its target. Only a converged, sampled result whose whole interval does is a plain pass."""

import enum
import math
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from jaxrel.engine.options import is_number
from jaxrel.model.over_time import OverTime, get_over_time
from jaxrel.plot.report import page
from jaxrel.results.display import format_duration


class Outcome(enum.Enum):
    """The headline and the CSS class of each verdict, from the worst to the best."""

    INVALID = "No verdict: the model has changed since the analysis", "missed"
    MISSED = "Target not met", "missed"
    NOT_CONVERGED = "No verdict: the analysis did not converge", "missed"
    MISSED_APPROXIMATELY = "Target not met by an approximation", "missed"
    UNDECIDED = "Target not shown to be met: the interval includes it", "qualified"
    MET_APPROXIMATELY = "Not verified: only an approximation meets the target", "qualified"
    MET_WITH_WARNINGS = "Target met, subject to the warnings below", "qualified"
    MET = "Target met", "met"


class Verdict(NamedTuple):
    """`outcome` is None without a target."""

    outcome: Outcome | None
    lines: list[str]

    def render(self) -> str:
        headline, css_class = self.outcome.value if self.outcome else ("No verdict: no target was given", "")
        return page.render_verdict(css_class, headline, self.lines)


class Target(NamedTuple):
    """`step` is the length of the periods that must each meet `beta`, or None if it applies to the whole pf."""

    beta: float | None
    period: str
    step: float | None = None

    def describe(self) -> list[str]:
        if self.beta is None:
            return [f"Reference period: {self.period}."] * bool(self.period)
        scope = "in each period of {}, given survival until its start" if self.step else "for a period of {}"
        period = scope.format(self.period) if self.period else "for a period that is not stated"
        return [f"Target: β ≥ {self.beta:g} (pf ≤ {ndtr(-self.beta):.3g}) {period}."]


def read_target(problem: Any, beta: Any, period: Any) -> Target:
    if beta is not None and not is_number(beta):
        raise TypeError(f"target_beta must be a number, such as 3.8, not {beta!r}.")
    if beta is not None and not 0.01 < beta < 40:
        raise ValueError(
            f"target_beta must be a reliability index, such as 3.8, not {beta!r}. For a pf, give -ndtri(pf)."
        )
    if not (period is None or isinstance(period, str) or is_number(period)):
        raise TypeError(f'period must be a text, such as "50 years", or a number, not {period!r}.')
    if is_number(period) and not 0 < period < math.inf:
        raise ValueError(f"period must be a positive length of time, not {period!r}.")
    beta, unit = None if beta is None else float(beta), getattr(problem, "units", {}).get("time", "")
    timeline = get_over_time(problem.model) if hasattr(problem, "model") else None
    if timeline is None or len(timeline.times) < 2:
        return Target(beta, format_duration(period, unit) if is_number(period) else period or "")
    span = _compute_span(timeline)
    length = span if period is None else _parse_length(period, unit, span) if isinstance(period, str) else float(period)
    if length > span and not math.isclose(length, span):
        raise ValueError(f"period is {period!r}, but the times of over_time span only {span:g}. Extend the times.")
    text = period if isinstance(period, str) else format_duration(length, unit)
    return Target(beta, text, None if math.isclose(length, span) else length)


def _compute_span(timeline: OverTime) -> float:
    """Unless the times are continuous, the first stands for a period too."""
    times = timeline.times
    return float(np.ptp(times) + (0 if timeline.continuous else times[1] - times[0]))


def _parse_length(period: str, unit: str, span: float) -> float:
    """A text is taken for a length only if it is in the unit of the times, or states their whole span."""
    if match := re.fullmatch(r"\s*(\d+(?:\.\d+)?)\s*(.*?)s?\s*", period):
        length = float(match[1])
        if length and (match[2] == unit.removesuffix("s") if unit else math.isclose(length, span)):
            return length
    raise ValueError(
        f"For over_time, period must be a length in the unit of the times, such as period=1, not {period!r}. "
        'Name that unit with Problem(units={"time": "years"}).'
    )


def format_beta(beta: float, interval: Sequence[float] | None) -> str:
    """The interval is rounded outwards, so that it never appears to reach a target that it misses."""
    if interval is None:
        return f"β = {np.floor(beta * 1000 + 1e-6) / 1000:z.3f}"
    low, high = np.floor(interval[0] * 1000) / 1000, np.ceil(interval[1] * 1000) / 1000
    if beta == np.inf:
        return f"β > {low:z.3f} with 95 % confidence, as no sample failed"
    return f"β = {beta:z.3f} (95 % interval {low:z.3f} to {high:z.3f})"


def convert_interval(ci: Any) -> tuple[float, float] | None:
    """From an interval of pf to one of beta."""
    return None if ci is None else (float(-ndtri(ci[1])), float(-ndtri(ci[0])))


def classify(
    target: float, limits: Sequence[float], is_converged: bool, is_approximate: bool, has_warnings: bool
) -> Outcome:
    """`limits` bound beta."""
    low, high = limits
    if high < target and not is_approximate:  # a sampler's interval holds also if it is wider than was asked for
        return Outcome.MISSED
    if not is_converged or np.isnan(limits).any():
        return Outcome.NOT_CONVERGED
    if low >= target:
        return (
            Outcome.MET_APPROXIMATELY if is_approximate else Outcome.MET_WITH_WARNINGS if has_warnings else Outcome.MET
        )
    return Outcome.UNDECIDED if high >= target else Outcome.MISSED_APPROXIMATELY


def select_worst(outcomes: Sequence[Outcome | None]) -> Outcome | None:
    return next((each for each in Outcome if each in outcomes), None)
