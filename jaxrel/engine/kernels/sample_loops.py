"""The parts of a program that a CPU runs for one sample at a time.

A sample's large arrays fill the vector units by themselves and stay in the cache, which a block of them does not. Small
arrays and products with a fixed matrix need the block. A program may have parts of both kinds, such as a random field
and the slip circles that cross it, so the layout is chosen for each run of equations.
"""

import collections
import functools
import itertools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend import core

from jaxrel.engine.kernels import fastmath
from jaxrel.engine.kernels.unrolled import FOLDS
from jaxrel.engine.tracing import jaxprs
from jaxrel.engine.tracing.cost import get_repeat_count, is_serial_lapack_call

_BLOCK_KERNELS = frozenset({"custom_vmap_call", "optimization_barrier"})  # only code written for blocks has these
_MEMORY_BOUND = ("reduce", "arg", "gather", "dot_general")  # other steps on large arrays are as fast in either layout
_REQUIRED = 1e12


class _Settings(NamedTuple):
    """Gains and losses are in elementwise operations on one number."""

    min_size: int = 256  # of an array that gains by the loop
    min_row_length: int = 16  # a shorter last axis leaves vector lanes idle
    min_uncached_size: int = 8192  # a block of such arrays is slow whatever their last axis
    array_gain: int = 4  # for each of its numbers, in a step that is bound by memory
    step_loss: int = 30  # for a step on a smaller array, beyond its size
    transposition_loss: int = 4  # for a number that enters or leaves the loop
    loop_loss: int = 500


_SETTINGS = _Settings()


def split_by_layout(jaxpr: Any, varies: Sequence[bool]) -> list[tuple[list[Any], list[Any] | None]]:
    """Return the runs of equations, for arguments that differ between samples where `varies`.

    A run for the loop comes with its outputs that are read later, and a run for the block with None. The split has the
    largest total gain, by Viterbi's algorithm on the two layouts.
    """
    gains, varying = _list_gains(jaxpr, varies)
    if max(gains, default=0) <= 0:
        return [(jaxpr.eqns, None)]
    last_reads = {var: index for index, each in enumerate(jaxpr.eqns) for var in _list_variables(each.invars)}
    last_reads |= dict.fromkeys(_list_variables(jaxpr.outvars), len(gains))
    live_changes = np.zeros(len(gains) + 2)
    for var, first in varying.items():
        live_changes[first] += var.aval.size
        live_changes[last_reads.get(var, first - 1) + 1] -= var.aval.size
    switch_losses = _SETTINGS.loop_loss + _SETTINGS.transposition_loss * live_changes.cumsum()  # before each equation

    leads = [-math.inf]  # of the best split that ends in the loop, over the best that ends in the block
    for gain, loss in zip(gains, switch_losses, strict=False):
        leads.append(min(max(leads[-1], -loss), loss) + gain)
    in_loop = [False] * (len(gains) + 1)
    for index in range(len(gains), 0, -1):
        in_loop[index - 1] = leads[index] > 0 if abs(leads[index]) > switch_losses[index] else in_loop[index]

    runs = []
    for is_loop, group in itertools.groupby(range(len(gains)), in_loop.__getitem__):
        indices = list(group)
        equations = jaxpr.eqns[indices[0] : indices[-1] + 1]
        outputs = [var for each in equations for var in each.outvars if last_reads.get(var, 0) > indices[-1]]
        runs.append((equations, outputs if is_loop else None))
    return runs


def _list_variables(atoms: Sequence[Any]) -> list[Any]:
    return [atom for atom in atoms if not isinstance(atom, core.Literal)]


def _list_gains(jaxpr: Any, varies: Sequence[bool] | None) -> tuple[list[float], dict[Any, int]]:
    """Return each equation's gain, and for each variable that varies the index of the first equation that can read it.

    `varies` is None if it is not known which arguments vary.
    """
    varying = dict.fromkeys(jaxpr.invars if varies is None else itertools.compress(jaxpr.invars, varies), 0)
    gains = [0.0] * len(jaxpr.eqns)
    for index, equation in enumerate(jaxpr.eqns):
        if any(flags := [not isinstance(var, core.Literal) and var in varying for var in equation.invars]):
            gains[index] = _estimate_gain(equation, None if varies is None else flags)
            varying |= dict.fromkeys(equation.outvars, index + 1)
    return gains, varying


