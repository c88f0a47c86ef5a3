"""One of several distributions or numbers, chosen by chance."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from scipy.special import log_ndtr

from jaxrel.engine.hardware.precision import get_namespace, is_traced
from jaxrel.engine.kernels.probabilities import NormalScore, Probability, TailPair
from jaxrel.inputs.distributions import blend
from jaxrel.inputs.distributions.arguments import check_number
from jaxrel.inputs.distributions.base import Distribution, format_value
from jaxrel.inputs.distributions.discrete import Discrete
from jaxrel.inputs.distributions.labels import Axes, align_labels, reorder_array
from jaxrel.inputs.distributions.sorted_rows import count_below, pick
from jaxrel.inputs.distributions.stepped import Stepped, check_probabilities, compute_step_score
from jaxrel.inputs.distributions.table import REACH

_LOG_LEAST_FLOAT, _LOG_TABLE_TAIL = -708.0, float(log_ndtr(-REACH))
_EXAMPLE = "Mixture([0, Gumbel(mean=50, std=10)], [0.9, 0.1])"


class Mixture(Stepped):
    """A variable that follows one of its parts, chosen by chance: a load that is usually absent, or two populations.

        F(x) = the sum of weights[k] F_k(x),  where F_k is that of parts[k]

    Args:
        parts: A list of distributions and numbers. With array parameters, each element chooses its part for itself.
        weights: The probability of each part. They sum to 1.

    Raises:
        TypeError: If a part is neither a jaxrel distribution nor a number.
        ValueError: If the lengths differ, a number is not finite, or the weights are negative or do not sum to 1.

    Example:
        >>> import jaxrel as rel
        >>> load = rel.Mixture([0, rel.Gumbel(mean=50, std=10)], [0.9, 0.1])
        >>> print(f"median {load.to_physical(0):.0f}, mean {load.mean:.1f}")
        median 0, mean 5.0
    """

    _extra_leaves = ("_atoms", "_atoms_share", "_spread", "_spread_share")
    _atoms: Any  # the single values as a `Discrete`, or None
    _spread: Any  # the continuous part, a `Blend` of several, or None
    _atoms_share: Any
    _spread_share: Any

    def __init__(self, parts: Sequence[Any], weights: Any) -> None:
        parts, weights, axes = _read(parts, weights)
        self._store_axes(axes)
        shape = weights.shape[:-1]
        pairs = [pair for k, part in enumerate(parts) for pair in _flatten_part(part, weights[..., k])]
        pairs = [(part, weight) for part, weight in pairs if is_traced(weight) or weight.any()]
        singles = [(part, weight) for part, weight in pairs if isinstance(part, Discrete)]
        others = [(part, weight) for part, weight in pairs if not isinstance(part, Discrete)]
        atoms, spread, atoms_share, spread_share = None, None, np.zeros(shape), np.zeros(shape)
        if singles:
            masses, atoms_share = _normalise_weights(
                [part.probabilities * weight[..., None] for part, weight in singles]
            )
            values = [part.values + np.zeros((*shape, 1)) for part, _ in singles]
            atoms = Discrete(get_namespace(values).concatenate(values, axis=-1), masses)
        if others:
            shares, spread_share = _normalise_weights([weight[..., None] for _, weight in others])
            spread = blend.Blend(tuple(part for part, _ in others), shares) if len(others) > 1 else others[0][0]
        self._store_standard_form(
            shape, _atoms=atoms, _atoms_share=atoms_share, _spread=spread, _spread_share=spread_share
        )

    @property
    def parts(self) -> list[Distribution]:
        """The single values together as one `Discrete`, and then each continuous part."""
        return [part for part, _ in self._list_weighted_parts()]

    @property
    def weights(self) -> list[Any]:
        """The probability of each of `parts`."""
        return [weight[()] for _, weight in self._list_weighted_parts()]

    def _list_weighted_parts(self) -> list[tuple[Distribution, Any]]:
        pairs = [(self._atoms, self._atoms_share), (self._spread, self._spread_share)]
        if isinstance(self._spread, blend.Blend):
            shares = self._spread_share[..., None] * self._spread.weights
            pairs[1:] = [(part, shares[..., k]) for k, part in enumerate(self._spread.parts)]
        return [pair for pair in pairs if pair[0] is not None]

    @property
    def _log_exact_tails(self) -> tuple[float, float]:
        if self._spread is None:
            return -np.inf, -np.inf
        least = _LOG_TABLE_TAIL if isinstance(self._spread, blend.Blend) else _LOG_LEAST_FLOAT
        low, high = np.max([(least, least), *(part._log_exact_tails for part in self.parts)], axis=0)
        return low, high

    def _quantile(self, p: Probability) -> jax.Array:
        if self._spread is None:
            return self._from_standard_form(self._atoms._quantile(p))
        if self._atoms is None:
            return self._from_standard_form(self._spread_quantile(p))
        steps, under, over, values = self._edges()
        count = count_below(steps, p.u)
        passed = count >> 1  # each value has two steps: where it begins, and where it ends
        own, *outside = blend.rescale_to_continuous(p, pick(under, passed), pick(over, passed), self._spread_share)
        last, following = pick(values[..., :-1], passed), pick(values[..., 1:], passed)
        x = blend.clip_to_atoms(self._spread_quantile(own), last, following, *outside)
        return self._from_standard_form(jnp.where(count & 1, following, x) + 0 * self._spread_share)

    def _edges(self) -> tuple[jax.Array, ...]:
        """The steps in u; the single values' probability under and over each gap; and the values, between -inf, inf."""
        atoms, share = self._atoms, self._spread_share[..., None]
        under, over = (self._atoms_share[..., None] * each for each in (atoms._below, atoms._above))
        at_values = self._spread._probability(jnp.moveaxis(atoms.values, -1, 0))
        cdf, sf = (share * jnp.moveaxis(each, 0, -1) for each in (at_values.cdf, at_values.sf))
        begins, ends = (compute_step_score(under[..., at] + cdf, over[..., at] + sf) for at in (np.s_[:-1], np.s_[1:]))
        steps = jnp.stack([begins, ends], axis=-1).reshape(*begins.shape[:-1], -1)
        end = jnp.full_like(atoms.values[..., :1], jnp.inf)
        # Without the barrier XLA repeats this work for every sample.
        return lax.optimization_barrier((steps, under, over, jnp.concatenate([-end, atoms.values, end], axis=-1)))

    def _spread_quantile(self, p: Probability) -> jax.Array:
        """Between parts that lie apart the quantile jumps, or nearly. A step there shows FORM where to look."""
        if not isinstance(self._spread, blend.Blend):
            return self._spread._quantile(p)
        weights, middle = self._spread.weights, NormalScore(jnp.zeros_like(self._spread_share))
        medians = jnp.stack([part._quantile(middle) for part in self._spread.parts], axis=-1)
        weights = jnp.take_along_axis(weights, jnp.argsort(medians, axis=-1), axis=-1)
        below, above = jnp.cumsum(weights[..., :-1], axis=-1), jnp.cumsum(weights[..., :0:-1], axis=-1)[..., ::-1]
        end = jnp.full_like(weights[..., :1], jnp.inf)
        steps = lax.optimization_barrier(jnp.concatenate([-end, compute_step_score(below, above), end], axis=-1))
        count = count_below(steps[..., 1:-1], p.u)
        return blend.compute_clipped_quantile(
            self._spread, p, pick(steps[..., :-1], count), pick(steps[..., 1:], count)
        )

    def _probability(self, x: jax.Array) -> Probability:
        each = [(weight, part._probability(self._to_standard_form(x))) for part, weight in self._list_weighted_parts()]
        return TailPair(sum(w * p.cdf for w, p in each), sum(w * p.sf for w, p in each))  # type: ignore[arg-type]

    def _density(self, x: jax.Array) -> jax.Array:
        each = [weight * part._density(self._to_standard_form(x)) for part, weight in self._list_weighted_parts()]
        return sum(each[1:], each[0]) / self._stretch

    def _moments(self) -> tuple[Any, Any]:
        mean, std = blend.pool_moments([(weight, *part._moments()) for part, weight in self._list_weighted_parts()])
        return self._from_standard_form(mean), self._stretch * std

    def _reorder(self, orders: dict[int, list[int]]) -> Distribution:
        parts = {name: getattr(self, name) and getattr(self, name)._reorder(orders) for name in ("_atoms", "_spread")}
        shares = {name: reorder_array(getattr(self, name), orders) for name in ("_atoms_share", "_spread_share")}
        return self._copy_with(**parts, **shares, _axes=())

    def __repr__(self) -> str:
        parts = (
            format_value(part.values[..., 0])
            if isinstance(part, Discrete) and part.values.shape[-1] == 1
            else repr(part)
            for part in self.parts
        )
        return self._describe_move(f"Mixture([{', '.join(parts)}], [{', '.join(map(format_value, self.weights))}])")


