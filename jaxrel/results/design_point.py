"""Design points, and the results of the methods that search for them."""

import dataclasses
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxrel.results.base import Record, Result, record
from jaxrel.results.display import Summary, Table, insert_column


@record
class FieldAtPoint(Record):
    """A `Field` or a `Process` at a design point. Its values there are in the point's `x`.

    Attributes:
        at: Its positions, times or points.
        median: Its values at the origin of standard normal space.
        scores: Its normal scores at the design point.
    """

    at: np.ndarray
    median: np.ndarray
    scores: np.ndarray

    @property
    def sign(self) -> float:
        """1 if it lies mainly above its median, and -1 if below."""
        return -1.0 if np.sum(self.scores * abs(self.scores)) < 0 else 1.0


class Row(NamedTuple):
    """One variable, element of a vector, or whole field, at a design point."""

    label: str
    x: Any
    u: float
    alpha: Any
    importance: Any


@record
class DesignPoint(Record):
    """A point of g = 0 that is nearer the origin of standard normal space than its neighbours.

    Attributes:
        beta: Its distance from the origin, negative if the origin fails.
        u: Its coordinates.
        x: The variables there, by name.
        alpha: u / beta by name: without correlation, positive for a load and negative for a resistance. A field
            has one for each of its terms.
        importance: Each variable's share of the variance of the linearised g; they sum to 1. This is
            alpha squared, except that with correlation it does not depend on the variables' order. A field has one.
        fields: For each `Field` and `Process`, by name: its `at`, its `median` and its normal `scores`.
    """

    beta: float
    u: np.ndarray
    x: dict[str, Any]
    alpha: dict[str, Any]
    importance: dict[str, Any]
    fields: dict[str, FieldAtPoint] = dataclasses.field(default_factory=dict)

    @property
    def labels(self) -> list[str]:
        """The name of each coordinate of `u`, such as "R", "q[3]" or, for a field, "E term 3"."""
        plain = [row.label for row in self.rows() if row.label not in self.fields]
        return plain + [f"{name} term {k}" for name in self.fields for k in range(len(self.alpha[name]))]

    def rows(self) -> list[Row]:
        """A field's u and alpha are the lengths of its terms', with the sign of its move from the median."""
        rows, coordinates = [], iter(self.u)
        for name, x in self.x.items():
            if field := self.fields.get(name):
                alpha = field.sign * np.sign(self.beta or 1) * float(np.linalg.norm(self.alpha[name]))
                rows.append(Row(name, x, alpha * self.beta, alpha, self.importance[name]))
                continue
            x, alphas, shares = map(np.asarray, (x, self.alpha[name], self.importance[name]))
            for i in np.ndindex(x.shape):
                rows.append(Row(f"{name}{list(i)}" if i else name, x[i], next(coordinates), alphas[i], shares[i]))
        return rows

    def table(self, units: Mapping[str, str] | None = None) -> Table:
        """A header and the `rows`, as text. A long table has the most important first."""
        rows, table = self.rows(), [("variable", "design point", "u", "alpha", "importance")]
        for label, x, u, alpha, share in sorted(rows, key=lambda row: -row.importance) if len(rows) > 12 else rows:
            value = f"{x.min():.4g} to {x.max():.4g}" if np.ndim(x) else f"{x:.6g}"
            table.append((label, value, f"{u:z.4f}", f"{alpha:z.4f}", f"{share:.1%}"))
        return insert_column(table, 2, "unit", units or {})

    def summary(self) -> Summary:
        return Summary("Design point", [("beta", f"{self.beta:z.4f}")], [self.table()])


@record
class DesignPointResult(Result, DesignPoint):
    """The nearest design point, with pf = Phi(-beta). `design_points` holds all that were found, nearest first."""

    design_points: tuple[DesignPoint, ...]

    def facts(self) -> list[tuple[str, str]]:
        return super().facts() + format_design_point_facts(self.design_points)

    def tables(self) -> list[Table]:
        return [self.table(self.get_units())] if np.isfinite(self.beta) else []


@record
class SearchResult(DesignPointResult):
    """The best of several runs of an optimiser.

    Attributes:
        residual: g at the reported point.
        betas: Each run's beta; NaN for a run that never met g = 0.
        unpolished_betas: The same before polishing; with a `Penalty`, the distance of the optimiser's own best point.
        on_surface: Whether each run ended on g = 0. With a `Penalty` it may not have, and its beta then means little.
        history: Shape (runs, rounds): each run's best beta after each round; infinite until it has one. A run that
            ends before the longest one keeps its last value.
        history_calls: The calls that one run has made after each round.
        run_calls: The calls of each run's rounds. `calls` also counts the checks and the polishing.
    """

    residual: float
    betas: np.ndarray
    unpolished_betas: np.ndarray
    on_surface: np.ndarray
    history: np.ndarray
    history_calls: np.ndarray
    run_calls: np.ndarray

    def facts(self) -> list[tuple[str, str]]:
        facts = [*super().facts(), ("residual of g", f"{self.residual:.2e}")]
        betas = self.betas[self.on_surface]
        if len(self.betas) > 1 and len(betas):
            spread = f"mean {betas.mean():.4f}, from {betas.min():.4f} to {betas.max():.4f}"
            facts.append(("runs", f"{len(betas)} of {len(self.betas)} on g = 0; {spread}"))
        return facts


def format_design_point_facts(points: tuple[DesignPoint, ...]) -> list[tuple[str, str]]:
    if len(points) < 2:
        return []
    betas = ", ".join(f"{point.beta:.4f}" for point in points[:6]) + (", ..." if len(points) > 6 else "")
    return [("design points", f"{len(points)}, at beta {betas}")]
