"""Surrogates from a table: of results that already exist, and of pf over a problem's parameters."""

import dataclasses
import functools
import os
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from scipy.special import ndtr, ndtri

from jaxrel.engine.messages import format_names, suggest_name
from jaxrel.engine.progress import show_progress
from jaxrel.io.tables import read_table
from jaxrel.model.methods import public_method
from jaxrel.model.problem import Problem, check_problem
from jaxrel.results.base import Result
from jaxrel.results.diagnostics import Diagnostic
from jaxrel.sampling.crude.monte_carlo import monte_carlo
from jaxrel.surrogates.design_slopes import are_slopes_consistent, compute_beta_slopes
from jaxrel.surrogates.regression import MIN_ROWS, Dataset, FitOptions, compute_errors, fit, predict_rows
from jaxrel.surrogates.surrogate import Surrogate

_MAX_ROWS = 10**6  # every training step uses them all


@public_method
def fit_response(
    table: Any,
    *,
    inputs: str | Sequence[str],
    outputs: str | Sequence[str],
    hidden: int | Sequence[int] | None = None,
    model: str = "network",
    ensemble: int = 1,
    trend: bool = True,
    test_fraction: float = 0.15,
    seed: int = 0,
) -> Surrogate:
    """Train on existing results. The surrogate is called by name inside a limit state.

    The models and their training are those of `fit_surrogate`.

    Args:
        table: A DataFrame, a dictionary of columns, or a path for `read_table`.
        inputs: The names of the columns to predict from.
        outputs: The names of the columns to predict.
        hidden: Neurons in the tanh layer, or in each of several. None chooses among 6, 12 and 24 by validation.
        model: "network", or "quadratic" for a response surface.
        ensemble: How many networks to train together and average.
        trend: Fit a plane first, and the network to what it leaves.
        test_fraction: The share of the rows that is held out for `errors`.
        seed: Decides the split and the training.

    Returns:
        A `Surrogate` that gives one value, or a dictionary of several.

    Raises:
        ValueError: If a column is missing or holds anything but numbers, there are under 10 rows, or an input is
            constant or a linear function of the others.

    Example:
        >>> import jaxrel as rel
        >>> table = {"load": range(20), "drift": [0.5 * load**2 for load in range(20)]}
        >>> response = rel.fit_response(table, inputs="load", outputs="drift", model="quadratic")
        >>> print(f"{response(load=3.0):.2f}")
        4.50
    """
    options = FitOptions(
        model=model, hidden=hidden, ensemble=ensemble, trend=trend, test_fraction=test_fraction, seed=seed
    )
    inputs, outputs = ([names] if isinstance(names, str) else list(names) for names in (inputs, outputs))
    if not inputs or not outputs or len({*inputs, *outputs}) < len(inputs) + len(outputs):
        raise ValueError("inputs and outputs must each name at least one column, and no column twice.")
    columns = read_columns(table, inputs + outputs)
    check_inputs({name: columns[name] for name in inputs})
    return _fit_columns({name: columns[name] for name in inputs}, {name: columns[name] for name in outputs}, options)


