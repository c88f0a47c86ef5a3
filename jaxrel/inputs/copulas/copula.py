"""A copula as users write it, and the same copula joined to its coordinates of u."""

import dataclasses
from collections.abc import Iterable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxrel.engine.continuity import CONTINUOUS, mark_methods
from jaxrel.engine.hardware.precision import get_namespace, is_traced
from jaxrel.engine.kernels.probabilities import NormalScore, Probability, wrap_draws
from jaxrel.engine.messages import format_names, suggest_name
from jaxrel.engine.tracing.names import normalize_names
from jaxrel.inputs import correlation
from jaxrel.inputs.cholesky import cholesky, is_singular
from jaxrel.inputs.copulas.archimedean import Clayton, Frank, Gumbel
from jaxrel.inputs.copulas.student import Student
from jaxrel.inputs.distributions.arguments import check_number
from jaxrel.inputs.distributions.base import format_value
from jaxrel.inputs.layout import Layout

_ARCHIMEDEAN: dict[str, Any] = {"clayton": Clayton, "gumbel": Gumbel, "frank": Frank}
_MAX_VARIABLES = {"clayton": 1000, "gumbel": 2, "frank": 2, "student": 1000}  # Student's tables take 66 kB each


@dataclasses.dataclass(frozen=True, init=False, repr=False, eq=False)
class Copula:
    """Dependence that, unlike a correlation, can be strongest in a tail. Give a list as `Problem(copulas=...)`.

    Each variable keeps its own distribution F, and together they have

        P(X1 <= x1, ..., Xn <= xn) = C(F1(x1), ..., Fn(xn))

    Args:
        family: "clayton" ties low values together, "gumbel" high ones, "student" both, and "frank" neither.
            Gumbel's and Frank's join two variables, and the others any number.
        names: The variables, or elements such as "q[0]". A vector's name stands for all its elements.
        tau: Kendall's tau of each pair: from 0 to below 1 for Clayton's and Gumbel's, and between -1 and 1 for the
            others. Student's also takes a matrix, in the order of `names`.
        dof: Student's degrees of freedom, at least 1. Fewer tie the tails more closely.
        flipped: Swap the tails, so that Clayton's ties high values together and Gumbel's low ones.

    Example:
        >>> import jaxrel as rel
        >>> bar = rel.LogNormal(mean=150, cov=0.15)
        >>> weak_together = rel.Copula("clayton", ["R1", "R2"], tau=0.5)
        >>> problem = rel.Problem(lambda R1, R2: R1 + R2 - 190, {"R1": bar, "R2": bar}, copulas=[weak_together])
        >>> print(f"{rel.analyze(problem).pf:.1e}")
        1.3e-03
    """

    family: str
    names: tuple[str, ...]
    tau: Any
    dof: Any
    flipped: bool

    def __init__(
        self, family: str, names: str | Sequence[str], *, tau: Any, dof: float | None = None, flipped: bool = False
    ) -> None:
        if not isinstance(family, str) or family.lower() not in _MAX_VARIABLES:
            raise ValueError(
                f"A Copula's family is one of {format_names(_MAX_VARIABLES)}, not {family!r}."
                f"{suggest_name(str(family), _MAX_VARIABLES)} For a Gaussian copula, give the problem a correlation."
            )
        family = family.lower()
        listed = (names,) if isinstance(names, str) or not isinstance(names, Iterable) else tuple(names)
        if not listed or isinstance(names, set | frozenset) or not all(isinstance(name, str) for name in listed):
            raise TypeError(f"A Copula's names are a list of variables, such as ['R1', 'R2'], not {names!r}.")
        if not isinstance(flipped, bool | np.bool_):
            raise TypeError(f"A Copula's flipped is True or False, not {flipped!r}.")
        tau, dof = _check_tau(family, listed, tau), _check_dof(family, dof)
        vars(self).update(family=family, names=tuple(map(str, listed)), tau=tau, dof=dof, flipped=bool(flipped))

    def __repr__(self) -> str:
        options = f", dof={self.dof:g}" if self.dof is not None else ""
        tau = " ".join(format_value(self.tau).split())
        return f"Copula({self.family!r}, {list(self.names)}, tau={tau}{options}{', flipped=True' * self.flipped})"


def _check_tau(family: str, names: tuple[str, ...], tau: Any) -> Any:
    label = f"The {family} copula's tau"
    tau = check_number(label, correlation.order_by_labels(tau, list(names), list(names), label))
    if tau.ndim and (family != "student" or tau.ndim != 2):
        raise ValueError(
            f"{label} must be one number{' or a matrix' * (family == 'student')}, not {format_value(tau)}."
        )
    is_signed = family in ("frank", "student")
    pairs = np.eye(*tau.shape) == 0 if tau.ndim else True
    is_outside = pairs & ((abs(tau) >= 1) | ((tau < 0) & (not is_signed)))
    if is_traced(tau):
        return jnp.where(is_outside, jnp.nan, tau)
    if is_outside.any():
        value = tau[is_outside].flat[0]
        advice = "For perfect dependence, give rank_correlation." if abs(value) >= 1 else "Use 'frank' or 'student'."
        raise ValueError(
            f"{label} must be {'above -1' if is_signed else 'at least 0'} and below 1, not {value:g}. {advice}"
        )
    return tau


def _check_dof(family: str, dof: Any) -> Any:
    if (dof is None) == (family == "student"):
        raise TypeError(f"The student copula needs dof, such as dof=4, and no other takes it. This is a {family} one.")
    if dof is None:
        return None
    dof = check_number("The student copula's dof", dof)
    if is_traced(dof) or dof.ndim or dof < 1:
        raise ValueError(f"The student copula's dof must be one plain number of at least 1, not {format_value(dof)}.")
    return dof


