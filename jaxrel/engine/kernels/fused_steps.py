"""Loops over a block of samples whose GPU kernels each run several steps, with one thread for a sample.

XLA fuses elementwise operations on vectors over the samples into one kernel with many outputs, whose intermediate
values stay in registers. A CPU has no such fusion, so it keeps whole arrays. Both forms are valid on any device.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxrel.engine.hardware import platform
from jaxrel.engine.kernels.unrolled import Elements
from jaxrel.engine.kernels.vectorize import run_program
from jaxrel.engine.tracing.cost import estimate_cost


class Settings(NamedTuple):
    min_samples: int = 256  # a smaller block does not repay the longer compilation
    max_outputs: int = 80  # of a kernel: XLA splits a fusion with more than 96 operands and outputs
    max_operations: int = 2400  # of a kernel, for one sample: more save memory traffic, and take longer to compile


SETTINGS = Settings()


def should_fuse(sample_count: int) -> bool:
    """Whether a block of `sample_count` samples takes the fused form on the calling thread's device."""
    return sample_count >= SETTINGS.min_samples and not platform.on_cpu()


def _unstack_rows(array: Array) -> list[Array]:
    """The vectors over the samples, in row-major order."""
    return list(jnp.unstack(array.reshape(-1, array.shape[-1])))


def stack_outputs(rows: Sequence[Array]) -> Array:
    """Ends a kernel. Without the barrier XLA would compute each row in its own thread, repeating what they share."""
    return jnp.vstack(lax.optimization_barrier(list(rows)))


def scan_block(step: Callable[[Any, Any, Any], Any], constants: Any, state: Any, inputs: Any) -> Any:
    """The state after `state = step(constants, state, row)` for each row along the first axis of `inputs`.

    All three are trees of arrays that end in a sample axis, of length 1 in a constant or input that the samples
    share. The arrays of `state` have one dtype. `step` must not close over an array with samples.
    """
    leaves, structure = jax.tree.flatten(state)
    sample_count, row_counts = leaves[0].shape[-1], [leaf.size // leaf.shape[-1] for leaf in leaves]
    if not should_fuse(sample_count) or sum(row_counts) > SETTINGS.max_outputs:
        return lax.scan(lambda state, row: (step(constants, state, row), None), state, inputs)[0]

    def drop_samples(tree: Any, first_axis: int = 0) -> Any:
        return jax.tree.map(lambda each: jax.ShapeDtypeStruct((*each.shape[first_axis:-1], 1), each.dtype), tree)

    program = jax.make_jaxpr(step)(drop_samples(constants), drop_samples(state), drop_samples(inputs, 1))
    length, max_steps = len(jax.tree.leaves(inputs)[0]), SETTINGS.max_operations // estimate_cost(program).operations
    step_count = max(count for count in range(1, max(max_steps, 1) + 1) if length % count == 0)

    def to_value(array: Array) -> tuple[Any, bool]:
        if array.shape[-1] == 1:
            return array, False
        return Elements(_unstack_rows(array), (*array.shape[:-1], 1), sample_count), True

    def to_rows(value: Any) -> list[Array]:
        rows = value.items if isinstance(value, Elements) else _unstack_rows(value)
        return [jnp.broadcast_to(row, sample_count) for row in rows]

    def unpack_state(packed: Array) -> list[Array]:
        return [part.reshape(leaf.shape) for part, leaf in zip(lax.split(packed, row_counts), leaves, strict=True)]

    def run_kernel(packed: Array, chunk: Any) -> tuple[Array, None]:
        """The state is one array, so that it counts as one operand and one more kernel stores it."""
        fixed, values = list(map(to_value, jax.tree.leaves(constants))), list(map(to_value, unpack_state(packed)))
        for index in range(step_count):
            row = [to_value(each[index]) for each in jax.tree.leaves(chunk)]
            values = run_program(program, [*fixed, *values, *row], sample_count)
        return stack_outputs([row for value, _ in values for row in to_rows(value)]), None

    chunks = jax.tree.map(lambda each: each.reshape(-1, step_count, *each.shape[1:]), inputs)
    packed = lax.scan(run_kernel, jnp.concatenate([leaf.reshape(-1, sample_count) for leaf in leaves]), chunks)[0]
    return jax.tree.unflatten(structure, unpack_state(packed))