def fit_probability(
    problem: Problem,
    designs: Any,
    *,
    method: Callable[[Problem], Result] | None = None,
    hidden: int | Sequence[int] | None = None,
    ensemble: int = 1,
    test_fraction: float = 0.2,
    seed: int = 0,
    gradients: bool | None = None,
) -> Surrogate:
    """Train a network from some of a problem's `parameters` to its pf: the global network of ANN-MCS.

    `method` finds pf for each design. The network learns beta = -Phi^-1(pf), and gives Phi(-beta). It also learns
    each design's first-order derivatives, from its design points u*:

        d beta / d theta = (dg / d theta) / |grad g|  at u*

    Any warnings of the designs' results are issued as one `UserWarning`.

    Args:
        problem: The problem, whose other parameters stay as they are.
        designs: A table, as for `fit_response`, with a column for each parameter to vary and a row for each design.
        method: Gives a result with a `pf` for one design's problem. The default is Monte Carlo to a c.o.v. of 1 %.
        hidden: Neurons in the tanh layer, or in each of several. None chooses among 6, 12 and 24 by validation.
        ensemble: How many networks to train together and average.
        test_fraction: The share of the designs that is held out for `errors`.
        seed: Decides the default method's samples, the split and the training.
        gradients: Train on the derivatives too, which takes a short FORM search for each design whose result has no
            design point. By default it does, unless g is a `BlackBox` or they disagree with the designs' betas.

    Returns:
        A `Surrogate` of pf. Its `errors` also hold "relative", the mean relative error of pf on the designs held out.

    Raises:
        ValueError: If the table is unfit, as for `fit_response`, or a design's pf is 0, 1 or not converged; or if
            `gradients=True` and there are none.

    References:
        Kamyab Moghadas and Fadaee (2011), Reliability assessment of structures by Monte Carlo simulation and neural
        networks.

    Example:
        >>> import jaxrel as rel
        >>> problem = rel.Problem(lambda S, R: R - S, {"S": rel.Normal(mean=10, std=5)}, parameters={"R": 20.0})
        >>> pf = rel.fit_probability(problem, {"R": range(15, 27)}, method=rel.form, hidden=2)
        >>> print(f"{pf(R=20.0):.3f}")
        0.023
    """
    check_problem(problem)
    options = FitOptions(hidden=hidden, ensemble=ensemble, test_fraction=test_fraction, seed=seed)
    if gradients and not problem.model.limit_state.is_traceable:
        raise ValueError("A BlackBox or uncompiled g has no gradients to train on. Leave `gradients` out.")
    method = method or functools.partial(monte_carlo, samples=1e8, target_cov=0.01, seed=seed)
    columns = read_columns(designs, None)
    check_inputs(columns)
    rows = [dict(zip(columns, values, strict=True)) for values in zip(*columns.values(), strict=True)]
    results: list[Result] = []
    with show_progress(len(rows), "designs") as report:
        for row in rows:
            results.append(method(problem.replace(parameters=row)))
            if not results[-1].converged or not 0 < results[-1].pf < 1:
                raise ValueError(f"The design {_describe(row)} has no usable pf. {' '.join(results[-1].warnings)}")
            report(len(results))
    if warned := [(row, result) for row, result in zip(rows, results, strict=True) if result.warnings]:
        warnings.warn(_merge_warnings(warned, len(rows)), stacklevel=2)
    pf, slopes, searched = np.array([result.pf for result in results]), None, 0
    if gradients is not False and problem.model.limit_state.is_traceable:
        slopes, searched = _compute_design_slopes(problem, rows, results, seed, is_required=bool(gradients))
    # Slopes keep the network from swinging between designs, and there are too few designs to spare any.
    options = dataclasses.replace(options, validates=slopes is None)
    surrogate = _fit_columns(columns, {"pf": pf}, options, is_probability=True, slopes=slopes)
    calls = searched + sum(result.calls for result in results)
    return dataclasses.replace(surrogate, calls=calls, gradient_calls=0 if slopes is None else len(rows))


def _compute_design_slopes(
    problem: Problem, rows: Sequence[Mapping[str, float]], results: Sequence[Result], seed: int, is_required: bool
) -> tuple[np.ndarray | None, int]:
    """d beta / d parameter for each design, or None if they are not to be trained on; and the calls spent."""
    slopes, calls = np.empty((len(rows), len(rows[0]))), 0
    with show_progress(len(rows), "derivatives") as report:
        for index, (row, result) in enumerate(zip(rows, results, strict=True)):
            slopes[index], spent = compute_beta_slopes(problem.replace(parameters=row), result, list(row), seed)
            calls += spent
            if not np.isfinite(slopes[index]).all():
                if is_required:
                    raise ValueError(f"beta has no derivative at the design {_describe(row)}. Leave `gradients` out.")
                return None, calls
            report(index + 1)
    x, beta = np.array([list(row.values()) for row in rows]), -ndtri([result.pf for result in results])
    return slopes if is_required or are_slopes_consistent(x, beta, slopes) else None, calls


