"""Symmetric banded equations for a block of samples. Every array ends in a sample axis.

LAPACK solves one small system at a time and cannot vectorise along a narrow band. Here each step of the
elimination is one array operation across all the samples. A large block on a GPU takes `banded_panels` instead.
"""

import itertools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxrel.engine.hardware import platform
from jaxrel.engine.kernels.blocked import gather_rows, sum_rows
from jaxrel.structures import banded_panels

_MAX_ENTRIES = 2**24  # of one sample's band, which is then 134 MB
_STRIP_COUNT = 3  # more waste less arithmetic outside the triangle, and take more operations


class SparseMap:
    """A fixed sparse matrix to apply to a block. Its entries broadcast together; rows from `size` on are dropped."""

    def __init__(self, size: int, rows: Any, columns: Any, values: Any) -> None:
        from scipy.sparse import coo_array

        rows, columns, values = np.broadcast_arrays(rows, columns, values)
        used = (rows < size) & (values != 0)
        matrix = coo_array((values[used], (rows[used], columns[used])), shape=(size, columns.max() + 1)).tocsr()
        counts = np.diff(matrix.indptr)
        filled = np.flatnonzero(counts)
        # Regular structures repeat their rows, and a band is mostly empty: each distinct row is computed once.
        packed = np.zeros((len(filled) + 1, 2, max(counts.max(), 1)))
        slots = np.arange(packed.shape[-1]) < counts[filled, None]
        packed[1:, 0][slots], packed[1:, 1][slots] = matrix.indices, matrix.data
        distinct, row_indices = np.unique(packed, axis=0, return_inverse=True)
        self._columns, self._values = distinct[:, 0].T.astype(np.int32), distinct[:, 1].T[..., None]
        self.row_indices = np.full(size, row_indices.flat[0], np.int32)
        self.row_indices[filled] = row_indices.ravel()[1:]

    def __call__(self, block: jax.Array) -> jax.Array:
        return take_rows(self.compute_distinct_rows(block), self.row_indices)

    def compute_distinct_rows(self, block: jax.Array) -> jax.Array:
        """Row i of the product is row `row_indices[i]` of this."""
        terms = self._values.astype(block.dtype) * take_rows(lax.optimization_barrier(block), self._columns)
        return lax.optimization_barrier(sum_rows(terms))


def take_rows(block: jax.Array, rows: np.ndarray) -> jax.Array:
    """`block[rows]`. A CPU gets a loop of its own for it, since a loop with a gather in it is not vectorised."""
    taken = gather_rows(block, rows)
    return lax.optimization_barrier(taken) if platform.on_cpu() else taken


class Factor(NamedTuple):
    """K = U' D^-1 U. Row j of `upper` holds U[j, j + k] in column k, for k from 1."""

    upper: jax.Array
    inverse_pivots: jax.Array


class Band:
    """The pattern K[rows, columns] += values * inputs[sources]. Equations from `size` on are dropped."""

    def __init__(self, size: int, rows: Any, columns: Any, sources: Any, values: Any) -> None:
        rows, columns, sources, values = np.broadcast_arrays(rows, columns, sources, values)
        used = (rows <= columns) & (columns < size) & (values != 0)
        rows, offsets = rows[used], (columns - rows)[used]
        self.size, self.reach = size, int(offsets.max(initial=1))
        if size * self.reach > _MAX_ENTRIES:
            raise ValueError(
                f"The structure is too large: {size} equations by a band of {self.reach} exceeds {_MAX_ENTRIES:,}."
            )
        width = self.reach + 1
        # Empty rows at the end give the last steps something to update.
        self._assemble = SparseMap((size + self.reach) * width, rows * width + offsets, sources[used], values[used])

    def factorise(self, inputs: jax.Array, min_pivot: Any = None) -> Factor:
        """Eliminate without pivoting. A pivot below `min_pivot` times its diagonal entry makes all NaN."""
        entries = self._assemble.compute_distinct_rows(inputs)
        row_indices = self._assemble.row_indices.reshape(-1, self.reach + 1)
        if banded_panels.should_use_panels(self.size, self.reach, entries.shape[-1]):
            upper = banded_panels.eliminate(entries, row_indices)
            pivots = 1 / upper[: self.size, 0]
        else:
            upper = _eliminate_band(entries, row_indices)
            pivots = upper[: self.size, 0]
        if min_pivot is not None:
            pivots = jnp.where(pivots > min_pivot * take_rows(entries, row_indices[: self.size, 0]), pivots, jnp.nan)
        return Factor(upper, 1 / pivots)


