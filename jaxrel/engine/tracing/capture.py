"""Choose how to trace a function: as it is, translated from plain Python, or as a call of the uncompiled function."""

import dataclasses
import functools
import linecache
import math
import time
import traceback
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from jaxrel.engine.hardware.precision import is_traced
from jaxrel.engine.messages import format_names, suggest_name
from jaxrel.engine.tracing.check_points import CheckPoints
from jaxrel.engine.tracing.cost import Cost
from jaxrel.engine.tracing.isolation import trial_lock
from jaxrel.engine.tracing.monitoring import InvalidModelError
from jaxrel.engine.tracing.plain_call import BatchFunction, call_plain, unflatten_like
from jaxrel.engine.tracing.plain_function import PlainFunction, Point, set_up_plain_calls
from jaxrel.engine.tracing.signatures import Signature
from jaxrel.engine.tracing.trace_check import TraceCheck
from jaxrel.translation import TranslationError, translate

Invoke = Callable[[Sequence[Any]], Any]  # from a traced array for each name of a signature to the function's result
Trace = Callable[[Invoke], tuple[Any, Cost, bool]]  # the program, its cost, and whether a structure in it can fail

_NOISE = 1e-3  # of the difference between two typical results: what an iterative solver may vary by between calls
_MAX_REASON_LENGTH = 240
_MAX_SECONDS_FOR_ALL_POINTS = 3e-3  # of one call


@dataclasses.dataclass(eq=False)
class Capture:
    """One function in traceable form. `reason` says why it is not compiled, and is None if it is."""

    plain: PlainFunction
    invoke: Invoke
    check: "TraceCheck | ResultCheck | None"
    reason: str | None = None
    seconds_per_call: float = 0.0  # of a function that is not compiled

    def has_changed(self) -> bool:
        return self.check is not None and self.check.has_changed()

    def is_valid_at(self, points: CheckPoints) -> bool:
        """A function that has changed since it was traced is no reference for its trace, which then stands."""
        is_traced_form = isinstance(self.check, TraceCheck)
        return not is_traced_form or self.check.find_difference(points) is None or self.has_changed()  # type: ignore[union-attr]


class NotCompiledError(Exception):
    """No trace of the function is faithful. The message is the reason."""


def compile_function(plain: PlainFunction, trace: Trace, points: CheckPoints | None) -> Capture:
    """Return the first trace that agrees with plain calls at `points`, which are None under the user's own `jit`.

    The last call of `trace` is the one for the returned capture.
    """
    signature = plain.signature

    def invoke_directly(arrays: Sequence[Any]) -> Any:
        return signature.call_function(signature.function, arrays)

    def invoke_translation(arrays: Sequence[Any]) -> Any:
        return signature.call_function(translate(signature.function), arrays)

    # A direct trace is faster, but only a translation has the meaning of plain Python by construction.
    candidates = [invoke_directly, invoke_translation] if points else [invoke_translation, invoke_directly]
    error: BaseException | None = None
    for invoke in candidates:
        try:
            with trial_lock, warnings.catch_warnings(record=True) as caught:
                program, cost, may_fail = trace(invoke)
        except InvalidModelError:
            raise
        except (Exception, SystemExit, TranslationError) as failure:
            error, reason = failure, _explain_error(failure, signature)
            continue
        check = None
        if points and is_traced(program.consts):  # it closes over the user's own tracers, so it has no plain call
            return compile_function(plain, trace, None)
        if points:
            check = TraceCheck(plain, program, cost, may_fail)
            if difference := check.find_difference(points):
                error, reason = None, f"{difference}{_locate_definition(signature.function)}"
                continue
        for each in caught:
            warnings.warn_explicit(each.message, each.category, each.filename, each.lineno)
        return Capture(plain, invoke, check)
    raise NotCompiledError(reason) from error


