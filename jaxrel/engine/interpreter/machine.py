"""A program as a flat list of NumPy calls, and the loops and branches that hold further programs."""

import dataclasses
import functools
import itertools
import threading
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend import core

from jaxrel.engine.hardware.interrupts import clear_cache_on_error
from jaxrel.engine.interpreter import arithmetic, arrays, indexing
from jaxrel.engine.interpreter.arithmetic import Function, Rule
from jaxrel.engine.interpreter.arrays import count_samples
from jaxrel.engine.tracing import jaxprs

_IDENTITIES = frozenset({"copy", "copy_p", "name", "optimization_barrier", "stop_gradient"})
_JAX_CALL_LOCK = threading.RLock()  # batched LAPACK calls from several threads can deadlock XLA


class _Step(NamedTuple):
    function: Function
    inputs: list[int]
    outputs: list[int] | int
    freed: list[int]  # slots that are last read here, released so that their memory is reused while it is in the cache


class Interpreter:
    """`program`, whose first `shared` arguments are the same for many calls.

    `outputs` are variables of its top level, to be returned in place of its results.
    """

    def __init__(self, program: Any, shared: int = 0, outputs: Sequence[Any] | None = None) -> None:
        count = len(jaxprs.unpack_program(program)[0].invars)
        self._slots: list[Any] = [None] * count  # the arguments, then the constants and every intermediate value
        calls: list[tuple[Any, list[int], list[int]]] = []
        self._results = self._inline_program(program, list(range(count)), calls, outputs)

        needed, steps = set(self._results), []
        for equation, inputs, slots in reversed(calls):
            if needed.intersection(slots):
                written = slots if equation.primitive.multiple_results else slots[0]
                steps.append(_Step(_build_function(equation), inputs, written, list(set(inputs) - needed)))
                needed.update(inputs)
        varying, self._setup, self._steps = set(range(shared, count)), [], []
        for step in reversed(steps):
            if varying.intersection(step.inputs):
                varying.update(step.outputs if isinstance(step.outputs, list) else [step.outputs])
                self._steps.append(step)
            else:
                self._setup.append(step._replace(freed=[]))

    def _inline_program(self, program: Any, arguments: list[int], calls: list[Any], results: Any = None) -> list[int]:
        jaxpr, constants = jaxprs.unpack_program(program)
        slot_by_var = dict(zip(jaxpr.invars, arguments, strict=True))
        slot_by_var |= {var: self._add_slot(each, var) for var, each in zip(jaxpr.constvars, constants, strict=True)}

        def get_slots(variables: Sequence[Any]) -> list[int]:
            return [self._add_slot(v.val, v) if isinstance(v, core.Literal) else slot_by_var[v] for v in variables]

        for equation in jaxpr.eqns:
            inputs = get_slots(equation.invars)
            if equation.primitive.name in _IDENTITIES:
                outputs = inputs
            elif equation.primitive.name == "select_n" and len(set(inputs[1:])) == 1:  # it only guards a gradient
                outputs = inputs[1:2]
            elif (called := jaxprs.get_callee(equation)) is not None:
                outputs = self._inline_program(called, inputs, calls)
            else:
                outputs = [self._add_slot() for _ in equation.outvars]
                calls.append((equation, inputs, outputs))
            slot_by_var.update(zip(equation.outvars, outputs, strict=True))
        return get_slots(jaxpr.outvars if results is None else results)

    def _add_slot(self, constant: Any = None, var: Any = None) -> int:
        if var is not None:
            constant = (np.asarray(constant, var.aval.dtype) if _is_numpy(var) else constant)[..., None]
        self._slots.append(constant)
        return len(self._slots) - 1

    def bind_shared(self, *shared: np.ndarray) -> Callable[..., list[np.ndarray]]:
        """Return the function of the remaining arguments. What depends only on `shared` is computed now."""
        slots = [*shared, *self._slots[len(shared) :]]
        _run_steps(self._setup, slots)

        def run_program(*arguments: np.ndarray) -> list[np.ndarray]:
            own = slots.copy()
            own[len(shared) : len(shared) + len(arguments)] = arguments
            _run_steps(self._steps, own)
            return [own[slot] for slot in self._results]

        return run_program


def _run_steps(steps: Sequence[_Step], slots: list[Any]) -> None:
    with np.errstate(all="ignore"):
        for function, inputs, outputs, freed in steps:
            result = function(*[slots[slot] for slot in inputs])
            if isinstance(outputs, int):
                slots[outputs] = result
            else:
                for slot, value in zip(outputs, result, strict=True):
                    slots[slot] = value
            for slot in freed:
                slots[slot] = None


def _is_numpy(var: Any) -> bool:
    """False for a random key, or a type such as bfloat16."""
    dtype = getattr(var.aval, "dtype", None)
    return isinstance(dtype, np.dtype) and dtype.kind in "biufc"


def is_known(equation: Any) -> bool:
    """Return whether `equation` has a NumPy rule. Its subprograms are not examined."""
    name = equation.primitive.name
    has_rule = name in _RULES or name in _IDENTITIES or jaxprs.get_callee(equation) is not None
    return has_rule and all(map(_is_numpy, (*equation.invars, *equation.outvars)))


def _build_function(equation: Any) -> Function:
    return (_RULES[equation.primitive.name](equation) if is_known(equation) else None) or _build_jax_call(equation)


