"""The source of the named outputs that g and observations take: a box, or a surrogate in its place."""

import copy
import functools
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxrel.engine.differences import MAX_DIGITS
from jaxrel.engine.hardware.precision import cast
from jaxrel.engine.interpreter import Interpreter
from jaxrel.engine.interpreter.arrays import broadcast_samples
from jaxrel.engine.tracing.cost import Cost
from jaxrel.engine.tracing.plain_call import BatchFunction, call_plain
from jaxrel.engine.tracing.program import trace_function
from jaxrel.external.outputs import Shapes, count_columns

Arrays = dict[str, np.ndarray]

MARGIN_NAME = "_margin"  # the one output of a solver that computes g itself


class Runs(NamedTuple):
    """Arrays by name, with the runs on the first axis."""

    inputs: Arrays
    outputs: Arrays


class Solver(ABC):
    """A solver, matched to a problem's names.

    Attributes:
        box: The `BlackBox` that the user passed, or None.
        input_shapes: Of the variables and parameters that it takes.
        example: The outputs of one run.
        scales: The size of a typical change of each input, for a derivative inside a trace.
        undefined: What a run without a result means: "failure" or "unknown".
        workers: The number of runs that are made at once.
        weights: A pytree of the numbers that can change without a compilation.
    """

    box: Any = None
    input_shapes: Shapes
    variable_names: tuple[str, ...]
    parameter_names: tuple[str, ...]
    example: Arrays
    scales: Arrays
    cost: Cost
    defaulted: Sequence[str] = ()
    undefined, workers, is_batched, is_traceable = "failure", 1, True, False
    weights: Any = None

    def _set_inputs(self, names: Sequence[str], shapes: Shapes, parameters: Collection[str]) -> None:
        self.input_shapes = {name: shapes[name] for name in names}
        self.variable_names = tuple(name for name in names if name not in parameters)
        self.parameter_names = tuple(name for name in names if name in parameters)
        self.example, self.scales = {MARGIN_NAME: np.ones(())}, {name: np.ones(shapes[name]) for name in names}

    @property
    def output_shapes(self) -> Shapes:
        return {name: each.shape for name, each in self.example.items()}

    @property
    def is_margin(self) -> bool:
        return MARGIN_NAME in self.example

    @property
    @abstractmethod
    def calls(self) -> int:
        """The number of runs that have been paid for."""

    @abstractmethod
    def run(self, values: Mapping[str, Any]) -> Arrays:
        """Return the outputs, with the samples first. Each input has its own shape, or an axis of samples in front."""

    @abstractmethod
    def get_runs(self) -> Runs:
        """Return the stored runs that gave a result."""

    def count_digits(self, names: Collection[str]) -> int:
        """Return the fewest significant digits that the latest runs show in any of the outputs `names`."""
        return MAX_DIGITS

    def list_warnings(self) -> tuple[str, ...]:
        return ()

    def select_outputs(self, names: Collection[str]) -> Self:
        other = copy.copy(self)
        other.example = {name: each for name, each in self.example.items() if name in names}
        other.__dict__.pop("_batch_function", None)
        return other

    def with_weights(self, weights: Any) -> Self:
        return self

    def __call__(self, dtype: Any, values: Mapping[str, Any]) -> dict[str, Any]:
        """Return the outputs of one sample, under a trace."""
        row = call_plain(self._batch_function, *(jnp.asarray(values[name], dtype) for name in self.input_shapes))
        ends = np.cumsum([each.size for each in self.example.values()])
        pairs = zip(self.example.items(), ends, strict=True)
        return {name: row[end - each.size : end].reshape(each.shape) for (name, each), end in pairs}

    @functools.cached_property
    def _batch_function(self) -> BatchFunction:
        def run_columns(columns: Sequence[np.ndarray]) -> np.ndarray:
            outputs = self.run({name: np.moveaxis(x, -1, 0) for name, x in zip(self.scales, columns, strict=True)})
            return np.hstack([outputs[name].reshape(len(outputs[name]), -1) for name in self.example]).T

        return BatchFunction(run_columns, count_columns(self.output_shapes), list(self.scales.values()))

    def _broadcast_inputs(self, values: Mapping[str, Any]) -> Arrays:
        arrays = {name: np.asarray(values[name], float) for name in self.input_shapes}
        batches = [each.shape[: each.ndim - len(self.input_shapes[name])] for name, each in arrays.items()]
        batch = np.broadcast_shapes((1,), *batches)
        return {name: np.broadcast_to(each, batch + self.input_shapes[name]) for name, each in arrays.items()}

    def _interpret_function(self, function: Callable[..., dict[str, Any]]) -> Callable[[Arrays], Arrays]:
        """Return the batched NumPy form of a traceable function of the inputs of one sample."""
        names, shapes = list(self.input_shapes), list(self.input_shapes.values())
        program, result, _ = trace_function(
            lambda *arrays: function("float64", dict(zip(names, arrays, strict=True))), shapes, None
        )
        run_program = Interpreter(program).bind_shared()

        def run_batch(inputs: Arrays) -> Arrays:
            columns = run_program(*(np.moveaxis(inputs[name], 0, -1) for name in names))
            arrays = (np.moveaxis(broadcast_samples(each, len(inputs[names[0]])), -1, 0) for each in columns)
            return dict(zip(sorted(result), map(np.array, arrays), strict=True))

        return run_batch


