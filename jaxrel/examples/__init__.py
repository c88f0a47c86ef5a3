"""The papers' problems and public benchmarks, with their sources and reference values."""

from typing import Any

from jaxrel.engine.messages import suggest_name
from jaxrel.examples import (
    benchmarks,
    closed_form,
    decisions,
    first_passage,
    flood,
    frames,
    other_structures,
    random_fields,
    shaken,
    updating,
)
from jaxrel.examples.example import Example
from jaxrel.examples.suite import build_suite
from jaxrel.model.problem import Problem

__all__ = ["build_suite", "info", "load", "names"]

_EXAMPLES = {
    each.name: each
    for group in (
        closed_form,
        frames,
        other_structures,
        benchmarks,
        decisions,
        first_passage,
        random_fields,
        flood,
        shaken,
        updating,
    )
    for each in group.EXAMPLES
}


def names() -> list[str]:
    """The names that `load` and `info` take.

    Example:
        >>> import jaxrel as rel
        >>> "cantilever" in rel.examples.names()
        True
    """
    return list(_EXAMPLES)


def info(name: str) -> Example:
    """Look up an example's origin and reference values.

    Args:
        name: One of `names()`.

    Returns:
        Its `description`, `source`, reference `beta` and `pf`, published values, `inputs` and `note`.

    Raises:
        ValueError: If there is no such example.

    Example:
        >>> import jaxrel as rel
        >>> rel.examples.info("r-s").beta
        1.414
    """
    if name not in _EXAMPLES:
        raise ValueError(f"There is no example {name!r}.{suggest_name(name, _EXAMPLES)} `jaxrel examples` lists them.")
    return _EXAMPLES[name]


def load(name: str, **options: Any) -> Problem:
    """Build an example.

    Args:
        name: One of `names()`.
        **options: Those that the example's `note` names.

    Returns:
        A new `Problem`.

    Raises:
        ValueError: If there is no such example.

    Example:
        >>> import jaxrel as rel
        >>> list(rel.examples.load("r-s").variables)
        ['R', 'S']
    """
    return info(name)._build(**options)