@dataclasses.dataclass(frozen=True)
class _Operation:
    """An equation that compares equal to any other with the same primitive, parameters and context."""

    key: tuple[Any, ...]
    equation: Any = dataclasses.field(compare=False)


@functools.lru_cache(maxsize=32)  # every method traces g again, to see whether it has changed
def _compile_operation(operation: _Operation) -> Function:
    mapped = jax.vmap(functools.partial(jaxprs.bind, operation.equation), in_axes=-1, out_axes=-1)
    return clear_cache_on_error(jax.jit(mapped))


def _build_jax_call(equation: Any) -> Function:
    """Compile one primitive alone, so that it is fused with nothing."""
    mapped = _compile_operation(_Operation((equation.primitive, equation.ctx, *equation.params.items()), equation))

    def call_primitive(*inputs: Any) -> Any:
        samples = count_samples(inputs)
        padded = np.arange(1 << (samples - 1).bit_length())  # few sizes, so few compilations
        with _JAX_CALL_LOCK, jax.enable_x64(True), jax.core.eval_context():
            outputs = mapped(*(array[..., padded % array.shape[-1]] for array in inputs)) if inputs else None
            outputs = outputs or [each[..., None] for each in jaxprs.bind(equation)]
            pairs = zip(outputs, equation.outvars, strict=True)
            results = [(np.asarray(each) if _is_numpy(var) else each)[..., :samples] for each, var in pairs]
        return results if equation.primitive.multiple_results else results[0]

    return call_primitive


def _select_samples(inputs: Sequence[np.ndarray], mask: np.ndarray) -> list[np.ndarray]:
    return [array if array.shape[-1] == 1 else array[..., mask] for array in inputs]


def _build_cond(equation: Any) -> Function:
    branches = [Interpreter(each) for each in equation.params["branches"]]

    def run_branches(index: np.ndarray, *inputs: np.ndarray) -> list[np.ndarray]:
        index = np.clip(index, 0, len(branches) - 1)
        if len(taken := np.unique(index)) == 1:
            return branches[taken[0]].bind_shared()(*inputs)
        results = [np.empty((*var.aval.shape, len(index)), var.aval.dtype) for var in equation.outvars]
        for each in taken:
            values = branches[each].bind_shared()(*_select_samples(inputs, index == each))
            for result, value in zip(results, values, strict=True):
                result[..., index == each] = value
        return results

    return run_branches


def _build_platform_index(equation: Any) -> Function:
    index = next(index for index, names in enumerate(equation.params["platforms"]) if names is None or "cpu" in names)
    return lambda: np.array([index], "int32")


def _select_running(running: np.ndarray, new: np.ndarray, old: np.ndarray) -> np.ndarray:
    """A loop that was mapped inside g has a test for each of its copies, on the first axes of its state."""
    return np.where(np.expand_dims(running, tuple(range(running.ndim - 1, new.ndim - 1))), new, old)


def _build_while(equation: Any) -> Function:
    first, second = itertools.accumulate(equation.params[key] for key in ("cond_nconsts", "body_nconsts"))
    test = Interpreter(equation.params["cond_jaxpr"], first)
    body = Interpreter(equation.params["body_jaxpr"], second - first)

    def run_loop(*inputs: np.ndarray) -> list[np.ndarray]:
        test_condition, advance, state = (
            test.bind_shared(*inputs[:first]),
            body.bind_shared(*inputs[first:second]),
            inputs[second:],
        )
        while (running := test_condition(*state)[0]).all():
            state = tuple(advance(*state))
        # Samples that have finished keep their state, as they do under `vmap`.
        while running.any():
            state = tuple(_select_running(running, new, old) for new, old in zip(advance(*state), state, strict=True))
            running = test_condition(*state)[0]
        return list(state)

    return run_loop


def _build_scan(equation: Any) -> Function:
    (fixed, carried), params = jaxprs.get_scan_counts(equation), equation.params
    body, order = Interpreter(params["jaxpr"], fixed), range(params["length"])[:: -1 if params["reverse"] else 1]

    def run_scan(*inputs: np.ndarray) -> list[np.ndarray]:
        advance, state, rows = body.bind_shared(*inputs[:fixed]), inputs[fixed:][:carried], inputs[fixed + carried :]
        histories = [
            np.empty((*var.aval.shape, count_samples(inputs)), var.aval.dtype) for var in equation.outvars[carried:]
        ]
        for step in order:
            outputs = advance(*state, *[row[step] for row in rows])
            state = tuple(outputs[:carried])
            for history, value in zip(histories, outputs[carried:], strict=True):
                history[step] = value
        return [*state, *histories]

    return run_scan


def _build_linear_solve(equation: Any) -> Function:
    lengths, solve = equation.params["const_lengths"], Interpreter(equation.params["jaxprs"].solve)
    own = slice(lengths.matvec + lengths.vecmat, lengths.matvec + lengths.vecmat + lengths.solve)
    return lambda *inputs: solve.bind_shared()(*inputs[own], *inputs[sum(lengths) :])


_RULES: dict[str, Rule] = {
    **arithmetic.RULES,
    **arrays.RULES,
    **indexing.RULES,
    "plain_call": lambda equation: equation.params["function"],
    "platform_index": _build_platform_index,
    "cond": _build_cond,
    "while": _build_while,
    "scan": _build_scan,
    "custom_linear_solve": _build_linear_solve,
}
