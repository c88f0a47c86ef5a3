"""The prior beside the posterior."""

import warnings
from typing import Any, NamedTuple

import numpy as np

from jaxrel.engine.messages import format_names, suggest_name
from jaxrel.engine.options import check_integer
from jaxrel.model.problem import Problem, check_problem
from jaxrel.model.samples import check_row_count, draw_standard_samples
from jaxrel.plot import style
from jaxrel.plot.style import Axes
from jaxrel.results.display import Table
from jaxrel.sampling.conditional_samples import draw_posterior_points

_SAMPLES = 4000  # more smooth the figure, and take longer
_BINS = 40  # more show finer detail, and more noise
_LEVELS = np.linspace(0.02, 0.98, 13)  # the quantiles at which the prior and the posterior are compared
_FALSE_ALARM_RATE = 1e-3  # that any unchanged variable is taken to have changed


class Draws(NamedTuple):
    """The variables by name, with the samples first."""

    problem: Problem
    prior: dict[str, np.ndarray]
    posterior: dict[str, np.ndarray]
    notes: list[str]

    @classmethod
    def of(cls, problem: Problem, samples: int = _SAMPLES, seed: int = 0) -> "Draws":
        model = problem.model
        u, notes = draw_posterior_points(problem, check_row_count(model, samples), seed)
        return cls(problem, model.to_physical(draw_standard_samples(model, samples, seed)), model.to_physical(u), notes)

    def compute_changes(self, name: str) -> np.ndarray:
        """For each element: the greatest gap between its two distribution functions, in multiples of the noise.

        This is Kolmogorov and Smirnov's test. Resampled points count for half, as they are not quite independent.
        """
        before, after = (each[name].reshape(len(each[name]), -1) for each in (self.prior, self.posterior))
        levels = np.concatenate([np.quantile(each, _LEVELS, axis=0, method="lower") for each in (before, after)])
        gaps = np.max([abs((before <= x).mean(axis=0) - (after <= x).mean(axis=0)) for x in levels], axis=0)
        test_count = sum(each[0].size for each in self.prior.values())
        return gaps / np.sqrt(np.log(2 * test_count / _FALSE_ALARM_RATE) / 2 * (1 / len(before) + 2 / len(after)))

    def sort_names(self, min_change: float = 0.0) -> list[str]:
        """The variables that have changed by at least so many times the noise, the most changed first."""
        changes = {name: self.compute_changes(name).max() for name in self.prior}
        return sorted((name for name in changes if changes[name] >= min_change), key=lambda name: -changes[name])

    def table(self) -> Table:
        """The elements that have changed beyond sampling noise, the most changed first."""
        changes = np.concatenate([self.compute_changes(name) for name in self.prior])
        before, after = (np.column_stack([x.reshape(len(x), -1) for x in each.values()]) for each in self[1:3])
        labels, rows = self.problem.model.layout.value_labels, []
        for at in np.argsort(-changes, kind="stable")[: np.count_nonzero(changes >= 1)]:
            moments = before[:, at].mean(), before[:, at].std(), after[:, at].mean(), after[:, at].std()
            rows.append((labels[at], *map(_format_rounded, moments, np.repeat(moments[1::2], 2))))
        return [("variable", "prior mean", "prior std", "posterior mean", "posterior std"), *rows]


def _format_rounded(value: float, std: float) -> str:
    """To the digits that a few thousand samples give."""
    digits = np.log10(max(abs(value), std) / std) if std > 0 else 4
    return f"{value:z.{int(np.clip(np.nan_to_num(digits), 0, 12)) + 3}g}"


def posterior(
    subject: Any, name: str | None = None, *, samples: int = _SAMPLES, seed: int = 0, ax: Axes | None = None
) -> Axes:
    """A variable before and after the observations: its density, or for an array its median and 90 % band.

    It makes no call of g.

    Args:
        subject: A problem from `Problem.given`, or a result of one.
        name: The variable. The default is the one that the observations change most.
        samples: How many to draw of each.
        seed: Decides the samples.
        ax: Axes to draw in.

    Returns:
        The axes.

    Example:
        >>> import jaxrel as rel
        >>> tested = rel.examples.load("r-s").given(rel.Measured(lambda R: R, value=5.0, std=0.5))
        >>> rel.plot.posterior(tested, samples=500).get_xlabel()
        'R'
    """
    problem = subject.provenance.problem if hasattr(type(subject), "provenance") else subject
    check_problem(problem, may_be_observed=True)
    if not problem.observations:
        raise ValueError("plot.posterior needs a problem with observations, from problem.given(...).")
    if name is not None and name not in (names := list(problem.variables)):
        raise ValueError(f"There is no variable {name!r}.{suggest_name(name, names)} They are {format_names(names)}.")
    draws = Draws.of(problem, check_integer("samples", samples, 10), seed)
    for note in draws.notes:
        warnings.warn(note, stacklevel=2)
    return compare(draws, name or draws.sort_names()[0], ax=ax)


def compare(draws: Draws, name: str, ax: Axes | None = None) -> Axes:
    ax, label = style.axes(ax), style.format_quantity(name, draws.problem.units)
    both = ("prior", draws.prior[name], style.GREY), ("posterior", draws.posterior[name], style.BLUE)
    if draws.prior[name][0].size == 1:
        for entry, values, colour in both:
            counts, edges = np.histogram(values, _BINS, _choose_range(values, draws.prior[name]))
            ax.stairs(counts / counts.max(), edges, fill=True, fc=(colour, 0.3), ec=colour, lw=1.2, label=entry)
        return style.finish(ax, "Before and after the observations", label, "density, relative to its peak")
    at = np.squeeze(getattr(draws.problem.variables[name], "at", np.empty(0)))
    is_line = at.shape == (size := draws.prior[name][0].size,)
    x = at if is_line else np.arange(size)
    for entry, values, colour in both:
        low, median, high = np.quantile(values.reshape(len(values), -1)[:, np.argsort(x)], [0.05, 0.5, 0.95], axis=0)
        ax.fill_between(np.sort(x), low, high, color=colour, alpha=0.25, lw=0)
        ax.plot(np.sort(x), median, color=colour, label=entry)
    return style.finish(ax, "Before and after the observations: median and 90 %", "at" if is_line else "element", label)


def _choose_range(values: np.ndarray, prior: np.ndarray) -> tuple[float, float]:
    """Without the far tails, and not empty for a variable that has one value left."""
    low, high = np.nanquantile(values, [0.001, 0.999])
    margin = 0.0 if high > low else (np.ptp(prior) or 1.0) / 2
    return low - margin, high + margin