class LimitStateSolver(Solver):
    """A limit state that is not a box, as a solver whose one output is g."""

    def __init__(self, limit_state: Any, shapes: Shapes, parameters: Collection[str]) -> None:
        self._set_inputs(limit_state.names, shapes, parameters)
        self._limit_state, self.cost = limit_state, limit_state.cost + Cost(calls_python=True)
        self._run_batch = self._interpret_function(lambda dtype, values: {MARGIN_NAME: limit_state(dtype, values)})
        self._batches = [{name: np.empty((0, *shape)) for name, shape in (shapes | self.output_shapes).items()}]  # type: ignore[operator]

    @property
    def calls(self) -> int:
        return sum(len(each[MARGIN_NAME]) for each in self._batches)

    def run(self, values: Mapping[str, Any]) -> Arrays:
        outputs = self._run_batch(inputs := self._broadcast_inputs(values))
        self._batches.append({name: each.copy() for name, each in (inputs | outputs).items()})
        return outputs

    def get_runs(self) -> Runs:
        g = np.concatenate([each[MARGIN_NAME] for each in self._batches])
        inputs = {name: np.concatenate([each[name] for each in self._batches]) for name in self.input_shapes}
        return Runs({name: each[~np.isnan(g)] for name, each in inputs.items()}, {MARGIN_NAME: g[~np.isnan(g)]})

    def list_warnings(self) -> tuple[str, ...]:
        return self._limit_state.list_warnings()


class Emulator(Solver):
    """A traceable surrogate in the place of `solver`.

    `predict(weights, inputs)` maps the inputs of one sample to outputs, both by name, in about `operations` steps.
    """

    is_traceable = True

    def __init__(
        self, solver: Solver, predict: Callable[[Any, dict[str, Any]], dict[str, Any]], weights: Any, operations: int
    ) -> None:
        self.original: Solver = solver.original if isinstance(solver, Emulator) else solver
        self._predict, self.weights = predict, weights
        self._set_inputs(list(solver.input_shapes), solver.input_shapes, solver.parameter_names)
        self.example, self.undefined, self.defaulted = solver.example, solver.undefined, solver.defaulted
        self.cost = Cost(
            operations, max(1, operations // (count_columns(self.input_shapes) + 1)), equations=50, steps=50
        )

    @property
    def calls(self) -> int:
        return 0

    def __call__(self, dtype: Any, values: Mapping[str, Any]) -> dict[str, Any]:
        inputs = {name: jnp.asarray(values[name], dtype) for name in self.input_shapes}
        return cast(dict(self._predict(cast(self.weights, dtype), inputs)), dtype)

    def run(self, values: Mapping[str, Any]) -> Arrays:
        return self._run_batch(self._broadcast_inputs(values))

    @functools.cached_property
    def _run_batch(self) -> Callable[[Arrays], Arrays]:
        return self._interpret_function(self)

    def get_runs(self) -> Runs:
        return self.original.get_runs()

    def list_warnings(self) -> tuple[str, ...]:
        return self.original.list_warnings()

    def with_weights(self, weights: Any) -> Self:
        other = copy.copy(self)
        other.weights = weights
        other.__dict__.pop("_run_batch", None)
        return other

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Emulator) and self._key == other._key

    def __hash__(self) -> int:
        return hash(self._key)

    @property
    def _key(self) -> tuple[Any, ...]:
        return self._predict, tuple(self.input_shapes.items()), self.cost


def call_with_outputs(
    function: Callable[..., Any], names: Collection[str], solver: Solver | None, dtype: Any, values: Mapping[str, Any]
) -> jax.Array:
    """Return `function(dtype, values)`, with the solver's outputs among `names` added to the values of one sample.

    It is NaN if any of those outputs is, which a comparison inside the function would hide.
    """
    if solver is None or not (taken := [name for name in solver.example if name in names]):
        return function(dtype, values)
    outputs = solver(dtype, values)
    result = function(dtype, {**values, **outputs})
    for name in taken:
        result = jnp.where(jnp.isnan(outputs[name]).any(), jnp.nan, result)
    return result
