"""A surrogate of g, trained on calls of the true model."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxrel.engine.kernels.derivatives import build_value_and_gradient
from jaxrel.engine.options import check_integer, check_max_calls, is_number
from jaxrel.io.tables import read_table
from jaxrel.model.methods import public_method
from jaxrel.model.model import Model
from jaxrel.model.problem import Problem, check_problem
from jaxrel.surrogates import designs
from jaxrel.surrogates.of_table import check_inputs, read_columns
from jaxrel.surrogates.regression import Dataset, FitOptions, compute_errors, compute_rms, fit, predict_rows
from jaxrel.surrogates.settings import SETTINGS
from jaxrel.surrogates.surrogate import Surrogate, get_distribution_keywords
from jaxrel.surrogates.user_network import UserNetwork


@public_method
def fit_surrogate(
    problem: Problem,
    *,
    samples: float | None = None,
    hidden: int | Sequence[int] | None = None,
    model: str = "network",
    network: Any = None,
    optimizer: Any = None,
    steps: int | None = None,
    design: Any = "adaptive",
    bound: float | None = None,
    gradients: bool | None = None,
    ensemble: int = 1,
    trend: bool = True,
    test_fraction: float = 0.15,
    max_calls: float | None = None,
    seed: int = 0,
) -> Surrogate:
    """Train a surrogate of g. Its `problem` runs in every method.

    With z the standardised variables, g is fitted by least squares as

        network:    c + b . z + W2 tanh(W1 z + b1)
        quadratic:  c + b . z + z . A z

    A network is trained by Levenberg-Marquardt, or if it is large by Adam and L-BFGS, until its error on validation
    points stops falling. Results from a surrogate carry its error, which is in none of their intervals.

    Args:
        problem: The true model, at its present `parameters`.
        samples: Calls of the true model, the test points included. The default is 100 a variable, from 400 to 1,000.
        hidden: Neurons in the tanh layer, or in each of several. None chooses among 6, 12 and 24 by validation.
        model: "network", or "quadratic" for a response surface.
        network: Your own Flax NNX module, in place of the tanh layers. It maps standardised inputs of shape (rows,
            inputs) to (rows, 1). A copy is trained from its present weights, in evaluation mode: without dropout.
        optimizer: Your own Optax optimiser. Each step uses all training points, and the weights with the least
            validation loss are kept.
        steps: The steps of `optimizer`; 5,000 by default.
        design: "adaptive" spreads half the points widely and puts the rest near a pilot fit's g = 0, a tenth of all
            around its design points. "uniform" fills a box in standard normal space. "random", "lhs" and "sobol" follow
            the variables' distribution. Or your own points: a table as for `fit_response`, of physical values, with the
            columns of `problem.sample`. If it has the column `g`, the true model is not called.
        bound: The half-width of the "uniform" box; 4 by default.
        gradients: Train a network on the true gradients too. By default it does, if they are finite and not all 0.
        ensemble: How many networks to train together and average.
        trend: Fit a plane first, and the network to what it leaves.
        test_fraction: The share of the points that is held out for `errors`. None around a design point are.
        max_calls: The most calls of the true model. It lowers `samples`, and a larger table as `design` is refused.
        seed: Decides the points and the training.

    Returns:
        A `Surrogate`, whose `errors` are measured on the points held out.

    Raises:
        ValueError: If options contradict each other, or g has a value at too few points.

    References:
        Kazemi Elaki, Shabakhty, Abbasi Kia and Sanayee Moghaddam (2016), for a network in place of g.

    Example:
        >>> import jaxrel as rel
        >>> surrogate = rel.fit_surrogate(rel.examples.load("r-s"), samples=40, model="quadratic", design="sobol")
        >>> print(f"{surrogate(R=5.0, S=2.0):.2f}")
        3.00
    """
    check_problem(problem)
    dimension, inputs = problem.dimension, len(problem.model.layout.value_labels)
    options = FitOptions(
        model=model,
        hidden=hidden,
        ensemble=ensemble,
        trend=trend,
        test_fraction=test_fraction,
        seed=seed,
        network=None if network is None else UserNetwork.from_module(network, inputs),
        optimizer=optimizer,
        steps=steps,
    )
    if problem.model.joint.fields and max(dimension, inputs) > SETTINGS.max_with_fields:
        raise ValueError(
            f"With fields, a surrogate takes up to {SETTINGS.max_with_fields:,} values and as many terms, and here "
            f"are {inputs:,} and {dimension:,}. Use fewer points."
        )
    count = check_integer("samples", np.clip(100 * dimension, 400, 1000) if samples is None else samples, 20, 10**6)
    count, given_x, given_g = int(min(count, check_max_calls(max_calls, 20))), None, None
    if not isinstance(design, str) or Path(design).suffix:
        if samples is not None:
            raise ValueError("A table as design sets the number of points. Leave `samples` out.")
        given_x, given_g = _read_design(problem, design)
        count, design = len(given_x), "table"
        if given_g is None and count > check_max_calls(max_calls):
            raise ValueError(f"design has {count:,} rows, each a call of g, and max_calls is {max_calls}.")
    elif design not in designs.DESIGNS:
        raise ValueError(f"design must be a table or one of {designs.DESIGNS}, not {design!r}.")
    if gradients and given_g is not None:
        raise ValueError("A design with the column 'g' has no gradients to train on. Leave out one or the other.")
    if bound is not None and (design != "uniform" or not is_number(bound) or not 0 < float(bound) <= 37):
        raise ValueError("bound is for design='uniform', and is a number of standard deviations up to 37.")
    if gradients and model == "quadratic":
        raise ValueError("A quadratic response surface does not use gradients.")
    if gradients and not problem.model.limit_state.is_traceable:
        raise ValueError("A BlackBox or uncompiled g has no gradients to train on. Leave `gradients` out.")

    evaluator, rng = problem.model.build_evaluator(), np.random.default_rng(seed)
    with_slopes = gradients is not False and model == "network" and problem.model.limit_state.is_traceable
    refining = int(SETTINGS.refining_share * count) if design == "adaptive" and model == "network" else 0
    rows = np.full((count, 2 * inputs + 1), np.nan)

    def evaluate(first: int, u: np.ndarray) -> Dataset:
        u = designs.visit_steps(problem.model, u, rng) if given_x is None else u
        if with_slopes:
            rows[first : first + len(u)] = evaluator.map_rows(_with_slopes, u)
        else:
            values = [value.reshape(len(u), -1) for value in problem.to_physical(u).values()]
            rows[first : first + len(u), : inputs + 1] = np.column_stack([*values, evaluator.evaluate(u)])
        x, g, slopes = np.split(rows, [inputs, inputs + 1], axis=1)
        defined = slopes[np.isfinite(g[:, 0])]
        informative = gradients or (with_slopes and np.isfinite(defined).all() and defined.any())
        return Dataset(x, g, slopes if informative else None, refining)

    if given_g is not None:
        data = Dataset(given_x, given_g[:, None])
    elif given_x is not None:
        data = evaluate(0, _convert_to_standard(problem, given_x))
    elif design == "adaptive":
        pilot = fit(evaluate(0, designs.sample_widely(count // 2, dimension, rng)), options, is_pilot=True)
        near_surface = designs.sample_near_surface(problem.model, pilot.predictor, count - count // 2, refining, rng)
        data = evaluate(count // 2, near_surface)
    else:
        data = evaluate(0, designs.sample_fixed(design, count, dimension, bound or SETTINGS.bound, rng))

    result = fit(data, options)
    predicted = predict_rows(result.predictor, data.x)
    errors = {kind: float(value[0]) for kind, value in compute_errors(predicted, data.y, result).items()}
    # The third of the test points nearest g = 0 by either model, so that a false g = 0 counts too.
    nearness = np.minimum(abs(data.y), abs(predicted))[result.tested, 0]
    near = np.argsort(nearness)[: -(-len(nearness) // 3)]
    errors["rmse_near_zero"] = float(compute_rms((predicted - data.y)[result.tested][near])[0])
    return Surrogate(
        outputs=("g",),
        errors=errors,
        calls=evaluator.calls if given_g is None else count,
        gradient_calls=evaluator.calls if with_slopes else 0,
        history=result.history,
        _shapes=problem.model.layout.shape_by_name,
        _predictor=result.predictor,
        _training_points=data.x[result.seen],
        _undefined=int(np.isnan(data.y).sum()),
        _parameters={name: value.tolist() for name, value in problem.model.parameters.items()},
        _distribution=get_distribution_keywords(problem),
    )


def _read_design(problem: Problem, table: Any) -> tuple[np.ndarray, np.ndarray | None]:
    """Return the physical values as rows, and g if the table has it."""
    table = read_table(table) if isinstance(table, str | os.PathLike) else table
    labels = problem.model.layout.value_labels
    g_label = "limit state" if "g" in labels else "g"  # as in `Problem.sample`
    has_g = hasattr(table, "keys") and g_label in table
    columns = read_columns(table, [*labels, g_label] if has_g else labels)
    g = columns.pop(g_label, None)
    if not problem.model.joint.fields:  # whose values are linear functions of fewer terms
        check_inputs(columns)
    return np.column_stack(list(columns.values())), g


def _convert_to_standard(problem: Problem, x: np.ndarray) -> np.ndarray:
    u = problem.to_standard({name: x[:, indices] for name, indices in problem.model.layout.value_indices.items()})
    if len(rows := np.flatnonzero(~np.isfinite(u).all(axis=1))):
        raise ValueError(
            f"Row {rows[0] + 1} of design is at or beyond the end of a variable's range, where g cannot be evaluated. "
            "Drop the row, or add the column 'g'."
        )
    return u


def _with_slopes(model: Model, u: jax.Array) -> jax.Array:
    """x, g and dg / dx."""
    x = designs.flatten_inputs(model, u)
    g, slopes = build_value_and_gradient(model.evaluate_flat_values)(x)
    return jax.numpy.concatenate([x, g[None], slopes])
