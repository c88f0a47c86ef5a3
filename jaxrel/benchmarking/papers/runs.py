"""An optimiser's own results, as the papers report them: with no gradient step at the end."""

from typing import Any

import numpy as np

from jaxrel import examples
from jaxrel.benchmarking.papers.row import Row, build_example_row, get_last_digit
from jaxrel.design_point.form.method import form
from jaxrel.design_point.search.method import search
from jaxrel.design_point.search.penalty import Penalty
from jaxrel.model.problem import Problem
from jaxrel.optimizers import Optimizer
from jaxrel.results.design_point import SearchResult

EXACT_PENALTY = "an absolute penalty, at twice the least weight that is exact"


def run_unpolished_search(problem: Problem, optimizer: Optimizer, **options: Any) -> np.ndarray:
    return get_betas(search(problem, optimizer, polish=False, strict=False, **options))


def get_betas(result: SearchResult) -> np.ndarray:
    """A run that ends off g = 0 has found no beta, and ranks last."""
    return np.where(result.on_surface, result.betas, np.inf)


def build_exact_penalty(problem: Problem) -> Penalty:
    """Return the fixed penalty for a paper that gives no weight: absolute, at twice the least weight that is exact.

    The design point minimises |u|^2 + weight |g| only if the weight exceeds its Lagrange multiplier,
    2 beta / |grad g|, which is taken from FORM. A larger weight only narrows the valley that the optimiser must follow.
    """
    point = form(problem)
    gradient = problem.model.build_evaluator().evaluate_with_gradients(point.u[None])[1]
    return Penalty("absolute", weight=2 * 2 * abs(point.beta), scale=float(np.linalg.norm(gradient)), stages=1)


def build_median_row(name: str, figure: str, betas: np.ndarray, published: float, **fields: Any) -> Row:
    """Where a paper prints one run, our typical run stands beside it, not our luckiest.

    The tolerance is the last published digit, unless one is given.
    """
    fields.setdefault("tolerance", get_last_digit(published))
    arrived, median = np.isfinite(betas), float(np.median(betas))
    details = [f"best {betas.min():.4f}"] if betas.min() < median - fields["tolerance"] else []
    if not arrived.all():
        details.append(f"{arrived.sum()} of {len(betas)} runs on g = 0")
    found = {"computed": median, "bound_on": examples.info(name).beta, "detail": "; ".join(details)}
    return build_example_row(name, figure, published=published, **found | fields)
