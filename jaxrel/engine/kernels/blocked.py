"""Loops written for a block of samples, wrapped as functions of one sample.

`vmap` of a loop puts the samples first in its carry, where a CPU cannot vectorise over them.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

_TERMS_PER_FOLD = 16


def wrap_single_sample(kernel: Callable[..., Any]) -> Callable[..., Any]:
    """`kernel`, whose pytrees of arrays all end in a sample axis, called on a block of one."""

    def call(*arguments: Any) -> Any:
        return jax.tree.map(lambda out: out[..., 0], kernel(*jax.tree.map(lambda leaf: leaf[..., None], arguments)))

    return call


def wrap_block_kernel(kernel: Callable[..., Any], shareable: int = 0) -> Callable[..., Any]:
    """Like `wrap_single_sample`, but `vmap`, however nested, makes the block larger. It has no reverse derivative.

    The first `shareable` arrays keep a sample axis of length 1 while they are the same for every sample.
    """
    blocked = jax.custom_batching.custom_vmap(kernel)

    @blocked.def_vmap
    def apply_rule(size: int, has_samples: list[bool], *arrays: jax.Array) -> tuple[Any, Any]:
        block = arrays[-1].shape[-1]

        def merge_samples(position: int, array: jax.Array, mapped: bool) -> jax.Array:
            if position < shareable and not mapped and array.shape[-1] == 1:
                return array
            array = jnp.moveaxis(array, 0, -1) if mapped else array[..., None]
            return jnp.broadcast_to(array, (*array.shape[:-2], block, size)).reshape(*array.shape[:-2], block * size)

        def split_samples(array: jax.Array) -> jax.Array:
            return jnp.moveaxis(array.reshape(*array.shape[:-1], array.shape[-1] // size, size), -1, 0)

        outputs = jax.tree.map(split_samples, blocked(*map(merge_samples, range(len(arrays)), arrays, has_samples)))
        return outputs, jax.tree.map(lambda _: True, outputs)

    return wrap_single_sample(blocked)


def wrap_time_history_kernel(kernel: Callable[..., Any]) -> Callable[..., Any]:
    """`wrap_block_kernel` with derivatives, for a kernel whose first array is a long record that samples may share."""
    function = jax.custom_jvp(lambda *arrays: wrap_block_kernel(kernel, shareable=1)(*arrays))

    @functools.partial(function.defjvp, symbolic_zeros=True)
    def apply_rule(primals: Any, tangents: Any) -> Any:
        moving = [i for i, each in enumerate(tangents) if not isinstance(each, jax.custom_derivatives.SymbolicZero)]

        def call_with_moving(*moved: jax.Array) -> Any:
            return wrap_single_sample(kernel)(
                *(dict(enumerate(primals)) | dict(zip(moving, moved, strict=True))).values()
            )

        return jax.jvp(call_with_moving, [primals[i] for i in moving], [tangents[i] for i in moving])

    return function


def gather_rows(block: jax.Array, rows: Any) -> jax.Array:
    """`block[rows]`, for `rows` that are known to be in bounds and not negative."""
    return block.at[rows].get(mode="promise_in_bounds", wrap_negative_indices=False)


def reduce_rows(combine: Callable[..., jax.Array], array: jax.Array) -> jax.Array:
    """A reduction over the first axis as elementwise steps, which fuse and vectorise where XLA's own does not."""
    if len(array) <= 2 * _TERMS_PER_FOLD:
        return functools.reduce(combine, (lax.index_in_dim(array, i, keepdims=False) for i in range(len(array))))
    groups, left_over = divmod(len(array), _TERMS_PER_FOLD)

    def add_group(group: jax.Array, so_far: jax.Array) -> jax.Array:
        terms = lax.dynamic_slice_in_dim(array, left_over + group * _TERMS_PER_FOLD, _TERMS_PER_FOLD)
        return combine(so_far, reduce_rows(combine, terms))

    return lax.fori_loop(1, groups, add_group, reduce_rows(combine, array[: left_over + _TERMS_PER_FOLD]))


def sum_rows(terms: jax.Array) -> jax.Array:
    return reduce_rows(lax.add, terms)