def _read(parts: Any, weights: Any) -> tuple[list[Distribution], Any, Axes]:
    """The parts as distributions, the weights with shape (*shape, parts), and the labels of the elements."""
    is_listed = [np.iterable(each) and not isinstance(each, str | dict | set) for each in (parts, weights)]
    if not all(is_listed):
        raise TypeError(f"Mixture needs a list of parts and a list of weights, as in {_EXAMPLE}.")
    if hasattr(parts, "iloc") and hasattr(weights, "iloc"):
        weights, _ = align_labels("Mixture: weights", weights, (tuple(parts.index),))
    parts, weights = list(parts), list(weights)
    if len(parts) != len(weights) or not parts:
        raise ValueError(f"Mixture needs one weight for each part, not {len(weights)} for {len(parts)}.")
    axes: Axes = ()
    for k, part in enumerate(parts):
        if isinstance(part, Distribution):
            parts[k] = part._align_to(f"Mixture: parts[{k}]", axes)
            axes = parts[k]._axes or axes
        else:
            part, axes = align_labels(f"Mixture: parts[{k}]", part, axes)
            parts[k] = Discrete(_check_atom(k, part)[..., None], [1.0])
        weights[k], axes = align_labels(f"Mixture: weights[{k}]", weights[k], axes)
        weights[k] = check_number("Mixture: each weight", weights[k])
    shapes = [*(part._shape for part in parts), *map(np.shape, weights)]
    try:
        shape = np.broadcast_shapes(*shapes)
    except ValueError:
        raise ValueError(f"Mixture: the shapes of the parts and the weights do not match: {shapes}.") from None
    stacked = get_namespace(weights).stack([weight + np.zeros(shape) for weight in weights], axis=-1)
    return parts, check_probabilities("Mixture: weights", stacked), axes


