"""The interface of every kind of limit state."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple, Self

from jaxrel.engine.evaluation import Evaluator
from jaxrel.engine.tracing.check_points import CheckPoints
from jaxrel.engine.tracing.cost import Cost
from jaxrel.engine.tracing.named_function import Shapes

if TYPE_CHECKING:
    from jaxrel.model.model import Model


class Budget(NamedTuple):
    """The calls that a method may make by default."""

    has_spare_calls: bool = True  # for figures, checks, and sampling g itself
    is_batched: bool = True  # many points at once cost little more than one
    default_calls: int | None = None  # of a sampler, where the cost of g cannot be counted from a trace


class LimitState(ABC):
    """The user's g, matched to a problem's names. It is built as `Kind(function, shapes, parameters)`.

    Attributes:
        function: The object that the user passed.
        names: The variables and parameters that it takes.
        defaulted: Its arguments that are left at their defaults.
        cost: Of one call. Block sizes and default numbers of calls follow from it.
        is_traceable: Whether `__call__` works under JAX, and so has exact derivatives.
        solver: The source of the named outputs that it takes, or None.
        first_failure: The report of the first call that failed, if calls can fail.

    Limit states that compute alike from the same `numbers` should be equal, so that they share compiled code.
    """

    function: Any
    names: tuple[str, ...]
    defaulted: list[str]
    cost: Cost
    budget = Budget()
    is_traceable = True
    solver: Any = None
    compile: bool | None = None  # as given to `Problem`

    @staticmethod
    @abstractmethod
    def accepts(function: Any) -> bool:
        """Return whether this class handles the object that the user passed to `Problem`."""

    @abstractmethod
    def __call__(self, dtype: Any, values: Mapping[str, Any]) -> Any:
        """g of one sample, from the variables and parameters by name."""

    @property
    def first_failure(self) -> str | None:
        return None

    @property
    def numbers(self) -> Any:
        """A pytree of the numbers in g that can change without a compilation."""
        return None

    def with_numbers(self, numbers: Any) -> Self:
        return self

    def is_reusable(self, function: Any, shapes: Shapes, points: CheckPoints | None = None) -> bool:
        """Return whether it is valid for a changed problem without a new capture."""
        return False

    def with_max_calls(self, max_calls: int) -> Self:
        """Return a copy for which `max_calls` replaces any budget that was set by the clock."""
        return self

    def list_notes(self) -> list[str]:
        """Return the notes for every result, which do not affect its validity."""
        return []

    def build_evaluator(self, model: "Model") -> Evaluator:
        """Return a new evaluator, which computes values and derivatives and counts the calls of one analysis."""
        return Evaluator(model)

    def list_warnings(self) -> tuple[str, ...]:
        """Return the warnings for every result."""
        return ()

    def list_warnings_at(self, values: Mapping[str, Any]) -> tuple[str, ...]:
        """Return the warnings for a design point with these values."""
        return ()


class DerivedLimitState(LimitState):
    """g = `compute(inner, dtype, values, constants)`, for a method's own use. `constants` is a pytree of numbers."""

    def __init__(self, inner: LimitState, compute: Callable[..., Any], constants: Any = None) -> None:
        self._inner, self._compute, self._constants = inner, compute, constants
        self.function, self.cost, self.names, self.defaulted = None, inner.cost, inner.names, inner.defaulted

    @staticmethod
    def accepts(function: Any) -> bool:
        return False

    def __call__(self, dtype: Any, values: Mapping[str, Any]) -> Any:
        return self._compute(self._inner, dtype, values, self._constants)

    @property
    def numbers(self) -> Any:
        return self._inner.numbers, self._constants

    def with_numbers(self, numbers: Any) -> Self:
        other = copy.copy(self)
        other._inner, other._constants = self._inner.with_numbers(numbers[0]), numbers[1]
        return other

    def __eq__(self, other: object) -> bool:
        return isinstance(other, DerivedLimitState) and (self._inner, self._compute) == (other._inner, other._compute)

    def __hash__(self) -> int:
        return hash((self._inner, self._compute))
