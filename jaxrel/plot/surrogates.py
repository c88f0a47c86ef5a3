"""Figures of a trained surrogate."""

from typing import Any

import numpy as np

from jaxrel.engine.kernels.threefry import check_seed
from jaxrel.engine.options import check_integer
from jaxrel.model.problem import Problem
from jaxrel.plot import style
from jaxrel.plot.style import Axes
from jaxrel.surrogates.designs import sample_widely
from jaxrel.surrogates.of_table import read_columns
from jaxrel.surrogates.surrogate import Surrogate


def parity(
    surrogate: Surrogate,
    truth: Any,
    *,
    output: str | None = None,
    samples: int = 200,
    seed: int = 0,
    ax: Axes | None = None,
) -> Axes:
    """The surrogate's values against the true ones.

    Args:
        surrogate: What to check.
        truth: The true `Problem`, which is called at `samples` new points that reach into the tails; or a table with
            the surrogate's inputs and output.
        output: Which to show, if there are several; the first by default.
        samples: How many points, for a problem.
        seed: Decides those points.
        ax: Axes to draw in.

    Returns:
        The axes.

    Example:
        >>> import jaxrel as rel
        >>> table = {"x": list(range(30)), "y": [x**2 for x in range(30)]}
        >>> surrogate = rel.fit_response(table, inputs="x", outputs="y", model="quadratic")
        >>> rel.plot.parity(surrogate, table).get_xlabel()
        'true y'
    """
    style.require(surrogate, Surrogate, "parity", "a Surrogate")
    output = surrogate.outputs[0] if output is None else output
    if output not in surrogate.outputs:
        raise ValueError(f"output must be one of {surrogate.outputs}, not {output!r}.")
    if isinstance(truth, Problem):
        if not surrogate.is_of_limit_state:
            raise TypeError("This surrogate is not of a limit state, so compare it with a table.")
        count = check_integer("samples", samples, 2, 10**6)
        # A stream of its own, or the same seed would give the training points again.
        u = sample_widely(count, truth.dimension, np.random.default_rng([check_seed(seed), 1]))
        inputs, true = truth.to_physical(u), truth.model.build_evaluator().evaluate(u)
    else:
        inputs = read_columns(truth, [*surrogate.inputs, output])
        true = inputs.pop(output)
    predicted = surrogate(**inputs)
    predicted = predicted[output] if len(surrogate.outputs) > 1 else predicted
    ax, name, known = style.axes(ax), style.text(output), np.isfinite(true)
    ends = [min(true[known].min(), predicted[known].min()), max(true[known].max(), predicted[known].max())]
    ax.plot(ends, ends, color=style.GREY, lw=1, label="exact")
    ax.plot(true, predicted, "o", color=style.BLUE, ms=3, alpha=0.7, mew=0, label="point")
    if surrogate.is_probability:
        ax.set(xscale="log", yscale="log")
    else:
        ax.locator_params(nbins=5)
    ax.set_box_aspect(1)
    error = np.sqrt(np.mean((predicted - true)[known] ** 2))
    title = f"Parity: RMSE {error:.3g} over {known.sum()} points"
    return style.finish(ax, title, f"true {name}", f"surrogate's {name}")


def training(surrogate: Surrogate, *, ax: Axes | None = None) -> Axes:
    """The training and validation losses, step by step.

    Args:
        surrogate: A trained network.
        ax: Axes to draw in.

    Returns:
        The axes.

    Example:
        >>> import jaxrel as rel
        >>> table = {"x": list(range(30)), "y": [x**2 for x in range(30)]}
        >>> surrogate = rel.fit_response(table, inputs="x", outputs="y", hidden=4)
        >>> rel.plot.training(surrogate).get_xlabel()
        'step'
    """
    style.require(surrogate, Surrogate, "training", "a Surrogate")
    if not len(surrogate.history):
        raise ValueError("A quadratic is fitted in one step, so it has no training curve. Use plot.parity.")
    ax, steps = style.axes(ax), np.arange(1, len(surrogate.history) + 1)
    ax.semilogy(steps, surrogate.history[:, 0], color=style.BLUE, label="training")
    ax.semilogy(steps, surrogate.history[:, 1], color=style.VERMILION, ls="--", label="validation")
    return style.finish(ax, "Training of the network", "step", "scaled loss")
