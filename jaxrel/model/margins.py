"""The margins of a g that is the minimum of many, read from its traced program.

A system marks its components' values. In any other g they are found from its closing min or max: each operand, carried
through the arithmetic that follows, is a candidate for g. The caller must check that their minimum is g.
"""

import functools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.ad_checkpoint import checkpoint_name
from jax.extend import core

from jaxrel.engine.tracing import jaxprs

_MARK = "jaxrel component "
_CHOICES, _REDUCTIONS = ("min", "max"), ("reduce_min", "reduce_max")
# Steps that keep or reverse the order of one operand's values, as long as the others keep their signs.
_MONOTONE = frozenset({
    "add", "sub", "mul", "div", "neg", "exp", "log", "log1p", "sqrt", "pow", "integer_pow", "square", "select_n",
    "convert_element_type", "reshape", "squeeze", "broadcast_in_dim", "copy",
})  # fmt: skip


def mark_margins(index: int, margins: jax.Array) -> None:
    """Mark `margins`, in the program being traced, as the result of a system's function number `index`."""
    checkpoint_name(margins, f"{_MARK}{index}")


def get_marked_shapes(program: Any) -> list[tuple[int, ...]]:
    """Return the shape of the result of each function of the outermost system."""
    return [var.aval.shape for var in _find_marked_variables(jaxprs.unpack_program(program)[0])]


def _find_marked_variables(jaxpr: Any) -> list[Any]:
    """Return the last sequence of marks: earlier ones belong to systems that a component calls."""
    found: list[Any] = []
    for equation in jaxpr.eqns:
        if equation.primitive.name == "name" and (name := equation.params["name"]).startswith(_MARK):
            found = [*equation.invars] if name == f"{_MARK}0" else found + equation.invars
    return found


def compute_marked_margins(function: Callable[..., Any], *arguments: Any) -> jax.Array:
    """Return the concatenated margins of a system's components, where `function(*arguments)` is its g."""
    program = jax.make_jaxpr(lambda: function(*arguments))()
    get_value = evaluate_program(program, {})[0]
    return jnp.hstack([jnp.ravel(get_value(var)) for var in _find_marked_variables(program.jaxpr)])


def count_candidates(program: Any) -> int:
    """Return the number of operands of a program's final min or max, or 1 if it has none."""
    jaxpr = jaxprs.unpack_program(program)[0]
    return _count_choices(jaxpr).get(id(jaxpr.outvars[0]), 1)


def has_nested_and_gate(program: Any, is_system: bool) -> bool:
    """Whether a program ends in an OR gate over an AND gate, as min(a, max(b, c)) and a - max(b, min(c, d)) do.

    Of a system, it is asked of each component that is one number. Factors are taken to be positive, so it is a guess.
    """
    jaxpr = jaxprs.unpack_program(program)[0]
    roots = [var for var in _find_marked_variables(jaxpr) if _get_size(var) == 1] if is_system else jaxpr.outvars[:1]
    states = {id(var): {(True, is_system)} for var in roots}  # whether g rises with it, and it is below an OR gate
    for equation, name, operands in reversed(list(_iterate_operations(jaxpr))):
        variables = [(index, var) for index, var in enumerate(operands) if not isinstance(var, core.Literal)]
        is_choice = name in _CHOICES + _REDUCTIONS
        if not (equation.outvars and (is_choice or name in _MONOTONE)):
            continue
        is_gate = is_choice and (len(variables) > 1 or name in _REDUCTIONS)
        for is_rising, is_below_or in states.get(id(equation.outvars[0]), ()):
            if is_gate and is_below_or and name.endswith("max") == is_rising:
                return True
            for index, var in variables:
                is_reversed = name == "neg" or (name in ("sub", "div") and index == 1)
                is_or = is_gate and name.endswith("min") == is_rising
                states.setdefault(id(var), set()).add((is_rising != is_reversed, is_below_or or is_or))
    return False


def compute_candidate_margins(function: Callable[..., Any], *arguments: Any) -> jax.Array:
    """Return the value of `function(*arguments)` for each operand of its final min or max."""
    program = jax.make_jaxpr(lambda: function(*arguments))()
    candidates = evaluate_program(program, _count_choices(program.jaxpr))[1]
    return jnp.hstack(candidates[id(program.jaxpr.outvars[0])])


def _get_size(var: Any) -> int:
    return math.prod(var.aval.shape)