def wrap_uncompiled(
    plain: PlainFunction, points: CheckPoints, reason: str, check_result: Callable[[Any, str], None]
) -> Capture:
    """Return a capture whose trace calls the function itself. It takes three calls of a slow function, as a rule."""
    names = plain.signature.names
    typical = points.list_typical_points(names)
    with set_up_plain_calls():
        index, result = plain.find_result(typical)
    check_result(result, reason)
    first = plain.flatten_result(result)
    evaluate = functools.partial(plain.evaluate, result, first.size)
    function = BatchFunction(evaluate, first.size, list(map(points.get_scale, names)))
    if not names:
        raise ValueError(f"{plain.signature.label.capitalize()} takes none of the variables. They are matched by name.")

    def invoke_uncompiled(arrays: Sequence[Any]) -> Any:
        return unflatten_like(result, call_plain(function, *arrays))

    check = ResultCheck(function, typical[index:], first)
    if not np.isnan(first).all() and check.has_changed():
        raise ValueError(
            f"Two calls of {plain.signature.label} at the same point gave different results, so it "
            "draws random numbers of its own or keeps state. Declare every random quantity in `variables`."
        )
    return Capture(plain, invoke_uncompiled, check, reason, check.seconds_per_call)


class ResultCheck:
    """Detects a change of an uncompiled function by calling it. `first` is its result at the first of `points`.

    A slow function is called at that point alone. `seconds_per_call` is the time of the fastest call so far.
    """

    def __init__(self, function: BatchFunction, points: Sequence[Point], first: np.ndarray) -> None:
        self._function, self.seconds_per_call = function, math.inf
        second = self._call_at(points[-1:])[:, 0]
        self._tolerance = _NOISE * np.nan_to_num(abs(second - first), posinf=0)[:, None]
        self._points, self._expected = points[:1], first[:, None]
        if self.seconds_per_call < _MAX_SECONDS_FOR_ALL_POINTS:
            self._points, self._expected = points, self._call_at(points)

    def _call_at(self, points: Sequence[Point]) -> np.ndarray:
        columns = [np.stack([point[name] for point in points], axis=-1) for name in points[0]]
        start_time = time.perf_counter()
        values = self._function(*columns)
        self.seconds_per_call = min(self.seconds_per_call, (time.perf_counter() - start_time) / len(points))
        return values

    def has_changed(self) -> bool:
        return not np.allclose(self._call_at(self._points), self._expected, 1e-9, self._tolerance, equal_nan=True)


def explain_mistake(error: BaseException, signature: Signature, known: Sequence[str]) -> Exception | None:
    """Return a clearer error for a common mistake in a function that fails at every point, or None."""
    if isinstance(error, KeyError) and len(signature.names) == len(known) and isinstance(error.args[0], str):
        hint = suggest_name(error.args[0], known)
        return ValueError(f"In {signature.label}, {error} was not found. The names are {format_names(known)}.{hint}")
    if isinstance(error, TypeError) and any(text in str(error) for text in ("for ^:", "xor")):
        return TypeError(f"In {signature.label}, `^` is Python's exclusive or, not a power. Write `R**2` for `R^2`.")
    return None


def _explain_error(error: BaseException, signature: Signature) -> str:
    text = str(error).strip().partition("\n")[0][:_MAX_REASON_LENGTH].rstrip(". ")
    if location := getattr(error, "location", None):
        return f"{text} ({location})"
    code = _get_code(signature.function)
    frames = [each for each in traceback.extract_tb(error.__traceback__) if code and each.filename == code.co_filename]
    if frames:
        location = _format_location(frames[-1].filename, frames[-1].lineno or 0)
        return f"tracing it raises {type(error).__name__}: {text}{location}"
    return f"{text}{_locate_definition(signature.function)}"


def _get_code(function: Any) -> Any:
    function = getattr(function, "func", function)
    return getattr(function, "__code__", None) or getattr(type(function).__call__, "__code__", None)


def _locate_definition(function: Any) -> str:
    return _format_location(code.co_filename, code.co_firstlineno) if (code := _get_code(function)) else ""


def _format_location(file_name: str, line_number: int) -> str:
    return f" ({file_name}, line {line_number}: {linecache.getline(file_name, line_number).strip()}".rstrip(": ") + ")"
