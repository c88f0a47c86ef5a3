"""Correlation matrices: reading them, checking them, and Nataf's adjustment.

With each marginal expanded in orthonormal Hermite polynomials, x = mean + std sum(a_k He_k(z)), Mehler's
formula gives Pearson's correlation as a power series in the normal one: rho = sum(a_k b_k rho0^k).
"""

import functools
from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from numpy.polynomial.hermite_e import hermevander
from scipy.special import factorial

from jaxrel.engine.hardware.precision import get_namespace, is_traced
from jaxrel.engine.messages import format_names, suggest_name
from jaxrel.engine.tracing.names import normalize_names
from jaxrel.inputs.distributions import Distribution
from jaxrel.inputs.distributions.arguments import check_number
from jaxrel.inputs.distributions.labels import Axes, is_shuffled
from jaxrel.inputs.distributions.normal import Normal
from jaxrel.inputs.distributions.quadrature import QUADRATURE_NODES, compute_weights
from jaxrel.inputs.distributions.stepped import get_atoms, has_steps
from jaxrel.inputs.layout import Layout
from jaxrel.results.diagnostics import Diagnostic

_TERMS = 48  # of the series: more serve heavier tails, and cost memory for each pair
_NEARLY_PERFECT = 1e-4  # a Pearson correlation so near 1 is not worth a warning
_MAX_CORRELATED = 5000  # the matrix is dense: 200 MB at this size


def read_matrix(given: Any, layout: Layout, axes: Mapping[str, Axes], keyword: str) -> Any:
    """A checked matrix from a matrix, or from pairs and vectors: `{("R", "S"): 0.3, "q": 0.5}`."""
    labels = layout.labels
    if len(labels) > _MAX_CORRELATED:
        raise ValueError(f"{keyword} is limited to {_MAX_CORRELATED} variables, and here are {len(labels)}.")
    if isinstance(given, Mapping):
        matrix = _from_mapping(given, layout, axes, keyword)
    else:
        matrix = check_number(keyword, order_by_labels(given, labels, _list_element_labels(layout, axes), keyword))
    if matrix.shape != (len(labels),) * 2:
        fitting = [name for name, at in layout.coordinates.items() if matrix.shape == (at.size,) * 2 and at.size > 1]
        alone = f" For the vector {fitting[0]!r} alone, give {{{fitting[0]!r}: matrix}}." if fitting else ""
        raise ValueError(
            f"{keyword} has shape {matrix.shape}, but needs one row and one column for each of the "
            f"{len(labels)} variables, in the order of `variables`. Or give pairs: {{('R', 'S'): 0.3}}.{alone}"
        )
    return check_matrix(matrix, labels, keyword)


def check_matrix(matrix: Any, labels: list[str], keyword: str) -> Any:
    """The square matrix, if each of its entries could be a correlation."""
    if is_traced(matrix):
        return matrix
    for i in np.flatnonzero(abs(np.diag(matrix) - 1) > 1e-9):
        raise ValueError(
            f"{keyword} has {matrix[i, i]:g} on the diagonal for {labels[i]!r}, where 1 belongs. "
            "Divide a covariance matrix by the standard deviations first."
        )
    for i, j in np.argwhere(abs(matrix - matrix.T) > 1e-9):
        raise ValueError(
            f"{keyword} is not symmetric: ({labels[i]!r}, {labels[j]!r}) is {matrix[i, j]:g} but "
            f"({labels[j]!r}, {labels[i]!r}) is {matrix[j, i]:g}. Make the two equal."
        )
    for i, j in np.argwhere(abs(matrix) > 1 + 1e-9):
        raise ValueError(f"{keyword} of {labels[i]!r} and {labels[j]!r} is {matrix[i, j]:g}, not between -1 and 1.")
    return np.clip((matrix + matrix.T) / 2, -1, 1)


