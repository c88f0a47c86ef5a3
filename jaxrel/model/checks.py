"""Checks of a problem's names and of the result of its limit state."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxrel.engine.hardware.precision import is_traced
from jaxrel.engine.messages import suggest_name
from jaxrel.engine.tracing.names import check_distinct_names
from jaxrel.external.calls import convert_g_values
from jaxrel.inputs.conditional import Conditional
from jaxrel.inputs.distributions import Distribution
from jaxrel.inputs.fields.base import RandomFunction


def check_names(variables: Any, parameters: Any) -> None:
    if not isinstance(variables, Mapping) or not isinstance(parameters, Mapping):
        raise TypeError("variables and parameters are dictionaries, such as {'R': Normal(mean=4, std=1)}.")
    if not variables:
        raise ValueError("A problem needs at least one random variable.")
    for name in [*variables, *parameters]:
        if not isinstance(name, str):
            raise TypeError(f"A name must be a string, not {name!r}.")
        if name in variables and name in parameters:
            raise ValueError(f"{name!r} is both a variable and a parameter. Keep one.")
    check_distinct_names([*variables, *parameters])
    for name, variable in variables.items():
        if not isinstance(variable, Distribution | Conditional | RandomFunction):
            raise TypeError(
                f"Variable {name!r} must be a distribution, such as Normal(mean=4, std=1), not {variable!r}. "
                "Put a fixed number in `parameters`, and wrap a SciPy distribution in from_scipy."
            )


def convert_to_scalar(value: Any) -> jax.Array:
    if isinstance(value, jax.core.Tracer) and not value.shape and value.dtype == jnp.result_type(float):
        return jnp.asarray(value, value.dtype)
    return jnp.asarray(convert_g_values(value, None).reshape(()), float)


def call_at_medians(model: Any) -> None:
    """Call once, at the medians, each function that holds an analysis whose warnings need plain numbers."""
    for function in model.functions:
        if getattr(function, "needs_rehearsal", False) and not is_traced(model):
            function.needs_rehearsal = False
            with jax.core.eval_context():
                function.call_at({**model.parameters, **model.to_physical(np.zeros(model.dimension))})


def check_unused_names(functions: Sequence[Any], variables: Collection[str], parameters: Collection[str]) -> None:
    """An unused variable is allowed, unless it looks like an argument that fell back on its default."""
    used = {name for function in functions for name in function.names}
    defaulted = [name for function in functions for name in function.defaulted]
    for name in {*variables, *parameters} - used:
        hint = suggest_name(name, defaulted)
        if name in parameters:
            raise ValueError(f"The limit state does not take the parameter {name!r}.{hint or ' Remove it.'}")
        if suggest_name(name, defaulted, cutoff=0.7):
            raise ValueError(f"The limit state does not take the variable {name!r}.{hint}")
