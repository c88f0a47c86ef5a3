"""What `optimize` returns."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from scipy.special import ndtri

from jaxrel.design.confirmation import Basis, describe_basis
from jaxrel.results.base import Result, record
from jaxrel.results.display import Table


def get_beta_interval(result: Any) -> tuple[float, float]:
    """An estimate's 95 % interval, in beta."""
    return float(-ndtri(result.ci[1])), float(-ndtri(result.ci[0]))


def label_by_problem(each: Any) -> dict[str, Any]:
    """A field with an entry for each problem, by the name that a table or a figure gives the problem."""
    if isinstance(each, Mapping):
        return {str(key): value for key, value in each.items()}
    return {f"problem {index + 1}" if len(each) > 1 else "the problem": value for index, value in enumerate(each)}


@record
class Optimum(Result):
    """The design of least cost. Its `beta` and `pf` are those of the problem with the least to spare.

    The fields from `betas` on have an entry for each problem: a dictionary if `problems` was one, or else a list.

    Attributes:
        values: The parameters, by name.
        bounds: Their (low, high).
        cost: At those values.
        basis: Where the betas come from: "form", "confirmed" or "unconfirmed" for FORM, or "sampled".
        betas: Each problem's beta there. A sampled one is from fresh samples, which had no part in the search.
        targets: The beta that each had to reach.
        intervals: The 95 % interval of each sampled beta, (low, high). None with method "form".
        results: Each problem's whole result there, from `form` or `analyze`. Both have the design point `x`.
    """

    values: dict[str, Any]
    bounds: dict[str, Any]
    cost: float
    basis: Basis
    betas: Any
    targets: Any
    intervals: Any
    results: Any

    @property
    def problems(self) -> Any:
        """Each problem, with the parameters at `values`."""
        if isinstance(self.results, Mapping):
            return {key: each.provenance.problem for key, each in self.results.items()}
        return [each.provenance.problem for each in self.results]

    def list_elements(self) -> Iterator[tuple[str, float, float, float]]:
        """The label, value and bounds of each parameter, or element of one."""
        for name, value in self.values.items():
            for index in np.ndindex(np.shape(value)):
                numbers = (float(np.asarray(each)[index]) for each in (value, *self.bounds[name]))
                yield (f"{name}{list(index)}" if index else name, *numbers)  # type: ignore[misc]

    def facts(self) -> list[tuple[str, str]]:
        """The labelled lines of the printed result."""
        return [("cost", f"{self.cost:.6g}"), describe_basis(self.basis)]

    def tables(self) -> list[Table]:
        """The parameters, and the problems."""
        parameters = [("parameter", "value", "low", "high", "")]
        for label, value, low, high in self.list_elements():
            note = "on its bound" if value in (low, high) else ""
            parameters.append((label, f"{value:.6g}", f"{low:.6g}", f"{high:.6g}", note))
        targets, intervals = label_by_problem(self.targets), label_by_problem(self.intervals or {})
        problems = [("problem", "beta", "target", *["95 % interval"] * bool(intervals))]
        for label, beta in label_by_problem(self.betas).items():
            interval = ["{:z.4f} to {:z.4f}".format(*intervals[label])] if intervals else []
            problems.append((label, f"{beta:z.4f}", f"{targets[label]:g}", *interval))
        return [parameters, problems]
