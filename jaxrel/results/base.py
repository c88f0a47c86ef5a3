"""The fields that all results share, and the error that carries a partial result."""

import dataclasses
import os
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, Self, dataclass_transform

import numpy as np

from jaxrel.results.display import Summary, Table, Tabular
from jaxrel.results.extensions import load_extension


@dataclass_transform(frozen_default=True, kw_only_default=True)
def record[T](cls: type[T]) -> type[T]:
    return dataclasses.dataclass(frozen=True, kw_only=True, repr=False, eq=False)(cls)


class Provenance(NamedTuple):
    """The call that gave a result: for the figures and the report, which so cannot show another problem or seed."""

    problem: Any
    function: str
    settings: dict[str, str]

    def __deepcopy__(self, memo: dict[int, Any]) -> "Provenance":
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickled as None: a problem's function often cannot go to another process, and its result still must."""
        return type(None), ()


class Record(Tabular):
    def to_dict(self) -> dict[str, Any]:
        """The fields as plain Python numbers, lists and dictionaries."""
        fields = dataclasses.fields(self)  # type: ignore[arg-type]
        return {field.name: _to_builtin(getattr(self, field.name)) for field in fields if field.name[0] != "_"}


def _to_builtin(value: Any) -> Any:
    if isinstance(value, Record):
        return value.to_dict()
    if isinstance(value, Mapping):
        return {key: _to_builtin(item) for key, item in value.items()}
    if isinstance(value, tuple | list):
        return [_to_builtin(item) for item in value]
    if isinstance(value, str):
        return str(value)  # a `Diagnostic` becomes its text
    return value.tolist() if isinstance(value, np.ndarray | np.generic) else value


def format_variance_facts(kept: Mapping[str, float]) -> list[tuple[str, str]]:
    return [("variance kept", ", ".join(f"{share:.2%} of {name}" for name, share in kept.items()))] if kept else []


@record
class Reported(Record):
    """A record with a provenance, from which it can write a report."""

    variance_kept: dict[str, float] = dataclasses.field(default_factory=dict)
    notes: tuple[str, ...] = ()
    _called: Provenance | None = None

    def report(
        self,
        path: str | os.PathLike[str],
        *,
        title: str = "Reliability analysis",
        target_beta: float | None = None,
        period: float | str | None = None,
        notes: str | Sequence[str] | None = None,
    ) -> None:
        """Write one self-contained HTML page, from which a checker can recompute this result.

        Args:
            path: The file. An existing one is replaced only if it is a report too.
            title: The page's heading.
            target_beta: With it, the page opens with a verdict. The target is met only if the result has converged
                and its whole 95 % interval reaches the target.
            period: The reference period of the target, such as "50 years". It converts no probability. For
                `over_time` it is a length on the axis of the times, such as 1. Each period of that length must then
                meet the target, given survival until its start, and the page states the remaining life.
            notes: The engineer's assumptions: one text, or a list of them.
        """
        load_extension("write_report")(self, path, title, target_beta, period, notes)

    def get_units(self) -> Mapping[str, str]:
        """The units of the problem's inputs by name; none for a result without a provenance."""
        return getattr(self._called and self._called.problem, "units", {})

    def with_provenance(self, provenance: Provenance) -> Self:
        """A copy that remembers the call that gave it."""
        return dataclasses.replace(self, _called=provenance)

    @property
    def provenance(self) -> Provenance:
        """The problem, the function and the settings that gave this result."""
        if self._called is None:
            raise ValueError("This needs the result just as a method returned it, not a part or a pickle of one.")
        return self._called


@record
class Result(Reported):
    """What every method reports.

    Attributes:
        method: The name of the function that produced pf.
        pf: The failure probability.
        beta: The reliability index, -ndtri(pf).
        calls: Evaluations of the limit state. A value with its autodiff gradient counts once.
        converged: Whether the method reached what it was asked for.
        warnings: What to know before relying on the numbers.
        notes: What is worth knowing, but casts no doubt on them.
        variance_kept: For each `Field` and `Process`, by name: the share of its variance that its terms hold.
    """

    method: str
    pf: float
    beta: float
    calls: int
    converged: bool
    warnings: tuple[str, ...]

    def facts(self) -> list[tuple[str, str]]:
        """The printed lines, as pairs of a label and its text. A subclass adds its own."""
        return [("pf", f"{self.pf:.4e}"), ("beta", f"{self.beta:z.4f}")]

    def tables(self) -> list[Table]:
        """The tables that are printed below the facts."""
        return []

    def summary(self) -> Summary:
        facts = [*self.facts(), *(("note", text) for text in self.notes), *format_variance_facts(self.variance_kept)]
        facts += [("calls", f"{self.calls:,}"), ("converged", "yes" if self.converged else "NO")]
        return Summary(f"Result of {self.method}", facts, self.tables(), self.warnings)


class ConvergenceError(RuntimeError):
    """A design-point method did not finish. The message says what to try.

    Attributes:
        result: What the method had, with `converged` false. `strict=False` returns it in place of this error.

    Example:
        >>> import jaxrel as rel
        >>> never_fails = rel.Problem(lambda x: 1 + x**2, {"x": rel.Normal(mean=0, std=1)})
        >>> try:
        ...     rel.form(never_fails)
        ... except rel.ConvergenceError as error:
        ...     print(error.result.converged)
        False
    """

    def __init__(self, message: str, result: Result | None = None) -> None:
        super().__init__(message)
        self.result = result
