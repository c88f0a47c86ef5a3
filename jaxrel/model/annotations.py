"""The units and the sources of a problem's inputs. They are text for display, and affect no number."""

from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

from jaxrel.engine.messages import format_names, suggest_name


class Annotations(NamedTuple):
    """Pairs of a name and its text, so that it is hashable."""

    units: tuple[tuple[str, str], ...] = ()
    sources: tuple[tuple[str, str], ...] = ()

    def merge(self, units: Any, sources: Any, names: Collection[str]) -> "Annotations":
        """A copy with these entries added or replaced. Each key must be one of `names`."""
        merged = []
        for keyword, old, new in zip(self._fields, self, (units, sources), strict=True):
            if not isinstance(new, Mapping | None):
                raise TypeError(f"{keyword} is a dictionary of texts by name, such as {{'R': 'kN'}}, not {new!r}.")
            for name, text in (new or {}).items():
                if name not in names:
                    hint = suggest_name(name, names) or f" The names are {format_names(names)}."
                    raise ValueError(f"{keyword} has the key {name!r}, which is no input of this problem.{hint}")
                if not isinstance(text, str):
                    raise TypeError(f"{keyword}[{name!r}] must be a string, not {text!r}.")
            merged.append(tuple((name, text) for name, text in {**dict(old), **(new or {})}.items() if text))
        return Annotations(*merged)