def _list_element_labels(layout: Layout, axes: Mapping[str, Axes]) -> list[Any]:
    """A name for each coordinate, which for an element of a vector that was given as a Series is its label there."""
    labels: list[Any] = list(layout.labels)
    for name, at in layout.coordinates.items():
        if at.ndim == 1 and (axis := (axes.get(name) or (None,))[-1]):
            labels[at[0] : at[-1] + 1] = axis
    return labels


def order_by_labels(given: Any, labels: list[str], own_labels: list[Any], keyword: str) -> Any:
    """A DataFrame is read by label. An axis that is only numbered follows the other one."""
    if not hasattr(given, "columns"):
        return given
    columns = tuple(given.columns)
    rows = tuple(getattr(given, "index", range(len(given))))

    def order(axis: tuple[Any, ...], kind: str) -> list[int] | None:
        for expected in (labels, own_labels):
            index_by_label = {label: i for i, label in enumerate(normalize_names(axis, expected))}
            if len(index_by_label) == len(axis) == len(expected) and set(index_by_label) == set(expected):
                return [index_by_label[label] for label in expected]
        if any(isinstance(label, str) for label in axis):
            raise ValueError(
                f"{keyword} has {kind} {format_names(axis)}, but the variables are {format_names(labels)}."
            )
        return None

    across, down = order(columns, "columns"), order(rows, "rows")
    if across is None and down is None:
        return given.loc[list(columns)] if is_shuffled(rows, columns) else given
    is_numbered = rows == tuple(range(len(rows))) and set(rows) != set(columns)
    down = across if down is None or (is_numbered and across) else down
    return np.asarray(given)[np.ix_(down or [], across or down or [])] if len(rows) == len(columns) else given


def _from_mapping(given: Mapping[Any, Any], layout: Layout, axes: Mapping[str, Axes], keyword: str) -> Any:
    vectors = [name for name, at in layout.coordinates.items() if at.ndim]
    texts = [key for key in given if isinstance(key, str)]
    alone = {key: name for key, name in zip(texts, normalize_names(texts, vectors), strict=True) if name in vectors}
    matrix = _from_pairs({key: value for key, value in given.items() if key not in alone}, layout.labels, keyword)
    for key, name in alone.items():
        at, label = layout.coordinates[name].ravel(), f"{keyword} of {name!r}"
        span = slice(at[0], at[-1] + 1)
        block = check_number(
            label, order_by_labels(given[key], layout.labels[span], _list_element_labels(layout, axes)[span], label)
        )
        if block.shape not in ((), (at.size,) * 2):
            raise ValueError(f"{label} must be one number or a matrix of shape {(at.size,) * 2}, not {block.shape}.")
        if not is_traced(matrix) and np.count_nonzero(matrix[span, span]) > at.size:
            raise ValueError(f"{label} is given twice: as a whole, and for a pair of its elements. Give it once.")
        block = block if block.ndim else get_namespace(block).where(np.eye(at.size, dtype=bool), 1.0, block)
        if is_traced(matrix, block):
            matrix = jnp.asarray(matrix).at[span, span].set(block)
        else:
            matrix[span, span] = block
    return matrix


def _from_pairs(pairs: Mapping[Any, Any], labels: list[str], keyword: str) -> Any:
    index = {label: i for i, label in enumerate(labels)}
    entries: dict[tuple[int, int], Any] = {}
    names = [name for pair in pairs if isinstance(pair, tuple) for name in pair]
    spelling = dict(zip(names, normalize_names(names, labels), strict=True))
    for typed, value in pairs.items():
        pair = tuple(map(spelling.__getitem__, typed)) if isinstance(typed, tuple) else typed
        if not isinstance(pair, tuple) or len(pair) != 2 or pair[0] == pair[1]:
            raise ValueError(
                f"Each key of {keyword} is a pair of different names, like ('R', 'S'), or the name of a vector "
                f"variable, not {pair!r}."
            )
        for name in pair:
            if name not in index:
                raise ValueError(
                    f"{keyword} names {name!r}, which is not among {format_names(labels)}.{suggest_name(name, labels)}"
                )
        i, j = index[pair[0]], index[pair[1]]
        value = check_number(f"{keyword} of {pair}", value)
        if value.ndim:
            raise ValueError(f"{keyword} of {pair} must be one number.")
        if (i, j) in entries and not is_traced(value) and entries[i, j] != value:
            raise ValueError(f"{keyword} is not symmetric: it gives {pair} twice, differently. Give it once.")
        entries[i, j] = entries[j, i] = value
    rows, columns = np.array(list(entries), dtype=int).reshape(-1, 2).T
    values = list(entries.values())
    return _with_entries(np.eye(len(labels)), rows, columns, get_namespace(values).array(values))