def _check_atom(k: int, part: Any) -> Any:
    try:
        return check_number(f"Mixture: parts[{k}]", part)
    except TypeError:
        raise TypeError(
            f"Mixture: parts[{k}] must be a jaxrel distribution or a number, not {part!r}. Wrap a SciPy distribution "
            "in from_scipy; for a Conditional, build the Mixture inside its function."
        ) from None


def _flatten_part(part: Distribution, weight: Any) -> list[tuple[Distribution, Any]]:
    """A part as discrete and continuous ones, each with its weight."""
    if isinstance(part, Mixture):
        return [(inner, weight * own) for inner, own in part._list_weighted_parts()]
    if part._has_steps and not isinstance(part, Discrete):
        kind = type(part).__name__
        raise ValueError(
            f"Mixture cannot take a {kind} of a Discrete or a Mixture as a part. Make it a variable of its own, "
            "and let a Discrete variable choose between the parts in the limit state."
        )
    return [(part, weight)]


def _normalise_weights(pieces: list[Any]) -> tuple[Any, Any]:
    """Weights joined along the last axis and scaled to sum to 1, and the sum that they had."""
    xp = get_namespace(pieces)
    weights = xp.concatenate(pieces, axis=-1)
    total = weights.sum(-1, keepdims=True)
    return xp.where(total == 0, 1 / weights.shape[-1], weights / xp.where(total == 0, 1, total)), total[..., 0]
