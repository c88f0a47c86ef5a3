"""One call of a user's function, in whichever process runs it, and the check of what it returns."""

import reprlib
import traceback
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxrel.engine.hardware.precision import get_namespace, is_traced
from jaxrel.engine.messages import format_names
from jaxrel.engine.options import is_number
from jaxrel.external.faults import find_machine_fault
from jaxrel.external.outputs import MARGIN, Shapes, convert_outputs, is_all_nan


class Call:
    """`samples` is None for a function of one sample. Not a tuple or a dataclass, which Dask would take apart.

    `output_shapes` are those that the function must return, or None for any named outputs.
    """

    def __init__(
        self, function: Callable[..., Any], arguments: dict[str, Any], samples: int | None, output_shapes: Shapes | None
    ) -> None:
        self.function, self.arguments, self.samples, self.output_shapes = function, arguments, samples, output_shapes


class Outcome(NamedTuple):
    """Exactly one of `values`, `failure` and `fatal` is set."""

    values: np.ndarray | None = None  # a row for each sample
    output_shapes: Shapes = MARGIN
    failure: str | None = None  # the traceback, as text: a solver's own exception may not survive pickling
    fatal: Exception | None = None  # the machine failed, or the function returned what can never be a value of g


def run(call: Call, token: str = "") -> Outcome:
    """`token` makes a task unique, for executors that would otherwise hand back an equal task's stored result."""
    try:
        value = call.function(**call.arguments)
    except (Exception, SystemExit) as error:  # scripts that were made into functions call sys.exit
        may_fit_in_pieces = isinstance(error, MemoryError) and (call.samples or 1) > 1
        if not may_fit_in_pieces and (fault := find_machine_fault(error)):
            return Outcome(fatal=fault)
        frames = error.__traceback__.tb_next if error.__traceback__ else None
        return Outcome(failure="".join(traceback.format_exception(type(error), error, frames)).rstrip())
    try:
        if call.output_shapes == MARGIN:
            return Outcome(convert_g_values(value, call.samples)[:, None])
        if is_all_nan(value):
            return Outcome(failure="The solver returned NaN.")
        return Outcome(*convert_outputs(value, call.samples, call.output_shapes))
    except (TypeError, ValueError) as error:
        return Outcome(fatal=error)


def convert_g_values(value: Any, samples: int | None) -> Any:
    """One float for each sample, in an array that the function no longer holds. A traced value stays traced."""
    if isinstance(value, Mapping):
        raise TypeError(
            f"The limit state must return a number, but returned a dictionary of {format_names(value)}. Return the "
            "margin alone. For several failure modes, write a function for each and use series. If these are a "
            "solver's outputs, pass it as Problem(..., solver=), and take them by name in the limit state."
        )
    xp = get_namespace(value)
    try:
        array = xp.asarray(value) if is_traced(value) else np.asanyarray(float(value) if is_number(value) else value)
    except (TypeError, ValueError):
        raise TypeError(
            f"The limit state must return a number, but returned a {type(value).__name__} of several things. "
            "Return the margin alone."
        ) from None
    if array.dtype.kind == "b":
        raise TypeError(
            "The limit state returned a boolean. Return the margin, a number that is <= 0 on failure: "
            "`R - S`, not `R < S`."
        )
    if array.dtype.kind == "c":
        raise TypeError("The limit state returned a complex number. Return its real part or its modulus.")
    if array.dtype.kind not in "fiu" and "float" not in array.dtype.name:  # JAX's bfloat16 has no kind
        advice = "Is `return` missing?" if value is None else "Convert it with float()."
        raise TypeError(
            f"The limit state must return a number, but returned {reprlib.repr(value)}. {advice} "
            "Where there is no result, raise an exception or return NaN."
        )
    if samples is None and array.size != 1:
        prefix = "" if xp is np else "jnp."
        raise ValueError(
            f"The limit state must return one number for one sample, but returned a vector of shape {array.shape}. "
            f"Combine failure modes with {prefix}min (any one fails) or {prefix}max (all must fail)."
        )
    if samples is not None and array.shape not in ((samples,), (samples, 1)) and not array.size == samples == 1:
        raise ValueError(
            f"With vectorized=True the limit state must return one number for each sample, shape ({samples},), but "
            f"returned shape {array.shape}. Samples are on the first axis: reduce over the others only."
        )
    if xp is not np:
        return array.astype(float).reshape(-1)
    # What lies under a mask is not a result.
    return np.asarray(np.ma.filled(array.astype(float), np.nan)).reshape(-1)
