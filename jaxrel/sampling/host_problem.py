"""A problem whose g is computed on the host from other evaluators, so that it needs no code of its own."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from jaxrel.engine.evaluation import Evaluator
from jaxrel.engine.tracing.cost import Cost
from jaxrel.inputs.distributions.normal import Normal
from jaxrel.inputs.joint import JointDistribution
from jaxrel.model.limit_state import LimitState
from jaxrel.model.model import Model
from jaxrel.model.problem import Problem

Values = Callable[[np.ndarray], np.ndarray]
Gradients = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]


def build_host_problem(like: Any, dimension: int, values: Values, gradients: Gradients | None = None) -> Problem:
    """Return standard normal variables, and a g of rows of them that has the cost and the budget of `like`."""
    joint = JointDistribution({"v": Normal(mean=np.zeros(dimension), std=1.0)}, {})
    return Problem.tree_unflatten(None, (Model(joint, _HostLimitState(like, values, gradients), {}),))


class _HostLimitState(LimitState):
    is_traceable = False

    def __init__(self, like: Model, values: Values, gradients: Gradients | None) -> None:
        self.function, self.gradients, self.names, self.defaulted = values, gradients, ("v",), []
        self.cost = Cost(like.cost.operations, thread_safe=False, calls_python=like.cost.calls_python)
        self.budget = like.limit_state.budget

    @staticmethod
    def accepts(function: Any) -> bool:
        return False

    def __call__(self, dtype: Any, values: Mapping[str, Any]) -> Any:
        raise TypeError("This limit state runs only on the host.")

    def build_evaluator(self, model: Model) -> Evaluator:
        return _HostEvaluator(model, self)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _HostLimitState)  # none has code of its own, so all share one entry of the cache

    def __hash__(self) -> int:
        return hash(_HostLimitState)


class _HostEvaluator(Evaluator):
    is_fused, threads = False, 1

    def __init__(self, model: Model, own: _HostLimitState) -> None:
        super().__init__(model)
        self._own, self.has_spare_calls = own, own.budget.has_spare_calls
        self.derivative = "autodiff" if own.gradients else "differences"

    def evaluate(self, points: np.ndarray) -> np.ndarray:
        self.add_calls(len(points))
        return self._own.function(points) if len(points) else np.empty(0)

    def evaluate_with_gradients(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if self._own.gradients and self.derivative == "autodiff":
            self.add_calls(len(points))
            return self._own.gradients(points)
        return super().evaluate_with_gradients(points)