def _estimate_gain(equation: Any, varies: Sequence[bool] | None) -> float:
    """Return the work that the loop saves in `equation` for one sample. It is negative if the block is faster."""
    name, inputs = equation.primitive.name, [var.aval for var in equation.invars]
    is_inlined = name in jaxprs.INLINED_CALLS
    inner = [jaxprs.unpack_program(each)[0] for each in jaxprs.list_subprograms(equation)]
    nested = () if is_inlined else itertools.chain.from_iterable(map(jaxprs.iterate_equations, inner))
    if any(map(is_serial_lapack_call, (equation, *nested))):  # `Cost.thread_safe` relies on this
        return _REQUIRED
    if name in _BLOCK_KERNELS:
        return -1000 * _REQUIRED  # so that a call with both kinds is inlined, and then split
    if inner and not name.startswith(("scatter", "reduce")):
        gains = [gain for each in inner for gain in _list_gains(each, varies if is_inlined else None)[0]]
        if name in ("scan", "while"):  # each step stores its state
            gains += [max(_estimate_array_gain(var.aval), 0) for var in inner[-1].outvars]
        return sum(gains) * get_repeat_count(equation)
    arrays = [var.aval for var in equation.outvars]
    if name == "dot_general":
        small, large = sorted((0, 1), key=lambda index: inputs[index].size)
        if (varies is None or not varies[large]) and inputs[large].size > 4 * inputs[small].size:
            return -inputs[large].size  # the loop would read the whole matrix for each sample
        arrays += inputs
    elif name.startswith(("reduce", "arg")):
        arrays = inputs
    elif name.startswith(("dynamic_update_slice", "scatter")):
        arrays = [inputs[1 if name[0] == "d" else 2]]
    gain = max(map(_estimate_array_gain, arrays), key=abs, default=0)
    return gain if name.startswith(_MEMORY_BOUND) else min(gain, 0)


def _estimate_array_gain(array: Any) -> int:
    row_length = next((length for length in reversed(array.shape) if length > 1), 1)
    min_size = _SETTINGS.min_size if row_length >= _SETTINGS.min_row_length else _SETTINGS.min_uncached_size
    return _SETTINGS.array_gain * array.size if array.size >= min_size else -array.size - _SETTINGS.step_loss


def run_in_loop(equations: Sequence[Any], outputs: Sequence[Any], values: dict[Any, tuple[Any, bool]]) -> None:
    """Add `outputs` to `values`, which holds each variable's array and whether it has a trailing sample axis."""
    fixed: dict[Any, Any] = {}
    rows: dict[Any, Any] = {}
    looped = []
    for equation in equations:
        for var in _list_variables(equation.invars):
            if var in values:
                array, has_samples = values[var]
                (rows if has_samples else fixed)[var] = array
        if all(var in fixed for var in _list_variables(equation.invars)):
            _run_equations([equation], fixed)
        else:
            looped.append(equation)
    varying = [var for var in outputs if var not in fixed]

    def run_sample(sample: list[jax.Array]) -> list[jax.Array]:
        own = fixed | dict(zip(rows, sample, strict=True))
        _run_equations(looped, own)
        return [own[var] for var in varying]

    values |= {var: (fixed[var], False) for var in outputs if var in fixed}
    if varying:
        results = lax.map(run_sample, [jnp.moveaxis(array, -1, 0) for array in rows.values()])
        values |= {var: (jnp.moveaxis(each, 0, -1), True) for var, each in zip(varying, results, strict=True)}


def _run_equations(equations: Sequence[Any], arrays: dict[Any, Any]) -> None:
    """Add the outputs for one sample to `arrays`."""
    slices = collections.Counter(id(each.invars[0]) for each in equations if each.primitive.name == "slice")
    for equation in equations:
        inputs = [var.val if isinstance(var, core.Literal) else arrays[var] for var in equation.invars]
        for var, output in zip(equation.outvars, _apply_equation(equation, inputs), strict=True):
            # XLA would compute an array again for each slice, which is exponential in the steps of a stencil.
            arrays[var] = lax.optimization_barrier(output) if slices[id(var)] > 1 else output


def _run_program(program: Any, *arguments: Any) -> list[Any]:
    jaxpr, constants = jaxprs.unpack_program(program)
    arrays = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *arguments], strict=True))
    _run_equations(jaxpr.eqns, arrays)
    return [var.val if isinstance(var, core.Literal) else arrays[var] for var in jaxpr.outvars]


def _apply_equation(equation: Any, inputs: list[Any]) -> list[Any]:
    name, params = equation.primitive.name, equation.params
    if name in jaxprs.INLINED_CALLS:
        return _run_program(jaxprs.get_callee(equation), *inputs)
    if name == "scan":
        return jaxprs.rebuild_scan(equation, inputs, functools.partial(_run_program, params["jaxpr"]))
    if name in fastmath.REPLACEMENTS and equation.outvars[0].aval.size > 1:
        return [fastmath.REPLACEMENTS[name](*inputs)]
    if name in FOLDS and equation.invars[0].aval.size >= _SETTINGS.min_size:
        if name == "reduce_sum" and inputs[0].dtype.kind == "f":  # XLA vectorises a product with ones, but not a sum
            ones = np.ones([inputs[0].shape[axis] for axis in params["axes"]], inputs[0].dtype)
            return [jnp.tensordot(inputs[0], ones, (params["axes"], tuple(range(ones.ndim))))]
        inputs = lax.optimization_barrier(inputs)  # XLA's library would take over the arithmetic before it, slowly
    return jaxprs.bind(equation, *inputs)
