"""A `Field` or a `Process` in a surrogate's file. Its expansion is stored, since its kernel may be code."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxrel.inputs.fields.base import RandomFunction
from jaxrel.inputs.fields.expansions import EXPANSIONS
from jaxrel.inputs.fields.field import Field
from jaxrel.inputs.fields.process import Process

_KINDS: dict[str, type[RandomFunction]] = {"Field": Field, "Process": Process}
_NUMBERS = ("distribution", "at", "variance_kept", "neighbour_correlation")
_INDICES = ("kept", "sources")


def pack_field(field: RandomFunction, pack: Callable[[Any], Any]) -> dict[str, Any]:
    """`pack` stores an array, a list of them or a distribution."""
    expansion: Any = field.expansion
    parts = {
        each.name: (value if each.metadata.get("static") else pack(value))
        for each in dataclasses.fields(expansion)
        for value in [getattr(expansion, each.name)]
    }
    return {
        "field": type(field).__name__,
        **{key: pack(getattr(field, key)) for key in (*_NUMBERS, "order")},
        **{"settings": field.settings, "doubts": field.warnings, "expansion": type(expansion).__name__, "parts": parts},
    }


def unpack_field(entry: dict[str, Any], unpack: Callable[[Any], Any]) -> RandomFunction:
    def indices(value: Any) -> np.ndarray | None:
        return None if value is None else unpack(value).astype(np.int32)

    kind, parts = EXPANSIONS[entry["expansion"]], {}
    for each in dataclasses.fields(kind):
        value = entry["parts"][each.name]
        if each.metadata.get("static"):
            parts[each.name] = tuple(value) if isinstance(value, list) else value
        else:
            parts[each.name] = indices(value) if each.name in _INDICES else unpack(value)
    field = _KINDS[entry["field"]].from_parts(
        **{key: unpack(entry[key]) for key in _NUMBERS},
        expansion=kind(**parts),
        order=indices(entry["order"]),
        settings=str(entry["settings"]),
        warnings=tuple(map(str, entry["doubts"])),
    )
    if not np.isfinite(
        field.scores(np.ones(field.terms))
    ).all():  # NumPy checks the indices, and compiled code does not
        raise ValueError("a field's expansion is not finite")
    return field
