"""Moving a variable's mean and standard deviation, and the chain rule to them from the stored numbers."""

from typing import Any

import jax
import numpy as np

from jaxrel.engine import routes
from jaxrel.inputs.correlation import hold_pearson_fixed
from jaxrel.inputs.distributions import Distribution
from jaxrel.inputs.distributions.base import Derived, Shiftable
from jaxrel.inputs.fields.base import RandomFunction
from jaxrel.inputs.joint import JointDistribution
from jaxrel.inputs.layout import Layout

_MAX_MOVES = 30  # for a family that moves by Newton's steps, which settle in a few


def get_base_distribution(distribution: Any) -> Distribution:
    """The distribution whose moments the user gave."""
    return (
        get_base_distribution(distribution.distribution)
        if isinstance(distribution, Derived | RandomFunction)
        else distribution
    )


def with_moments(distribution: Any, mean: Any, std: Any) -> Any:
    """The variable with other moments where `get_base_distribution` reads them, and all else held."""
    if isinstance(distribution, RandomFunction):
        return distribution.with_distribution(with_moments(distribution.distribution, mean, std))
    if isinstance(distribution, Derived):
        held = {name: getattr(distribution, name) for name in distribution._parameters}
        moved = type(distribution)(with_moments(distribution.distribution, mean, std), **held)  # type: ignore[call-arg]
        return distribution._copy_with(distribution=moved.distribution)  # the constructor has checked it
    if not np.all(np.asarray(std) > 0):
        raise ValueError("A standard deviation must be positive.")
    mean, std = (np.broadcast_to(np.asarray(each, float), distribution._shape) for each in (mean, std))
    move: Any = Shiftable._with_moments if isinstance(distribution, Shiftable) else type(distribution)._with_moments
    moved = distribution
    for _ in range(_MAX_MOVES):
        with jax.enable_x64(True), np.errstate(all="ignore"):
            moved = jax.tree.map(np.asarray, move(moved, mean, std))
        if np.all(np.hypot(moved.mean - mean, moved.std - std) <= 1e-7 * std + 1e-12 * abs(mean)):
            moved._store_axes(distribution._axes)
            return moved
    raise ValueError(f"No {type(distribution).__name__} like this one has that mean and standard deviation.")


def get_moment_leaves(joint: JointDistribution) -> list[Any]:
    """The leaves that a moment can move. The tables, which are large, are not among them."""
    families = [get_base_distribution(each) for each in joint.marginals.values()]
    moving = [getattr(each, name) for each in families for name in each._parameters]
    return moving if joint.pearson is None else [*moving, joint.cholesky]


def compute_moment_derivatives(
    joint: JointDistribution, slopes: JointDistribution, in_normal: Any = None
) -> dict[str, Any]:
    """Derivatives in each marginal's (mean, std), from `slopes`, which holds the derivative in each leaf.

    `in_normal` is the derivative in the correlation of the normal scores. At a design point it follows from `slopes`.
    """
    marginals = slopes.marginals
    if joint.pearson is not None:
        linked = ((joint.pearson != 0) & (abs(joint.pearson) < 1)).tobytes()
        in_normal = _differentiate_in_correlation(joint.cholesky, slopes.cholesky) if in_normal is None else in_normal
        layout = joint.layout.without_fields
        through_nataf = routes.evaluate(
            _pull_back_through_nataf, joint.marginals, joint.normal_correlation, in_normal, layout=layout, linked=linked
        )
        marginals = jax.tree.map(np.add, marginals, through_nataf)
    derivatives = {}
    for name, marginal in joint.marginals.items():
        family, own = get_base_distribution(marginal), get_base_distribution(marginals[name])
        shape, moments = marginal._shape, (family.mean, family.std)
        if np.isfinite(moments).all():
            derivatives[name] = routes.evaluate(
                _pull_back_to_moments, family, moments, [getattr(own, each) for each in family._parameters]
            )
        else:
            derivatives[name] = (np.full(shape, np.nan), np.full(shape, np.nan))
    return derivatives


def _differentiate_in_correlation(factor: Any, slopes: Any) -> np.ndarray:
    """Beta's derivative in the correlation L L', from that in L, without the inverse that a singular one lacks.

    The slopes in L are a u', and at a design point u = k L' a; those in the correlation are then k a a' / 2.
    """
    along = np.sum(factor * slopes)
    return slopes @ slopes.T / (2 * along) if along != 0 else np.zeros_like(factor)


def broadcast_parameters(joint: JointDistribution) -> JointDistribution:
    """The same distribution with no number shared between the elements of a vector variable."""

    def spread(marginal: Any, shape: tuple[int, ...]) -> Distribution:
        if isinstance(marginal, Derived):
            return marginal._copy_with(distribution=spread(marginal.distribution, shape))
        fields = {name: np.broadcast_to(getattr(marginal, name), shape).copy() for name in marginal._parameters}
        return marginal._copy_with(**fields)

    copy = jax.tree.map(lambda leaf: leaf, joint)
    copy.marginals = {name: spread(each, each._shape) for name, each in joint.marginals.items()}
    return copy


def _pull_back_to_moments(family: Distribution, moments: tuple[jax.Array, jax.Array], slopes: list[jax.Array]) -> Any:
    def native(mean: jax.Array, std: jax.Array) -> list[jax.Array]:
        moved = family._with_moments(mean, std)
        return [getattr(moved, name) for name in family._parameters]

    return jax.vjp(native, *moments)[1](slopes)


def _pull_back_through_nataf(
    marginals: dict[str, Distribution], normal: jax.Array, slopes: jax.Array, layout: Layout, linked: bytes
) -> Any:
    """With Pearson's correlation held, the correlation of the normal scores moves with the marginals' shapes."""
    pattern = np.frombuffer(linked, bool).reshape(normal.shape)
    return jax.vjp(lambda marginals: hold_pearson_fixed(normal, pattern, layout, marginals), marginals)[1](slopes)[0]