def _rebuild(static: tuple[Any, ...], numbers: tuple[Any, ...]) -> Copula:
    self = object.__new__(Copula)
    vars(self).update(zip(("family", "names", "flipped", "tau", "dof"), (*static, *numbers), strict=True))
    return self


jax.tree_util.register_pytree_node(Copula, lambda c: ((c.tau, c.dof), (c.family, c.names, c.flipped)), _rebuild)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class JoinedCopula:
    """Its maps take and give the coordinates `at` alone, in that order."""

    given: Copula
    family: Clayton | Gumbel | Frank | Student
    at: tuple[int, ...] = dataclasses.field(metadata={"static": True})

    def to_scores(self, u: jax.Array) -> jax.Array:
        return self._apply_flip(self.family.to_scores(NormalScore(self._apply_flip(u))))

    def draws_to_scores(self, draws: Any, dtype: Any) -> jax.Array:
        """The same from the generator's draws, which hold the logarithms that a family needs."""
        p: Probability = wrap_draws(draws, dtype)
        if self.given.flipped:
            mirror = Probability()
            mirror.lower, mirror.tail, mirror.u = ~p.lower, p.tail, -p.u
            mirror.log_cdf, mirror.log_sf = p.log_sf, p.log_cdf
            p = mirror
        return self._apply_flip(self.family.to_scores(p))

    def to_standard(self, scores: jax.Array) -> jax.Array:
        u = self._apply_flip(self.family.to_standard(self._apply_flip(scores)))
        return jnp.where(jnp.isfinite(scores), u, scores)  # a value outside its support stays infinite

    def _apply_flip(self, values: jax.Array) -> jax.Array:
        return -values if self.given.flipped else values


mark_methods(JoinedCopula, CONTINUOUS, {"to_scores", "draws_to_scores", "to_standard"})


def join(copulas: Any, layout: Layout, matrix: Any) -> tuple[list[JoinedCopula], list[str]]:
    """The checked copulas, and what results must say of them. `matrix` is the problem's correlation, or None."""
    copulas = [] if copulas is None else [copulas] if isinstance(copulas, Copula) else copulas
    if not isinstance(copulas, list | tuple) or not all(isinstance(each, Copula) for each in copulas):
        raise TypeError(f"copulas is a list, such as [Copula('clayton', ['R1', 'R2'], tau=0.5)], not {copulas!r}.")
    joined, taken = [], set()
    matrix_warnings: list[str] = []
    for copula in copulas:
        at = _find_coordinates(copula, layout)
        for i in at:
            if i in taken:
                raise ValueError(
                    f"{layout.labels[i]!r} is named twice in copulas, but copulas cannot overlap. Name it once: one "
                    "'student' or 'clayton' copula can join any number of variables."
                )
            if matrix is not None and not is_traced(matrix) and np.count_nonzero(matrix[i]) > 1:
                raise ValueError(f"{layout.labels[i]!r} has both a correlation and a copula. Keep one of them.")
            taken.add(i)
        if copula.family == "student":
            factor, own = _factorise_student(copula, [layout.labels[i] for i in at])
            family, matrix_warnings = Student.of(factor, float(copula.dof)), matrix_warnings + own
        else:
            family = _ARCHIMEDEAN[copula.family].of(copula.tau)
        joined.append(JoinedCopula(copula, jax.tree.map(get_namespace(family).asarray, family), at))
    return joined, matrix_warnings


def _find_coordinates(copula: Copula, layout: Layout) -> tuple[int, ...]:
    known = {label: [i] for i, label in enumerate(layout.labels)}
    known |= {name: at.ravel().tolist() for name, at in layout.coordinates.items()}
    at: list[int] = []
    for name in normalize_names(copula.names, list(known)):
        if name not in known:
            raise ValueError(
                f"A copula names {name!r}, which is not among {format_names(layout.labels)}.{suggest_name(name, known)}"
            )
        at += known[name]
    for name in layout.conditionals:
        if set(known[name]) & set(at):
            raise ValueError(f"{name!r} is Conditional, which settles its dependence, so it cannot be in a copula.")
    most = _MAX_VARIABLES[copula.family]
    if not 2 <= len(at) <= most:
        expected = "two variables" if most == 2 else f"from 2 to {most:,} variables"
        advice = " 'student' and 'clayton' join more." if most == 2 < len(at) else ""
        raise ValueError(
            f"A {copula.family} copula joins {expected}, but {list(copula.names)} holds {len(at)}.{advice}"
        )
    return tuple(at)


def _factorise_student(copula: Copula, labels: list[str]) -> tuple[Any, list[str]]:
    description, xp = "The student copula's tau", get_namespace(copula.tau)
    tau = copula.tau if copula.tau.ndim else xp.where(np.eye(len(labels), dtype=bool), 1.0, copula.tau)
    if tau.shape != (len(labels),) * 2:
        raise ValueError(
            f"{description} has shape {tau.shape}, but needs a row and a column for each of {format_names(labels)}."
        )
    matrix = xp.sin(np.pi / 2 * correlation.check_matrix(tau, labels, description))
    factor, matrix_warnings = cholesky(matrix, labels, f"{description}, as the correlation sin(pi tau / 2),")
    if is_singular(factor):
        raise ValueError(f"{description} leaves some of {format_names(labels)} fixed by the others. Weaken it.")
    return factor, matrix_warnings
