"""The usual kind of limit state: a Python function, compiled where that is faithful and otherwise called as it is."""

import copy
import functools
import math
from collections.abc import Mapping
from typing import Any, Self

import numpy as np

from jaxrel.engine.black_box_evaluation import BlackBoxEvaluator
from jaxrel.engine.evaluation import Evaluator
from jaxrel.engine.interpreter import Interpreter
from jaxrel.engine.interpreter.arrays import broadcast_samples
from jaxrel.engine.tracing.check_points import CheckPoints
from jaxrel.engine.tracing.failures import mark_margin
from jaxrel.engine.tracing.named_function import NamedFunction, Shapes
from jaxrel.external.faults import find_machine_fault
from jaxrel.model.checks import convert_to_scalar
from jaxrel.model.limit_state import Budget, LimitState
from jaxrel.model.model import Model
from jaxrel.model.systems import System

_DEFAULT_SECONDS = 300  # the duration of the whole default budget of an uncompiled g
_DEFAULT_CALLS = (10**4, 10**7)  # the range of that budget, which is a power of ten
_MAX_COSTLY_CALLS = 10**5  # about the calls of an audited analysis, so only a larger budget has spare calls


class FunctionLimitState(NamedFunction, LimitState):
    """A function, or a system of functions."""

    def __init__(
        self,
        function: Any,
        shapes: Shapes,
        parameters: Mapping[str, Any],
        points: CheckPoints | None = None,
        compile: bool | None = None,
    ) -> None:
        if isinstance(function, System) and function.elementwise:
            raise TypeError(
                "A system with elementwise=True is an array of components, and not yet a limit state. Say how many of "
                "its elements must fail: series(system) for any one."
            )
        super().__init__(function, shapes, parameters, "the limit state", _convert_result, points, compile)
        self.is_traceable = not self.cost.calls_python
        if not self.is_traceable:
            seconds = sum(each.seconds_per_call for each in self.uncompiled_parts)
            calls = 10 ** math.floor(math.log10(_DEFAULT_SECONDS / seconds)) if seconds else 0
            self.budget = _build_budget(int(np.clip(calls, *_DEFAULT_CALLS)))

    @staticmethod
    def accepts(function: Any) -> bool:
        return True

    def with_max_calls(self, max_calls: int) -> Self:
        if self.is_traceable:
            return self
        other = copy.copy(self)
        other.budget = _build_budget(max_calls)
        return other

    def build_evaluator(self, model: Model) -> Evaluator:
        if self.is_traceable:
            return Evaluator(model)
        evaluate = functools.partial(self.evaluate, parameters=model.parameters)
        is_active = model.joint.find_dependent_coordinates(set(self.names))
        return BlackBoxEvaluator(model, evaluate, is_active, workers=1, has_spare_calls=self.budget.has_spare_calls)

    @functools.cached_property
    def _run_program(self) -> Any:
        return Interpreter(self.program.original).bind_shared()

    def evaluate(self, variables: Mapping[str, np.ndarray], parameters: Mapping[str, Any]) -> np.ndarray:
        """Return g for each sample on the first axis of `variables`, without compiling it."""
        columns = (
            np.moveaxis(variables[name], 0, -1) if name in variables else np.asarray(parameters[name])[..., None]
            for name in self.names
        )
        return np.array(broadcast_samples(self._run_program(*columns)[0], len(next(iter(variables.values())))))

    def _check_error(self, error: BaseException) -> None:
        if fault := find_machine_fault(error):
            raise fault from error


def _build_budget(calls: int) -> Budget:
    is_cheap = calls > _MAX_COSTLY_CALLS
    return Budget(has_spare_calls=is_cheap, is_batched=is_cheap, default_calls=calls)


def _convert_result(value: Any) -> Any:
    return mark_margin(convert_to_scalar(value))
