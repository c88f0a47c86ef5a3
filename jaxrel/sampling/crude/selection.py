"""The cheap model's g for a chunk of samples, and the selections that screening makes from it, wherever it is held.

From an accelerator, only counts and the chosen samples come to the host.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxrel.engine.hardware import placement, platform
from jaxrel.engine.hardware.precision import get_namespace

_LIST_GROWTH = 4  # between the lengths of a device's lists: more compiles less often, and sends more padding


class Band(NamedTuple):
    """The samples whose predicted |g| is above `inner` and at most `outer`.

    The first band of a chunk has no `inner`, and also takes those that are always checked. Later ones leave them out.
    """

    inner: float  # -inf for none
    outer: float
    audit_interval: int
    trusts_failures: bool


def _is_selected(predicted: Any, audited: Any, band: Band) -> Any:
    depth, xp = abs(predicted), get_namespace(predicted)
    always = audited | xp.isnan(predicted) | ((predicted <= 0) & xp.logical_not(band.trusts_failures))
    within = (depth <= xp.float64(band.outer)) & (depth > xp.float64(band.inner))
    return (always & (band.inner < 0)) | (within & ~always)


class Predictions:
    def __init__(self, pieces: list[tuple[int, int, Any]]) -> None:
        """Each piece is its first sample, its end, and an array that begins with their g."""
        self._pieces = pieces
        self.samples = pieces[-1][1] - pieces[0][0]

    @placement.leave_host()
    def count_failures(self, stops: np.ndarray) -> np.ndarray:
        """How many are predicted to fail before each stop, since the one before it."""
        counts = np.zeros(len(stops), np.int64)
        for first, last, g in self._pieces:
            edges = np.clip([0, *stops], first, last) - first
            for stop in np.flatnonzero(np.diff(edges)):
                bounds = edges[stop : stop + 2]
                is_on_host = isinstance(g, np.ndarray)
                counts[stop] += np.count_nonzero(g[slice(*bounds)] <= 0) if is_on_host else _count_on_device(g, bounds)
        return counts

    @placement.leave_host()
    def find_nearest(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        """The indices and the predictions of the samples nearest g = 0."""
        found = []
        for first, last, g in self._pieces:
            if isinstance(g, np.ndarray):
                positions = _find_nearest_on_host(g, count)
                found.append((first + positions, g[positions]))
            else:
                positions, chosen = _find_nearest_on_device(g, last - first, count=min(count, len(g)))
                found.append(
                    (first + positions[positions < last - first].astype(np.int64), chosen[positions < last - first])
                )
        indices, predicted = map(np.concatenate, zip(*found, strict=True))
        return indices[positions := _find_nearest_on_host(predicted, count)], predicted[positions]

    @placement.leave_host()
    def select_band(self, band: Band) -> tuple[np.ndarray, np.ndarray]:
        """The indices and the predictions of the band's samples."""
        found = []
        for first, last, g in self._pieces:
            if isinstance(g, np.ndarray):
                audited = np.zeros(len(g), bool)
                audited[-first % band.audit_interval :: band.audit_interval] = True
                positions = np.flatnonzero(_is_selected(g, audited, band))
                found.append((first + positions, g[positions]))
                continue
            is_selected, total = _mark_selected(g, np.array([first, last]), band)
            length = len(g)
            while length // _LIST_GROWTH >= max(int(total), 64):
                length //= _LIST_GROWTH
            positions, chosen = (each[: int(total)] for each in _list_selected(g, is_selected, length=length))
            found.append((first + positions.astype(np.int64), chosen))
        indices, predicted = map(np.concatenate, zip(*found, strict=True))
        return indices, predicted


def _find_nearest_on_host(g: np.ndarray, count: int) -> np.ndarray:
    return np.argpartition(abs(g), min(count, len(g) - 1))[:count]


@platform.kernel()
def _count_on_device(g: jax.Array, bounds: jax.Array) -> jax.Array:
    position = jnp.arange(len(g))
    return jnp.sum((g <= 0) & (position >= bounds[0]) & (position < bounds[1]))


@platform.kernel("count")
def _find_nearest_on_device(g: jax.Array, samples: jax.Array, count: int) -> tuple[jax.Array, jax.Array]:
    is_candidate = (jnp.arange(len(g)) < samples) & ~jnp.isnan(g)
    positions = lax.top_k(jnp.where(is_candidate, -jnp.abs(g), -jnp.inf), count)[1]
    return positions, g[positions]


@platform.kernel(on_host=False)
def _mark_selected(g: jax.Array, bounds: jax.Array, band: Band) -> tuple[jax.Array, jax.Array]:
    indices = bounds[0] + jnp.arange(len(g))
    is_selected = _is_selected(g, indices % band.audit_interval == 0, band) & (indices < bounds[1])
    return is_selected, is_selected.sum()


@platform.kernel("length")
def _list_selected(g: jax.Array, is_selected: jax.Array, length: int) -> tuple[jax.Array, jax.Array]:
    positions = jnp.flatnonzero(is_selected, size=length).astype(jnp.int32)
    return positions, g[positions]
