"""Linear maps from independent standard normal terms to correlated normal scores. Each runs in NumPy and in JAX."""

import dataclasses
import math
from typing import Any, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np

from jaxrel.engine.hardware.precision import get_namespace, is_traced

_NO_VARIANCE = 1e-13  # of the largest eigenvalue: rounding
EXPANSIONS: dict[str, Any] = {}  # by name. Their fields are part of the format of a surrogate's file.


class Expansion:
    """Calling it with the terms of one sample gives the scores, as a flat array."""

    @property
    def terms(self) -> int:
        raise NotImplementedError

    @property
    def operations(self) -> int:
        """For one sample."""
        raise NotImplementedError

    @property
    def width(self) -> int:
        """The most numbers in one array."""
        return self.terms

    def __call__(self, u: Any) -> Any:
        raise NotImplementedError

    def inverse(self, scores: Any) -> Any:
        """The terms that come nearest to these scores; None if many do alike."""
        return None


@dataclass_transform(frozen_default=True)
def _expansion[T](cls: type[T]) -> type[T]:
    EXPANSIONS[cls.__name__] = cls = dataclasses.dataclass(frozen=True, eq=False, repr=False)(cls)
    return jax.tree_util.register_dataclass(cls)


def _static() -> Any:
    return dataclasses.field(metadata={"static": True})


def _product(subscripts: str, matrix: Any, array: Any) -> Any:
    if is_traced(matrix, array):
        return jnp.einsum(subscripts, matrix, array, precision="highest")
    return np.einsum(subscripts, matrix, array)


def take(vector: Any, indices: Any) -> Any:
    if is_traced(vector, indices):
        return jnp.asarray(vector).at[indices].get(mode="promise_in_bounds", wrap_negative_indices=False)
    return vector[indices]


def _pad(vector: Any, size: int) -> Any:
    xp = get_namespace(vector)
    return vector if size == len(vector) else xp.concatenate([vector, xp.zeros(size - len(vector), vector.dtype)])


def _dual(modes: Any) -> Any:
    """The pseudo-inverse of orthogonal columns, transposed."""
    xp, variances = get_namespace(modes), (modes**2).sum(axis=0)
    return modes / xp.where(variances > _NO_VARIANCE * variances.max(), variances, np.inf)


@_expansion
class Dense(Expansion):
    matrix: Any  # (points, terms)
    form: str = _static()  # "orthogonal" columns, "triangular", or "any"

    @property
    def terms(self) -> int:
        return self.matrix.shape[1]

    @property
    def operations(self) -> int:
        return self.matrix.size

    def __call__(self, u: Any) -> Any:
        return _product("pt,t->p", self.matrix, u)

    def inverse(self, scores: Any) -> Any:
        if self.form == "triangular":
            return jax.scipy.linalg.solve_triangular(self.matrix, scores, lower=True)
        return _product("pt,p->t", _dual(self.matrix), scores) if self.form == "orthogonal" else None


@_expansion
class Markov(Expansion):
    """z[k] = memory[k] z[k - 1] + fresh[k] u[k], solved in blocks, whose last values obey a shorter such chain."""

    memory: Any
    fresh: Any
    within: list[Any]  # for each chain, (blocks, block, block): what each input adds to the values of its own block
    carried: list[Any]  # (blocks, block): what the last value of the block before adds

    @classmethod
    def along(cls, x: np.ndarray, block: int) -> "Markov":
        """For rising x, in correlation lengths."""
        steps, within = np.diff(x, prepend=-np.inf), []
        carried: list[np.ndarray] = []
        while True:
            size = min(block, len(x))
            rows = np.pad(x, (0, -len(x) % size), mode="edge").reshape(-1, size)
            within.append(np.tril(np.exp(-abs(rows[:, :, None] - rows[:, None, :]))))
            if len(rows) == 1:
                return cls(np.exp(-steps), np.sqrt(-np.expm1(-2 * steps)), within, carried)
            x = rows[:, -1]
            carried.append(np.exp(np.append(-np.inf, x[:-1])[:, None] - rows))

    @property
    def terms(self) -> int:
        return len(self.fresh)

    @property
    def operations(self) -> int:
        return sum(each.size for each in self.within)

    def __call__(self, u: Any) -> Any:
        return self._solve(self.fresh * u, 0)

    def _solve(self, inputs: Any, level: int) -> Any:
        blocks, size, _ = self.within[level].shape
        values = _product("bij,bj->bi", self.within[level], _pad(inputs, blocks * size).reshape(blocks, size))
        if blocks > 1:
            ends = self._solve(values[:, -1], level + 1)
            values = values + self.carried[level] * _delay(ends)[:, None]
        return values.reshape(-1)[: len(inputs)]

    def inverse(self, scores: Any) -> Any:
        return (scores - self.memory * _delay(scores)) / self.fresh


