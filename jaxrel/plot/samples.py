"""How two variables scatter together."""

from collections.abc import Sequence

import numpy as np
import scipy

from jaxrel.engine.messages import format_names, suggest_name
from jaxrel.engine.options import check_integer
from jaxrel.model.problem import Problem, check_problem
from jaxrel.model.samples import compute_physical_columns, draw_standard_samples
from jaxrel.plot import style
from jaxrel.plot.style import Axes


def dependence(
    problem: Problem,
    *,
    variables: Sequence[str] | None = None,
    samples: int = 4000,
    seed: int = 0,
    ax: Axes | None = None,
) -> Axes:
    """Samples of two variables, with their Kendall's tau. It makes no call of g.

    Args:
        problem: Whose variables to draw.
        variables: The two to show, such as `("R", "q[3]")`. The default is the first two of the first copula, or else
            the most correlated pair.
        samples: How many to draw.
        seed: Decides the samples.
        ax: Axes to draw in.

    Returns:
        The axes.

    Example:
        >>> import jaxrel as rel
        >>> rel.plot.dependence(rel.examples.load("r-s"), samples=100).get_xlabel()
        'R'
    """
    check_problem(problem)
    pair, count = _choose_pair(problem, variables), check_integer("samples", samples, 2, 10**6)
    x, y = compute_physical_columns(problem.model, draw_standard_samples(problem.model, count, seed))[:, pair].T
    ax = style.axes(ax)
    ax.plot(x, y, ".", color=style.BLUE, ms=3, mew=0, alpha=0.5, rasterized=True)
    title = f"Dependence: {count:,} samples, with Kendall's tau {scipy.stats.kendalltau(x, y).statistic:z.2f}"
    across, up = (style.format_quantity(problem.model.layout.value_labels[i], problem.units) for i in pair)
    return style.finish(ax, title, across, up)


def _choose_pair(problem: Problem, variables: Sequence[str] | None) -> list[int]:
    labels, joint = problem.model.layout.value_labels, problem.model.joint
    if len(labels) < 2:
        raise ValueError("A figure of the dependence needs at least two variables.")
    if variables is None:
        if joint.copulas:
            pair = joint.copulas[0].at[:2]
        elif joint.cholesky is None or len(joint.cholesky) < 2:
            return [0, 1]
        else:
            pairs = np.triu_indices(len(joint.cholesky), 1)
            pair = np.transpose(pairs)[abs(joint.normal_correlation[pairs]).argmax()]
        variables = [joint.layout.labels[i] for i in pair]
    return find_pair_indices(labels, variables)


def find_pair_indices(labels: list[str], variables: Sequence[str]) -> list[int]:
    """The indices of the two variables that a user chose for a figure."""
    if isinstance(variables, str) or len(set(variables)) != 2 or len(variables) != 2:
        raise ValueError(f"variables must name two of {format_names(labels)}, not {variables!r}.")
    for name in set(variables) - set(labels):
        raise ValueError(f"There is no variable {name!r}.{suggest_name(name, labels)} They are {format_names(labels)}.")
    return [labels.index(name) for name in variables]