def _with_entries(matrix: Any, rows: np.ndarray, columns: np.ndarray, values: Any) -> Any:
    if is_traced(matrix, values):
        return jnp.asarray(matrix).at[rows, columns].set(values).at[columns, rows].set(values)
    matrix = matrix.copy()
    matrix[rows, columns] = matrix[columns, rows] = values
    return matrix


def from_ranks(spearman: Any, layout: Layout, marginals: Mapping[str, Distribution]) -> Any:
    """The correlation of the normal scores that gives continuous variables this rank correlation."""
    for name in () if is_traced(spearman) else layout.conditionals:
        if np.count_nonzero(spearman[layout.coordinates[name].ravel()]) > layout.coordinates[name].size:
            raise ValueError(f"{name!r} is Conditional, so it has no rank correlation to set. Use normal_correlation.")
    for name in (name for name, each in marginals.items() if get_atoms(each)):
        if is_traced(spearman) or not np.isin(spearman[layout.coordinates[name].ravel()], (-1, 0, 1)).all():
            raise ValueError(
                f"{name!r} is a Discrete or a Mixture whose values tie, so its rank correlation cannot be converted. "
                "Use normal_correlation, or make the other variable a Conditional of it."
            )
    xp = get_namespace(spearman)
    return xp.where(abs(spearman) == 1, spearman, 2 * xp.sin(np.pi / 6 * spearman))


def to_normal_space(
    pearson: Any, layout: Layout, marginals: Mapping[str, Distribution]
) -> tuple[Any, list[Diagnostic]]:
    """The correlation of the normal scores that gives the variables this Pearson correlation; and what to say of it."""
    rows, columns, series = _compute_pair_series(pearson, layout, marginals)
    target, powers = pearson[rows, columns], np.arange(1, _TERMS + 1)
    xp, is_perfect, matrix_warnings = get_namespace(target, series), abs(target) == 1, []
    if xp is np:
        least, most = series @ (-1.0) ** powers, series.sum(-1)
        for k in np.flatnonzero(((target <= least + 1e-9) | (target >= most - 1e-9)) & ~is_perfect):
            raise ValueError(
                f"The correlation of {layout.labels[rows[k]]!r} and {layout.labels[columns[k]]!r} cannot be "
                f"{target[k]:g}: with their distributions it lies between {least[k]:.4g} and {most[k]:.4g}. "
                "Choose a value in that range, or give normal_correlation."
            )
        reached = np.where(target < 0, least, most)
        matrix_warnings = [
            Diagnostic(
                "correlation_unreachable",
                f"With their distributions, {layout.labels[rows[k]]!r} and {layout.labels[columns[k]]!r} cannot have a "
                f"Pearson correlation of {target[k]:g}. They are taken as perfectly dependent, which gives "
                f"{reached[k]:.4g}. To say so yourself, give rank_correlation.",
            )
            for k in np.flatnonzero(is_perfect & (abs(reached - target) > _NEARLY_PERFECT))[:1]
        ]
    perfect, target = target, xp.where(is_perfect, 0, target)
    normal = xp.clip(target / series[:, 0], -0.99, 0.99)
    for _ in range(20):
        monomials = xp.cumprod(normal[:, None] * np.ones(_TERMS), axis=1)
        slope = series[:, 0] + (series[:, 1:] * powers[1:] * monomials[:, :-1]).sum(-1)
        step = ((series * monomials).sum(-1) - target) / slope
        normal = xp.clip(normal - step, (normal - 1) / 2, (normal + 1) / 2)
        if xp is np and np.all(abs(step) < 1e-13):
            break
    return _with_entries(pearson, rows, columns, xp.where(is_perfect, perfect, normal)), matrix_warnings


