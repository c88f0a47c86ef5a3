"""The limit states of a `BlackBox` or a `Command`: one that returns g, and a function of a solver's outputs."""

import copy
import functools
from collections.abc import Mapping
from typing import Any, Self

import numpy as np

from jaxrel.engine.black_box_evaluation import BlackBoxEvaluator
from jaxrel.engine.differences import MAX_DIGITS
from jaxrel.engine.evaluation import Evaluator
from jaxrel.engine.tracing.named_function import Shapes
from jaxrel.external.black_box import BlackBox
from jaxrel.model.box_solver import BoxSolver
from jaxrel.model.function_limit_state import FunctionLimitState
from jaxrel.model.limit_state import Budget, LimitState
from jaxrel.model.model import Model
from jaxrel.model.solver import MARGIN_NAME, Solver, call_with_outputs


class ExternalLimitState(LimitState):
    """A box that returns g."""

    is_traceable, output_names = False, (MARGIN_NAME,)

    @staticmethod
    def accepts(function: Any) -> bool:
        return isinstance(function, BlackBox)

    def __init__(self, box: BlackBox, shapes: Shapes, parameters: Mapping[str, Any]) -> None:
        self.function, self.budget = box, Budget(has_spare_calls=False, is_batched=box.is_vectorized)
        self.margin_solver = solver = BoxSolver(box, shapes, parameters, is_margin=True)
        self.names, self.defaulted, self.cost = tuple(solver.input_shapes), list(solver.defaulted), solver.cost
        self._shapes = dict(shapes)

    def is_reusable(self, function: Any, shapes: Shapes, points: Any = None) -> bool:
        return function is self.function and self._shapes == shapes

    def __call__(self, dtype: Any, values: Mapping[str, Any]) -> Any:
        raise TypeError("A BlackBox cannot run under jit, vmap or grad. Use sensitivity, or fit_surrogate first.")

    @property
    def first_failure(self) -> str | None:
        return self.function.first_failure

    def build_evaluator(self, model: Model) -> BlackBoxEvaluator:
        return _build_evaluator(self, self.margin_solver, model)

    def evaluate(
        self, variables: Mapping[str, np.ndarray], parameters: Mapping[str, Any], verified: set[object] | None = None
    ) -> np.ndarray:
        return _run_valid_samples(self.margin_solver, variables, parameters, verified)[MARGIN_NAME]

    def list_warnings(self) -> tuple[str, ...]:
        return self.margin_solver.list_warnings()

    def __eq__(self, other: object) -> bool:
        return isinstance(other, ExternalLimitState) and self.function is other.function and self.names == other.names

    def __hash__(self) -> int:
        return hash((id(self.function), self.names))


class SolverLimitState(LimitState):
    """g = `outer` of the variables, the parameters and the outputs of `solver`."""

    solver: Solver

    def __init__(self, outer: FunctionLimitState, solver: Solver) -> None:
        self.outer, self.solver = outer, solver
        self.function, self.program, self.compile = outer.function, outer.program, outer.compile
        self.output_names = tuple(name for name in outer.names if name in solver.example)
        self.names = tuple(dict.fromkeys([*solver.input_shapes, *(x for x in outer.names if x not in solver.example)]))
        self.defaulted, self.cost = [*outer.defaulted, *solver.defaulted], outer.cost + solver.cost
        self.is_traceable = outer.is_traceable and solver.is_traceable
        self.budget = outer.budget if solver.is_traceable else Budget(False, solver.is_batched)

    @staticmethod
    def accepts(function: Any) -> bool:
        return False

    def __call__(self, dtype: Any, values: Mapping[str, Any]) -> Any:
        return call_with_outputs(self.outer, self.output_names, self.solver, dtype, values)

    def call_at(self, values: Mapping[str, Any]) -> Any:
        return self.outer.call_at({**values, **{name: each[0] for name, each in self.solver.run(values).items()}})

    def build_evaluator(self, model: Model) -> Evaluator:
        return Evaluator(model) if self.is_traceable else _build_evaluator(self, self.solver, model)

    def evaluate(
        self, variables: Mapping[str, np.ndarray], parameters: Mapping[str, Any], verified: set[object] | None = None
    ) -> np.ndarray:
        outputs = _run_valid_samples(self.solver, variables, parameters, verified) if self.output_names else {}
        g = self.outer.evaluate({**variables, **outputs}, parameters)
        for name in self.output_names:
            g[np.isnan(outputs[name]).any(axis=tuple(range(1, outputs[name].ndim)))] = np.nan
        return g

    @property
    def first_failure(self) -> str | None:
        return self.solver.box and self.solver.box.first_failure

    @property
    def numbers(self) -> Any:
        return self.outer.numbers, self.solver.weights

    def with_numbers(self, numbers: Any) -> Self:
        other = copy.copy(self)
        other.outer, other.solver = self.outer.with_numbers(numbers[0]), self.solver.with_weights(numbers[1])
        return other

    def with_max_calls(self, max_calls: int) -> "SolverLimitState":
        return SolverLimitState(self.outer.with_max_calls(max_calls), self.solver)

    def list_notes(self) -> list[str]:
        return self.outer.list_notes()

    def list_warnings(self) -> tuple[str, ...]:
        return *self.outer.list_warnings(), *self.solver.list_warnings()

    def __eq__(self, other: object) -> bool:
        return isinstance(other, SolverLimitState) and (self.outer, self.solver) == (other.outer, other.solver)

    def __hash__(self) -> int:
        return hash((self.outer, self.solver))


def _build_evaluator(limit_state: Any, solver: Solver, model: Model) -> BlackBoxEvaluator:
    evaluate = functools.partial(limit_state.evaluate, parameters=model.parameters, verified=set())
    is_active = model.joint.find_dependent_coordinates(set(limit_state.names))

    def count_digits() -> np.ndarray:
        is_input = model.joint.find_dependent_coordinates(set(solver.input_shapes))
        return np.where(is_input, solver.count_digits(limit_state.output_names), MAX_DIGITS)

    has_spare_calls = limit_state.budget.has_spare_calls
    return BlackBoxEvaluator(model, evaluate, is_active, solver.workers, has_spare_calls, count_digits)


def _run_valid_samples(
    solver: Solver, variables: Mapping[str, np.ndarray], parameters: Mapping[str, Any], verified: set[object] | None
) -> dict[str, np.ndarray]:
    """A sample is undefined and free if any variable is not finite, even one that the solver does not take."""
    is_valid = np.all([np.isfinite(x).all(axis=tuple(range(1, x.ndim))) for x in variables.values()], axis=0)
    if not is_valid.all():
        variables = {name: np.where(is_valid, each.T, np.nan).T for name, each in variables.items()}
    values = {**parameters, **variables}
    return solver.run(values, verified) if isinstance(solver, BoxSolver) else solver.run(values)
