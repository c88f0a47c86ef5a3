"""A user's function of named values as a traced program, which is checked against the function itself."""

import contextlib
import contextvars
import copy
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, Self

import jax
import numpy as np

from jaxrel.engine.hardware.precision import is_traced
from jaxrel.engine.running import get_verified_set
from jaxrel.engine.tracing import stand_ins
from jaxrel.engine.tracing.capture import (
    Capture,
    Invoke,
    NotCompiledError,
    compile_function,
    explain_mistake,
    wrap_uncompiled,
)
from jaxrel.engine.tracing.check_points import CheckPoints
from jaxrel.engine.tracing.collector import rehearsals
from jaxrel.engine.tracing.composite import Composite, list_leaves
from jaxrel.engine.tracing.cost import Cost, estimate_cost
from jaxrel.engine.tracing.isolation import FORMULA_SCOPE, cache_scope, is_formula, scope_numbers
from jaxrel.engine.tracing.plain_function import PlainFunction, set_up_plain_calls
from jaxrel.engine.tracing.program import Program, trace_function
from jaxrel.engine.tracing.signatures import Signature
from jaxrel.results.diagnostics import Diagnostic
from jaxrel.translation import is_translating, translate

Shapes = Mapping[str, tuple[int, ...]]

# While a composite is traced: the capture of each of its functions, by id.
_active_captures: contextvars.ContextVar[Mapping[int, Capture]] = contextvars.ContextVar("active_captures")