def hold_pearson_fixed(normal: Any, linked: np.ndarray, layout: Layout, marginals: Mapping[str, Distribution]) -> Any:
    """`normal`, with the first derivative in the marginals that keeps Pearson's correlation as it is.

    `linked` marks the entries that are neither zero nor perfect, which a traced matrix cannot show.
    """
    rows, columns, series = _compute_pair_series(linked, layout, marginals)
    entries, powers = normal[rows, columns], np.arange(1, _TERMS + 1)
    monomials = entries[:, None] ** (powers - 1)
    pearson, slope = entries * (series * monomials).sum(-1), (series * powers * monomials).sum(-1)
    step = (pearson - lax.stop_gradient(pearson)) / lax.stop_gradient(slope)
    return _with_entries(normal, rows, columns, entries - step)


def to_pearson(normal: np.ndarray, layout: Layout, marginals: Mapping[str, Distribution]) -> np.ndarray:
    rows, columns, series = _compute_pair_series(normal, layout, marginals)
    values = (series * normal[rows, columns][:, None] ** np.arange(1, _TERMS + 1)).sum(-1)
    return _with_entries(normal, rows, columns, values)


def _compute_pair_series(
    matrix: Any, layout: Layout, marginals: Mapping[str, Distribution]
) -> tuple[np.ndarray, np.ndarray, Any]:
    """The correlated pairs that are not both normal, and the coefficients a_k b_k of each."""
    sizes = [at.size for at in layout.coordinates.values()]
    is_normal = np.repeat([isinstance(marginals.get(name), Normal) for name in layout.names], sizes)
    if is_traced(matrix):
        is_marginal = np.repeat([name in marginals for name in layout.names], sizes)
        linked = np.outer(is_marginal, is_marginal)
    else:
        linked = matrix != 0
    rows, columns = np.nonzero(np.triu(linked & ~np.outer(is_normal, is_normal), 1))
    needed = np.union1d(rows, columns)
    blocks = [
        compute_hermite_coefficients(name, marginals.get(name))
        if np.isin(at, needed).any()
        else np.zeros((at.size, _TERMS))
        for name, at in layout.coordinates.items()
    ]
    coefficients = get_namespace(blocks).concatenate(blocks)
    return rows, columns, coefficients[rows] * coefficients[columns]


def compute_hermite_coefficients(name: str, marginal: Distribution | None) -> Any:
    if marginal is None:
        raise ValueError(f"{name!r} is Conditional, so it has no Pearson correlation to set. Use normal_correlation.")
    if has_steps(marginal):  # the series converges too slowly across a jump
        raise ValueError(
            f"{name!r} is a Discrete or a Mixture, whose Pearson correlation cannot be adjusted. Use "
            "normal_correlation, or make the other variable a Conditional of it."
        )
    values = marginal._tabulate_quantiles()
    with np.errstate(all="ignore"):
        standardised = (values - marginal.mean[..., None]) / marginal.std[..., None]
        coefficients = (standardised @ _tabulate_hermite_polynomials()).reshape(-1, _TERMS)
    if not is_traced(coefficients) and not np.all(abs((coefficients**2).sum(-1) - 1) < 5e-3):
        raise ValueError(
            f"{name!r} has no finite variance, or tails too heavy for a Pearson correlation to be adjusted. "
            "Use normal_correlation."
        )
    return coefficients


@functools.cache
def _tabulate_hermite_polynomials() -> np.ndarray:
    norms = np.sqrt(factorial(np.arange(_TERMS + 1)))
    return (hermevander(QUADRATURE_NODES, _TERMS) / norms)[:, 1:] * compute_weights(QUADRATURE_NODES)[:, None]
