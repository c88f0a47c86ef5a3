"""Markers that tell FORM's search for jumps which comparisons of a traced program to read.

A comparison is read unless it is traced within `CONTINUOUS`, where it only joins the pieces of a continuous function or
marks a value as undefined. The innermost marker applies. A missing marker costs time, and hides no jump.
"""

import functools
import inspect
from collections.abc import Callable
from typing import Any

import jax

CONTINUOUS, PIECEWISE = "jaxrel_continuous", "jaxrel_piecewise"


def mark_methods(cls: type, marker: str, names: Any) -> None:
    """Trace within `marker` those methods and cached properties in `names` that `cls` itself defines."""
    for name in vars(cls).keys() & names:
        if isinstance(member := vars(cls)[name], functools.cached_property):
            member.func = _mark_function(member.func, marker)
        elif inspect.isfunction(member):
            setattr(cls, name, _mark_function(member, marker))


def mark_continuous[F: Callable[..., Any]](function: F) -> F:
    return _mark_function(function, CONTINUOUS)


def _mark_function(function: Any, marker: str) -> Any:
    @functools.wraps(function)
    def call_marked(*arguments: Any, **keywords: Any) -> Any:
        with jax.named_scope(marker):
            return function(*arguments, **keywords)

    return call_marked


def is_piecewise(equation: Any, default: bool) -> bool:
    """Whether the innermost marker of `equation` is `PIECEWISE`; `default` if it has none."""
    scopes = str(equation.source_info.name_stack)
    continuous_index, piecewise_index = scopes.rfind(CONTINUOUS), scopes.rfind(PIECEWISE)
    return default if continuous_index == piecewise_index else piecewise_index > continuous_index