class NamedFunction:
    """A function of named values, captured as it is now. `names` are those that it takes.

    `finish` checks and converts its result. `points` are None if the problem's numbers are traced, and then the trace
    is not checked. `compile` is that of `Problem`.
    """

    _is_equivalent: Any = None  # see `PlainFunction`

    def __init__(
        self,
        function: Callable[..., Any],
        shapes: Shapes,
        parameters: Mapping[str, Any],
        label: str,
        finish: Callable[[Any], Any],
        points: CheckPoints | None = None,
        compile: bool | None = None,
    ) -> None:
        self.function, self._label, self._finish, self.compile = function, label, finish, compile
        self._signature = Signature(function, shapes, label)
        self.names, self.defaulted = self._signature.names, self._signature.defaulted
        self._shapes, self._shared = {name: shapes[name] for name in self.names}, set(parameters)
        self._stand_ins: list[stand_ins.StandIn] = []
        self.needs_rehearsal = False
        self._last_change_check: list[Any] = [None, False]  # the run and the answer; copies share it
        try:
            is_shared_scope = is_formula(function)
            self._capture_parts(FORMULA_SCOPE if is_shared_scope else next(scope_numbers), points)
            if is_shared_scope and self.program.has_user_subprograms:  # reached dynamically, so possibly cached
                self._capture_parts(next(scope_numbers), points)
        except (KeyError, TypeError) as error:
            if clearer := explain_mistake(error, self._signature, list(shapes)):
                raise clearer from error
            raise

    def _capture_parts(self, scope: int, points: CheckPoints | None) -> None:
        with cache_scope(scope):
            self._captures = {id(leaf): self._capture_function(leaf, points) for leaf in list_leaves(self.function)}
            if isinstance(self.function, Composite):
                self._build_program(self._invoke_composite)
            elif self.uncompiled_parts:
                self._build_program(self.uncompiled_parts[0].invoke)

    def _capture_function(self, function: Any, points: CheckPoints | None) -> Capture:
        is_whole = function is self.function
        signature = self._signature if is_whole else Signature(function, self._shapes, self._label)
        plain = PlainFunction(signature, self._unwrap_result, self._check_error)
        plain.is_equivalent = self._is_equivalent

        def trace_part(invoke: Invoke) -> tuple[Any, Cost, bool]:
            shapes = [self._shapes[name] for name in signature.names]
            program, _, may_fail = trace_function(lambda *arrays: jax.tree.leaves(invoke(arrays)), shapes, function)
            return program, estimate_cost(program, [name in self._shared for name in signature.names]), may_fail

        reason, cause = "compile=False was given", None
        if self.compile is not False:
            try:
                return compile_function(plain, self._build_program if is_whole else trace_part, points)
            except NotCompiledError as error:
                reason, cause = str(error), error.__cause__
        if points is None:
            raise TypeError(
                f"{self._label.capitalize()} cannot be compiled: {reason}. Build the problem outside jit, vmap and "
                "grad, and change its numbers inside them with replace."
            ) from cause
        with stand_ins.calls.collect() as calls:
            # This raises the error of a function that does not run.
            capture = wrap_uncompiled(plain, points, reason, self._check_uncompiled)
        self._stand_ins += [stand_in for stand_in, _ in calls]
        if self.compile:
            raise TypeError(f"With compile=True, {self._label} cannot be compiled: {reason}.") from cause
        return capture

    def _unwrap_result(self, result: Any) -> Any:
        """Return the pytree of numbers that `finish` would keep of a plain result."""
        return result

    def _check_uncompiled(self, result: Any, reason: str) -> None:
        """Raise if a function with this plain result cannot be called as it is."""

    def _check_error(self, error: BaseException) -> None:
        """Raise if this error of a plain call must end the run, and not only make its sample undefined."""

    def _build_program(self, invoke: Invoke) -> tuple[Any, Cost, bool]:
        with stand_ins.calls.collect() as calls, rehearsals.collect() as requests:
            shared = [name in self._shared for name in self.names]
            shapes = list(self._shapes.values())
            self.program = Program(lambda *arrays: self._finish(invoke(arrays)), shapes, self.function, shared)
        if not self.program.repeatable:
            raise ValueError("two traces of it have different constants")
        self.cost, self.needs_rehearsal = self.program.cost, self.needs_rehearsal or bool(requests)
        self._stand_ins = list(dict.fromkeys([*self._stand_ins, *(stand_in for stand_in, _ in calls)]))
        return self.program.original, self.cost, self.program.may_fail

    def _invoke_composite(self, arrays: Iterable[Any]) -> Any:
        with self.use_captures():
            return self._signature.call_function(self.function, arrays)

    def use_captures(self) -> contextlib.AbstractContextManager[None]:
        """Within this, `call_by_name` calls each part in the form that has passed its check."""
        return _set_active_captures(self._captures)

    @property
    def uncompiled_parts(self) -> list[Capture]:
        return [each for each in self._captures.values() if each.reason]

    def call_at(self, values: Mapping[str, Any]) -> Any:
        """Call the function itself at one point, with the kind of numbers that it was written for."""
        with set_up_plain_calls():
            if isinstance(self.function, Composite):
                return self._invoke_composite(np.asarray(values[name], float) for name in self.names)
            return self._captures[id(self.function)].plain.call_at(values)

    def __call__(self, dtype: Any, values: Mapping[str, Any]) -> Any:
        return self.program(dtype, *(values[name] for name in self.names))

    @property
    def numbers(self) -> Any:
        return self.program.numbers

    def with_numbers(self, numbers: Any) -> Self:
        other = copy.copy(self)
        other.program = self.program.with_numbers(numbers)
        return other

    def is_reusable(self, function: Any, shapes: Shapes, points: CheckPoints | None = None) -> bool:
        """Whether it is this function, captured for these shapes, and its trace holds at these points."""
        if function is not self.function or not self._shapes.items() <= shapes.items():
            return False
        return points is None or all(each.is_valid_at(points) for each in self._captures.values())

    def list_notes(self) -> list[str]:
        """Return the notes on the function, which do not affect the validity of a result."""
        notes = [f"{self._label.capitalize()} is not compiled: {each.reason}." for each in self.uncompiled_parts[:1]]
        # A sampler warns of undefined samples itself. Most failed calls are at far points of a search.
        failures = [each.plain.first_failure for each in self.uncompiled_parts if each.plain.first_failure]
        return notes + [f"Calls of {self._label} that fail count as undefined: {text}." for text in failures[:1]]

    def list_warnings(self) -> tuple[str, ...]:
        return *(stand_in.get_warning() for stand_in in self._stand_ins), *self._warn_of_change()

    def list_warnings_at(self, values: Mapping[str, Any]) -> tuple[str, ...]:
        """Call the function itself, to see what any surrogate in it is given at this point."""
        if not self._stand_ins:
            return ()
        with stand_ins.calls.collect() as calls:
            self.call_at(values)
        return tuple({warning: None for each, inputs in calls if (warning := each.extrapolation(inputs))})

    def has_changed(self) -> bool:
        """Return whether the function gives other results than when it was captured. It is called once in a run."""
        if (run := get_verified_set()) is None or run is not self._last_change_check[0]:
            self._last_change_check[:] = run, any(each.has_changed() for each in self._captures.values())
        return self._last_change_check[1]

    def _warn_of_change(self) -> tuple[str, ...]:
        """A notebook user may edit a global or an object, and expect an existing problem to use the new value."""
        if not self.has_changed():
            return ()
        used = "as it is now, since it is not compiled" if self.uncompiled_parts else "as it was then"
        text = (
            f"{self._label.capitalize()} has changed since this problem was built, or a value that it reads has. This "
            f"result uses it {used}. Build the problem again, or pass numbers that vary in `parameters`."
        )
        return (Diagnostic("function_changed", text),)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, NamedFunction) and (self.names, self.program) == (other.names, other.program)

    def __hash__(self) -> int:
        return hash((self.names, self.program))


@contextlib.contextmanager
def _set_active_captures(captures: Mapping[int, Capture]) -> Iterator[None]:
    token = _active_captures.set(captures)
    try:
        yield
    finally:
        _active_captures.reset(token)


def call_by_name(function: Callable[..., Any], values: Mapping[str, Any], label: str) -> Any:
    """Call a function with those of `values` that it takes."""
    captures = _active_captures.get({})
    if (capture := captures.get(id(function))) and set(capture.plain.signature.names) <= values.keys():
        arguments = [values[name] for name in capture.plain.signature.names]
        with _set_active_captures({}):  # a system that the function itself calls is part of that function
            return capture.invoke(arguments) if is_traced(dict(values)) else capture.plain.call_at(values)
    signature = Signature(function, values, label)
    called = translate(function) if is_translating() and is_traced(dict(values)) else function
    return signature.call_function(called, map(values.__getitem__, signature.names))