def _eliminate_band(entries: jax.Array, row_indices: jax.Array) -> jax.Array:
    reach, samples = row_indices.shape[1] - 1, entries.shape[-1]
    # The pivot row changes a triangle of the band; a few strips cover it with little waste.
    cuts = np.linspace(0, reach, 1 + (_STRIP_COUNT if reach > 8 else 1)).round().astype(int).tolist()

    def eliminate(j: jax.Array, upper: jax.Array) -> jax.Array:
        row = lax.optimization_barrier(jnp.pad(_read_rows(upper, j, 1)[0], ((0, reach + 1), (0, 0))))
        multipliers = lax.optimization_barrier(row[: reach + 1] * lax.optimization_barrier(1 / row[0]))
        for first, last in itertools.pairwise(cuts):
            count, width, corner = last - first, reach - first, (j + 1 + first, 0, 0)
            # Each row of this is the pivot row moved one column to the left: tile it, and reshape with a longer row.
            repeated = jnp.tile(row, (count + 1, 1))[first + 1 : first + 1 + count * (len(row) + 1)]
            change = multipliers[first + 1 : last + 1, None] * repeated.reshape(count, -1, samples)[:, :width]
            strip = lax.dynamic_slice(upper, corner, change.shape, allow_negative_indices=False)
            upper = lax.dynamic_update_slice(upper, strip - change, corner, allow_negative_indices=False)
        return upper

    return lax.fori_loop(0, len(row_indices) - reach, eliminate, gather_rows(entries, row_indices))


def substitute(upper: jax.Array, inverse_pivots: jax.Array, forces: jax.Array) -> jax.Array:
    size, reach = len(forces), upper.shape[1] - 1
    if banded_panels.should_use_panels(size, reach, forces.shape[-1]):
        return banded_panels.substitute(upper, inverse_pivots, forces)

    def substitute_forward(j: jax.Array, x: jax.Array) -> jax.Array:
        scaled = lax.optimization_barrier(_read_rows(x, j, 1) * _read_rows(inverse_pivots, j, 1))
        return _write_rows(x, j + 1, _read_rows(x, j + 1, reach) - _read_rows(upper, j, 1)[0, 1:] * scaled)

    def substitute_backward(step: jax.Array, x: jax.Array) -> jax.Array:
        j = size - 1 - step
        known = sum_rows(lax.optimization_barrier(_read_rows(upper, j, 1)[0, 1:] * _read_rows(x, j + 1, reach)))
        solved = (_read_rows(x, j, 1) - known) * _read_rows(inverse_pivots, j, 1)
        return _write_rows(x, j, lax.optimization_barrier(solved))

    x = lax.fori_loop(0, size, substitute_forward, jnp.pad(forces, ((0, reach), (0, 0))))
    return lax.fori_loop(0, size, substitute_backward, x.at[size:].set(0))[:size]


def _read_rows(array: jax.Array, start: jax.Array, count: int) -> jax.Array:
    return lax.dynamic_slice_in_dim(array, start, count, allow_negative_indices=False)


def _write_rows(array: jax.Array, start: jax.Array, rows: jax.Array) -> jax.Array:
    return lax.dynamic_update_slice_in_dim(array, rows, start, 0, allow_negative_indices=False)
