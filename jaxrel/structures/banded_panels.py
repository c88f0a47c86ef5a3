"""The banded solver's sweeps for a GPU: one kernel computes a panel of several rows, with one thread for a sample.

The sweeps are left-looking: a row is computed from the `reach` finished rows before it, and is written once. Each array
has `reach` extra rows of zeros at its end, to which the indices before the first row wrap around. A band is flattened
to shape (entries, samples), and its entries are handled as arrays of shape (1, samples): see `fused_steps`.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrel.engine.kernels import fused_steps
from jaxrel.engine.kernels.blocked import gather_rows
from jaxrel.engine.kernels.fused_steps import stack_outputs


class Settings(NamedTuple):
    min_entries: int = 2**25  # in the bands of a whole block: fewer do not repay the longer compilation
    min_size: int = 32  # at least two panels: XLA would unroll a loop over one, and fold its block-sized constants
    max_reach: int = 100
    # Of one kernel. More save memory traffic, but the time to compile grows with their square.
    max_elimination_products: int = 220
    max_substitution_products: int = 120
    max_rows: int = 16


SETTINGS = Settings()


def should_use_panels(size: int, reach: int, sample_count: int) -> bool:
    is_large = size >= SETTINGS.min_size and size * (reach + 1) * sample_count >= SETTINGS.min_entries
    return is_large and reach <= SETTINGS.max_reach and fused_steps.should_fuse(sample_count)


def eliminate(entries: Array, row_indices: np.ndarray) -> Array:
    """The upper factor of the band `entries[row_indices]`, with the inverse pivots in its first column."""
    width, reach = row_indices.shape[1], row_indices.shape[1] - 1
    size, row_products = len(row_indices) - reach, reach * width // 2
    row_count = min(SETTINGS.max_elimination_products // row_products, fused_steps.SETTINGS.max_outputs // width)
    row_count = min(row_count, SETTINGS.max_rows, size)

    def assemble_rows(start: Array, count: int) -> Array:
        return gather_rows(entries, _read_rows(jnp.asarray(row_indices.ravel()), start, count, width))

    def compute_panel(start: Array, upper: Array) -> Array:
        rows = [_split_rows(_read_rows(upper, start + offset, 1, width)) for offset in range(-reach, 0)]
        assembled = _split_rows(assemble_rows(start, row_count))
        for first in range(0, len(assembled), width):
            row = assembled[first : first + width]
            for distance in range(reach, 0, -1):
                above = rows[-distance]
                multiplier = lax.mul(above[distance], above[0])
                for column in range(width - distance):
                    row[column] = lax.sub(row[column], lax.mul(multiplier, above[distance + column]))
            rows.append([1 / row[0], *row[1:]])
        return stack_outputs([entry for row in rows[reach:] for entry in row])

    def compute_row(start: Array, upper: Array) -> Array:
        """For a band too wide for `compute_panel`: one thread for each entry."""
        row = assemble_rows(start, 1)
        for distance in range(reach, 0, -1):
            above = _read_rows(upper, start - distance, 1, width)
            row -= jnp.pad(above[distance:] * (above[distance] * above[0]), ((0, distance), (0, 0)))
        return lax.optimization_barrier(jnp.where(np.arange(width)[:, None] == 0, 1 / row, row))

    upper = lax.empty((row_indices.size, entries.shape[-1]), entries.dtype)
    upper = lax.dynamic_update_slice_in_dim(upper, jnp.zeros_like(upper[size * width :]), size * width, 0)
    upper = _sweep(compute_panel, upper, size, row_count) if row_count else _sweep(compute_row, upper, size, 1)
    return upper.reshape(*row_indices.shape, -1)


def substitute(upper: Array, inverse_pivots: Array, forces: Array) -> Array:
    """The solution, from a factor of either form. It does not read the first column of `upper`."""
    size, width, reach = len(forces), upper.shape[1], upper.shape[1] - 1
    row_count = min(max(SETTINGS.max_substitution_products // reach, 1), SETTINGS.max_rows, size)
    upper, distances = upper.reshape(-1, upper.shape[-1]), np.arange(reach, 0, -1, dtype=np.int32)

    def read_panel(array: Array, start: Array, width: int = 1) -> list[Array]:
        return _split_rows(_read_rows(array, start, row_count, width))

    def compute_forward(start: Array, scaled: Array) -> Array:
        """Rows of D^-1 y, where U' D^-1 y = forces."""
        offsets = (np.arange(row_count, dtype=np.int32)[:, None] - distances) * width + distances
        columns = _split_rows(gather_rows(upper, (start * width + offsets.ravel()) % len(upper)))
        known = _split_rows(gather_rows(scaled, (start - distances) % len(scaled)))
        values, inverses = read_panel(forces, start), read_panel(inverse_pivots, start)
        for index in range(row_count):
            terms = map(lax.mul, columns[index * reach : (index + 1) * reach], known[index:])
            known.append(functools.reduce(lax.sub, terms, values[index]) * inverses[index])
        return stack_outputs(known[reach:])

    def compute_backward(start: Array, x: Array) -> Array:
        known, rows = _split_rows(_read_rows(x, start + row_count, reach)), read_panel(upper, start, width)
        values, inverses = read_panel(scaled, start), read_panel(inverse_pivots, start)
        for index in reversed(range(row_count)):
            terms = list(map(lax.mul, rows[index * width + 1 : (index + 1) * width], known))
            known.insert(0, values[index] - inverses[index] * functools.reduce(lax.add, reversed(terms)))
        return stack_outputs(known[:row_count])

    zeros = jnp.zeros((size + reach, forces.shape[-1]), forces.dtype)
    scaled = _sweep(compute_forward, zeros, size, row_count)
    return _sweep(compute_backward, zeros, size, row_count, reverse=True)[:size]


def _split_rows(array: Array) -> list[Array]:
    return list(lax.split(array, [1] * len(array)))


def _read_rows(array: Array, start: Array, count: int, width: int = 1) -> Array:
    """`count` rows of `width` entries each. A negative `start` counts from the end."""
    return lax.dynamic_slice_in_dim(array, start * width, count * width)


def _sweep(
    compute_panel: Callable[[Array, Array], Array], result: Array, size: int, row_count: int, reverse: bool = False
) -> Array:
    """Fills the first `size` rows. If `row_count` does not divide it, the last panel recomputes some finished rows."""

    def write_panel(index: Array, result: Array) -> Array:
        start = jnp.minimum(index * row_count, size - row_count)
        start = size - row_count - start if reverse else start
        panel = compute_panel(start, result)
        return lax.dynamic_update_slice_in_dim(result, panel, start * (len(panel) // row_count), 0)

    return lax.fori_loop(np.int32(0), np.int32(-(-size // row_count)), write_panel, result)