def _iterate_operations(jaxpr: Any) -> Iterator[tuple[Any, str, Sequence[Any]]]:
    """Yield each equation, its name and its operands. A select between two compared numbers counts as a min."""
    compared = set()
    for equation in jaxpr.eqns:
        name, last_two = equation.primitive.name, frozenset(map(id, equation.invars[-2:]))
        if name in ("lt", "le", "gt", "ge"):
            compared.add(last_two)
        is_choice = name == "select_n" and last_two in compared
        yield (equation, "min", equation.invars[1:]) if is_choice else (equation, name, equation.invars)


def _count_choices(jaxpr: Any) -> dict[int, int]:
    """Return the number of candidates of each scalar that is chosen from several, by the id of its variable."""
    counts: dict[int, int] = {}
    for equation, name, operands in _iterate_operations(jaxpr):
        given = [counts.get(id(var), _get_size(var)) for var in operands]
        if name == "scan":
            for index, var in _find_running_extremes(equation).items():
                counts[id(equation.outvars[index])] = 1 + equation.params["length"] * _get_size(var)
        elif len(equation.outvars) != 1 or _get_size(out := equation.outvars[0]) != 1 or out.aval.dtype.kind != "f":
            continue
        elif name in _CHOICES or name in _REDUCTIONS:
            counts[id(out)] = sum(given)
        elif name in _MONOTONE and max(given) > 1:
            counts[id(out)] = max(given)
    return counts


def _find_running_extremes(scan: Any) -> dict[int, Any]:
    """Return `new` for each carried scalar that is updated as `peak = max(peak, new)`, by its index."""
    body, (fixed, carried) = jaxprs.unpack_program(scan.params["jaxpr"])[0], jaxprs.get_scan_counts(scan)
    producers, found = {id(each.outvars[0]): rest for each, *rest in _iterate_operations(body) if each.outvars}, {}
    for index, (old, new) in enumerate(zip(body.invars[fixed:], body.outvars[:carried], strict=False)):
        name, operands = producers.get(id(new), ("", ()))
        others = [var for var in operands if var is not old]
        if _get_size(new) == 1 and name in _CHOICES and len(others) == 1:
            name, operands = producers.get(id(others[0]), ("", ()))
            found[index] = operands[0] if name in _REDUCTIONS else others[0]
    return found


def evaluate_program(
    program: Any, counts: dict[int, int], arguments: Sequence[Any] = ()
) -> tuple[Callable[[Any], Any], dict[int, list[Any]]]:
    """Return a function that gives the value of any variable, and the candidates for each variable in `counts`."""
    environment = jaxprs.Environment(program, arguments)
    candidates: dict[int, list[Any]] = {}

    def get_candidates(var: Any) -> list[Any]:
        return candidates.get(id(var)) or [jnp.ravel(environment.get_value(var))]

    for equation, name, choices in _iterate_operations(environment.jaxpr):
        inputs = list(map(environment.get_value, equation.invars))
        is_choice = any(id(var) in counts for var in equation.outvars)
        if is_choice and name == "scan":
            outputs, histories = _scan_with_history(equation, inputs)
            initial = inputs[jaxprs.get_scan_counts(equation)[0] :]
            for index, history in histories.items():
                candidates[id(equation.outvars[index])] = [jnp.ravel(initial[index]), history.ravel()]
        else:
            outputs = jaxprs.bind(equation, *inputs)
        if is_choice and name in _MONOTONE:
            index = int(np.argmax([counts.get(id(var), 1) for var in equation.invars]))
            operands = jnp.hstack(get_candidates(equation.invars[index])).reshape(
                -1, *equation.invars[index].aval.shape
            )
            step = functools.partial(_bind_with_operand, equation, inputs, index)
            candidates[id(equation.outvars[0])] = [jax.vmap(step)(operands).ravel()]
        elif is_choice and name != "scan":
            candidates[id(equation.outvars[0])] = [each for var in choices for each in get_candidates(var)]
        environment.set_outputs(equation, outputs)
    return environment.get_value, candidates


def _bind_with_operand(equation: Any, inputs: list[Any], index: int, operand: jax.Array) -> jax.Array:
    return jaxprs.bind(equation, *inputs[:index], operand, *inputs[index + 1 :])[0]


def _scan_with_history(scan: Any, inputs: list[Any]) -> tuple[list[Any], dict[int, jax.Array]]:
    """Return the outputs of a loop, and for each running extreme the values of all steps."""
    body, extremes = scan.params["jaxpr"], _find_running_extremes(scan)

    def run_body(*arguments: Any) -> list[Any]:
        get_value = evaluate_program(body, {}, arguments)[0]
        return list(map(get_value, [*jaxprs.unpack_program(body)[0].outvars, *extremes.values()]))

    outputs = jaxprs.rebuild_scan(scan, inputs, run_body)
    return outputs[: len(scan.outvars)], dict(zip(extremes, outputs[len(scan.outvars) :], strict=True))
