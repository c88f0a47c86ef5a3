"""The cheap part of a problem: from u to the solver's inputs, and from its outputs to g and the likelihood."""

import math
from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxrel.engine.interpreter import Interpreter
from jaxrel.engine.interpreter.arrays import broadcast_samples
from jaxrel.engine.tracing.program import trace_function
from jaxrel.model.problem import Problem

Arrays = dict[str, np.ndarray]


def split_columns(rows: Any, shapes: Mapping[str, tuple[int, ...]]) -> dict[str, Any]:
    """Arrays by name, from their elements side by side on the last axis."""
    ends = np.cumsum([math.prod(shape) for shape in shapes.values()])
    return {
        name: rows[..., end - math.prod(shape) : end].reshape(rows.shape[:-1] + shape)
        for (name, shape), end in zip(shapes.items(), ends, strict=True)
    }


def join_columns(arrays: Mapping[str, Any], shapes: Mapping[str, tuple[int, ...]], count: int) -> np.ndarray:
    """The inverse of `split_columns`, for `count` rows. An array without an axis of rows is repeated."""
    return np.hstack(
        [
            np.broadcast_to(arrays[name], (count, *shape)).reshape(count, math.prod(shape))
            for name, shape in shapes.items()
        ]
    ).astype(float)


class Target:
    """A problem with a solver, whose varying inputs are those of `input_shapes`. Inputs and outputs are rows."""

    def __init__(self, problem: Problem, input_shapes: Mapping[str, tuple[int, ...]]) -> None:
        self.model = model = problem.model
        self.input_shapes, self.dimension, self.is_observed = input_shapes, model.dimension, bool(model.observations)
        outer, observations = model.limit_state.outer, [each.with_solver(None) for each in model.observations]  # type: ignore[attr-defined]
        taken = {name for each in (outer, *observations) for name in each.names}
        shapes = model.layout.shape_by_name | dict(input_shapes) | model.output_shapes
        self._names = [name for name in shapes if name in taken]

        def evaluate_sample(*arrays: Any) -> tuple[Any, Any]:
            values, log_fit = model.parameters | dict(zip(self._names, arrays, strict=True)), jnp.zeros(())
            for each in observations:
                reading = each.reading("float64", values)
                log_fit -= reading @ reading / 2 if each.data else jnp.where(reading[0] > 0, 0, jnp.inf)
            return outer("float64", values), log_fit

        program = trace_function(evaluate_sample, [shapes[name] for name in self._names], None)[0]
        self._run_program = Interpreter(program).bind_shared()

    def to_values(self, u: np.ndarray) -> Arrays:
        """The variables and the solver's varying parameters, with a row for each point."""
        varying = {name: self.model.parameters[name] for name in self.input_shapes if name in self.model.parameters}
        repeated = {name: np.broadcast_to(each, (len(u), *each.shape)) for name, each in varying.items()}
        return self.model.to_physical(u) | repeated

    def to_inputs(self, values: Arrays) -> np.ndarray:
        return join_columns(values, self.input_shapes, len(next(iter(values.values()))))

    def evaluate(self, values: Arrays, outputs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """g and the log of the likelihood over its peak. `outputs` may have axes in front of the rows of `values`."""
        batch = outputs.shape[:-1]
        named = split_columns(outputs.reshape(-1, outputs.shape[-1]), self.model.output_shapes)
        repeats = math.prod(batch[:-1])
        columns = [
            np.moveaxis(named[name], 0, -1) if name in named else np.tile(np.moveaxis(values[name], 0, -1), repeats)
            for name in self._names
        ]
        with np.errstate(all="ignore"):
            g, log_fit = (
                broadcast_samples(each, math.prod(batch)).reshape(batch) for each in self._run_program(*columns)
            )
        return np.where(np.isnan(outputs).any(axis=-1), np.nan, g), np.where(np.isnan(log_fit), -np.inf, log_fit)

    def evaluate_runs(self, inputs: np.ndarray, outputs: np.ndarray, u: np.ndarray) -> np.ndarray:
        """g of each run (columns), with the variables outside the solver as at each point of `u` (rows)."""
        if not len(inputs):
            return np.empty((len(u), 0))
        outside = {name: np.repeat(each, len(inputs), axis=0) for name, each in self.to_values(u).items()}
        values = outside | split_columns(np.tile(inputs, (len(u), 1)), self.input_shapes)
        return self.evaluate(values, np.tile(outputs, (len(u), 1)))[0].reshape(len(u), len(inputs))
