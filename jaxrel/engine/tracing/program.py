"""A user's function, captured as the program that JAX traces from it.

`jax.jit` keys its cache on the function object, so a function whose globals have changed gets the old answer, and an
identical lambda written repeated compiles anew. A `Program` is compared by what it computes from its numbers.
"""

import copy
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from jaxrel.engine.hardware.precision import cast, is_traced
from jaxrel.engine.tracing import failures, jaxprs
from jaxrel.engine.tracing.cost import estimate_cost
from jaxrel.engine.tracing.indices import check_indices
from jaxrel.engine.tracing.isolation import isolate_state
from jaxrel.engine.tracing.monitoring import InvalidModelError, refuse_handled_tracer_errors
from jaxrel.engine.tracing.template import Template


class Program:
    """`function(*arrays)` traced for the given shapes, in float64 and in float32.

    `shared` marks the arrays that are the same for every sample. Programs that differ only in `numbers` are equal, so
    whoever holds one in a pytree makes those its leaves.
    """

    def __init__(
        self, function: Callable[..., Any], shapes: Sequence[tuple[int, ...]], origin: Any, shared: Sequence[bool]
    ) -> None:
        trace = functools.partial(trace_function, function, shapes, origin)
        closed, self.result, self.may_fail = trace("float64")
        self.original = closed
        self.cost, self._tree = estimate_cost(closed, shared), jax.tree.structure(self.result)
        double = Template(closed)
        self.has_user_subprograms = double.has_user_subprograms
        self.repeatable = is_traced(double.numbers)
        self._templates: dict[str, Any] = {"float64": double}
        self.numbers = {"float64": double.numbers}
        try:
            single_program = trace("float32")[0]
            if _list_random_bit_widths(closed) != _list_random_bit_widths(single_program):
                raise _PrecisionDependentDraws
            self._templates["float32"] = single = Template(single_program)
            if not _has_same_numbers(single, double, np.float32):
                self.numbers["float32"] = single.numbers
            elif single.rounded == double.rounded:
                self.repeatable = True
        except Exception as error:  # float64 then stands in, wherever it is switched on
            if (
                isinstance(error, _PrecisionDependentDraws) and not jax.enable_x64.value
            ):  # the user's own call is in float32
                raise
            self._templates["float32"] = error
        if not self.repeatable:  # constants may depend on the precision
            repeated = Template(trace("float64")[0])
            self.repeatable = repeated.fixed == double.fixed and _has_same_numbers(repeated, double, float)
        self._key: tuple[Any, ...] = self._tree, *(getattr(each, "digest", None) for each in self._templates.values())
        if double.has_own_rules:  # they cannot be compared, so trust only the same code with the same numbers
            self._origin = getattr(origin, "__code__", origin)  # kept alive because its id enters the key
            self._key += id(self._origin), *(id(each) if is_traced(each) else each.tobytes() for each in double.numbers)

    def with_numbers(self, numbers: dict[str, list[Any]]) -> "Program":
        other = copy.copy(self)
        other.numbers = numbers
        return other

    def __call__(self, dtype: Any, *arrays: Any) -> Any:
        template = self._templates[np.dtype(dtype).name]
        if isinstance(template, Exception):
            if jax.dtypes.canonicalize_dtype(float) == np.float64:
                return cast(self(np.float64, *arrays), dtype)
            raise TypeError(
                f"This model cannot be traced in float32 ({template}). Put your jit, vmap or grad inside "
                "`with jax.enable_x64():`."
            ) from template
        numbers = cast(self.numbers.get(np.dtype(dtype).name, self.numbers["float64"]), dtype)
        return jax.tree.unflatten(self._tree, template(numbers, *(jnp.asarray(array, dtype) for array in arrays)))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Program) and self._key == other._key

    def __hash__(self) -> int:
        return hash(self._key)


def trace_function(
    function: Callable[..., Any], shapes: Sequence[tuple[int, ...]], origin: Any, dtype: str = "float64"
) -> tuple[Any, Any, bool]:
    """Return the program, the shape of its result, and whether it holds a structure that can fail.

    `origin` is the user's function inside `function`, whose state is left as it was.
    """
    with (
        jax.enable_x64(dtype == "float64"),
        jax.default_matmul_precision("highest"),  # a GPU would otherwise multiply float32 matrices with three digits
        isolate_state(origin),
        refuse_handled_tracer_errors(),
    ):
        program, result, may_fail = failures.trace_with_marks(
            function, *(jax.ShapeDtypeStruct(each, dtype) for each in shapes)
        )
        # JAX remembers the dtype that it gave a NumPy array for as long as anything holds its converted form.
        constants = [np.array(each) if isinstance(each, np.ndarray) else each for each in program.consts]
    program = core.ClosedJaxpr(program.jaxpr, constants)
    check_indices(program)
    return program, result, may_fail


def _has_same_numbers(one: Template, other: Template, dtype: Any) -> bool:
    """Return whether the numbers of the two templates are equal in `dtype`."""
    if is_traced(one.numbers, other.numbers) or len(one.numbers) != len(other.numbers):
        return False
    with np.errstate(over="ignore"):
        pairs = zip(one.numbers, other.numbers, strict=True)
        return all(np.array_equal(a.astype(dtype), b.astype(dtype), equal_nan=True) for a, b in pairs)


def _list_random_bit_widths(program: Any) -> list[int]:
    return [
        each.params["bit_width"] for each in jaxprs.iterate_equations(program) if each.primitive.name == "random_bits"
    ]


class _PrecisionDependentDraws(InvalidModelError):
    def __init__(self) -> None:
        super().__init__(
            "The function draws from a fixed key with jax.random, which gives other numbers in float64 than in "
            "float32, so the model analysed would not be the one that you call. Draw them outside the function, or "
            "give each draw a dtype."
        )