def _delay(vector: Any) -> Any:
    xp = get_namespace(vector)
    return xp.concatenate([xp.zeros(1, vector.dtype), vector[:-1]])


@_expansion
class Separable(Expansion):
    """On a grid, for a correlation that is a product over the axes: each mode is a product of one for each axis."""

    modes: list[Any]  # for each axis, (points, its own terms)
    kept: Any  # for each term, its index among all the products
    sources: Any  # for each product, its term; or the number of terms, if it is left out

    @property
    def terms(self) -> int:
        return len(self.kept)

    @property
    def width(self) -> int:
        return math.prod(len(each) for each in self.modes)

    @property
    def operations(self) -> int:
        return self.width * max(each.shape[1] for each in self.modes)

    def __call__(self, u: Any) -> Any:
        return _multiply_along_axes(self.modes, take(_pad(u, len(u) + 1), self.sources))

    def inverse(self, scores: Any) -> Any:
        return take(_multiply_along_axes([_dual(each).T for each in self.modes], scores), self.kept)


def _multiply_along_axes(matrices: list[Any], flat: Any) -> Any:
    """Each product takes the last axis and gives the first, so after all of them the axes are in order again."""
    for matrix in reversed(matrices):
        flat = _product("pt,rt->pr", matrix, flat.reshape(-1, matrix.shape[1]))
    return flat.reshape(-1)


@_expansion
class Circulant(Expansion):
    """On a regular grid: a corner of a larger periodic field, whose modes are waves, summed by Hartley's transform."""

    amplitudes: Any  # of the terms
    sources: Any  # as in `Separable`; None if every wave is kept
    periods: tuple[int, ...] = _static()
    shape: tuple[int, ...] = _static()

    @property
    def terms(self) -> int:
        return len(self.amplitudes)

    @property
    def width(self) -> int:
        return math.prod(self.periods)

    @property
    def operations(self) -> int:
        return self.width * self.width.bit_length()

    def __call__(self, u: Any) -> Any:
        waves = self.amplitudes * u
        if self.sources is not None:
            waves = take(_pad(waves, len(u) + 1), self.sources)
        sums = get_namespace(waves).fft.rfftn(waves.reshape(self.periods))[tuple(map(slice, self.shape))]
        return (sums.real - sums.imag).reshape(-1)


@_expansion
class Harmonics(Expansion):
    """Cosines and then sines of evenly spaced frequencies, at evenly spaced times, by Bluestein's convolution.

    Each complex array is stored as its real and imaginary parts.
    """

    before: Any  # (2, frequencies): the amplitudes, times a chirp
    response: Any  # (2, size): the transform of the chirp that they are convolved with
    after: Any  # (2, times)

    @property
    def terms(self) -> int:
        return self.before.size

    @property
    def width(self) -> int:
        return self.response.size

    @property
    def operations(self) -> int:
        return 2 * self.width * self.width.bit_length()

    def __call__(self, u: Any) -> Any:
        xp, (cosines, sines), (real, imaginary) = get_namespace(self, u), u.reshape(2, -1), self.before
        join = jax.lax.complex if xp is jnp else lambda a, b: a + 1j * b
        waves = join(real * cosines + imaginary * sines, imaginary * cosines - real * sines)
        spectrum = xp.fft.fft(_pad(waves, self.response.shape[1])) * join(*self.response)
        sums = xp.fft.ifft(spectrum)[: self.after.shape[1]]
        return sums.real * self.after[0] - sums.imag * self.after[1]