def check_inputs(columns: Mapping[str, np.ndarray]) -> None:
    for name, column in columns.items():
        if np.ptp(column) == 0:
            raise ValueError(f"The input {name!r} never varies, so its effect cannot be learnt. Leave it out.")
    centred = [(column - column.mean()) / np.ptp(column) for column in columns.values()]
    if np.linalg.matrix_rank(centred, rtol=1e-9) < len(columns):
        raise ValueError("An input is a linear function of the others, so their effects cannot be told apart.")


def _describe(row: Mapping[str, float]) -> str:
    return ", ".join(f"{name}={value:g}" for name, value in row.items())


def _merge_warnings(warned: Sequence[tuple[Mapping[str, float], Result]], designs: int) -> str:
    """The first warning of each code."""
    kinds: dict[str, str] = {}
    for row, result in warned:
        for text in result.warnings:
            kinds.setdefault(getattr(text, "code", text), f"At {_describe(row)}: {text}")
    return Diagnostic(
        "design_warnings",
        f"The pf of {len(warned)} of the {designs} designs came with warnings. {' '.join(kinds.values())}",
    )


def read_columns(table: Any, names: Sequence[str] | None) -> dict[str, np.ndarray]:
    if isinstance(table, str | os.PathLike):
        table = read_table(table, columns=names)
    if not hasattr(table, "keys"):
        raise TypeError(f"A table is a DataFrame, a dictionary of columns, or a path, not a {type(table).__name__}.")
    columns = {}
    for name in names or list(table.keys()):
        if not isinstance(name, str) or name not in table:
            known = list(table.keys())
            raise ValueError(
                f"The table has no column {name!r}.{suggest_name(name, known)} It has {format_names(known)}."
            )
        cells = np.asarray(table[name])
        if cells.ndim != 1:
            raise ValueError(f"Column {name!r} must be one list of numbers.")
        if len(cells) > _MAX_ROWS:
            raise ValueError(f"The table has {len(cells):,} rows, over the limit of {_MAX_ROWS:,}. Train on a sample.")
        are_numbers = cells.dtype.kind in "biuf" and np.isfinite(cells).all()
        for row, cell in enumerate([] if are_numbers else cells.tolist(), 1):
            if not isinstance(cell, int | float) or not np.isfinite(cell):
                raise ValueError(f"Row {row} of column {name!r} is {cell!r}, not a number. Correct it or drop the row.")
        columns[name] = cells.astype(float)
    lengths = {len(column) for column in columns.values()}
    if len(lengths) != 1 or min(lengths) < MIN_ROWS:
        raise ValueError(f"The table's columns must be equally long, with at least {MIN_ROWS} rows.")
    return columns


def _fit_columns(
    inputs: Mapping[str, np.ndarray],
    outputs: Mapping[str, np.ndarray],
    options: FitOptions,
    is_probability: bool = False,
    slopes: np.ndarray | None = None,
) -> Surrogate:
    x, y = (np.column_stack(list(columns.values())) for columns in (inputs, outputs))
    result = fit(Dataset(x, -ndtri(y) if is_probability else y, slopes), options)
    predicted = predict_rows(result.predictor, x)
    predicted = ndtr(-predicted) if is_probability else predicted
    errors = compute_errors(predicted, y, result)
    if is_probability:
        errors["relative"] = abs(predicted / y - 1)[result.tested].mean(axis=0)
    return Surrogate(
        outputs=tuple(outputs),
        errors={
            kind: dict(zip(outputs, values.tolist(), strict=True)) if len(outputs) > 1 else float(values[0])
            for kind, values in errors.items()
        },
        calls=len(x),
        gradient_calls=0,
        history=result.history,
        _shapes=dict.fromkeys(inputs, ()),
        _predictor=result.predictor,
        _training_points=x[result.seen],
        _is_probability=is_probability,
    )
