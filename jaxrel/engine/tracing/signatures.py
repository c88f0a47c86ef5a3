"""Matching a function's arguments to a problem's names."""

import functools
import inspect
import itertools
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from typing import Any

from jaxrel.engine.messages import format_names, suggest_name
from jaxrel.engine.tracing.composite import Composite
from jaxrel.engine.tracing.names import normalize_names


class Signature:
    """`names` are those of `known` that `function` takes, and `defaulted` its arguments that keep their defaults."""

    def __init__(self, function: Callable[..., Any], known: Collection[str], label: str) -> None:
        self.function, self.label = function, label
        self.names, self._positional, self.defaulted = match_names(function, known, label)
        self._keywords = get_argument_names(function, self.names)

    def call_function(self, function: Callable[..., Any], arguments: Iterable[Any]) -> Any:
        """Call `function`, which takes what this signature's function takes, with a value for each of `names`."""
        keywords = dict(zip(self._keywords, arguments, strict=True))
        return function(*[keywords.pop(name) for name in self._positional], **keywords)

    def map_calls(self, columns: Sequence[Iterable[Any]], count: int) -> Iterator[Any]:
        """Return a lazy iterator over `count` calls, with an iterable of values for each of `names`."""
        function, keywords = self.function, self._keywords
        if self._positional_order is not None:
            return map(function, *(columns[index] for index in self._positional_order))
        rows = zip(*columns, strict=True) if columns else itertools.repeat((), count)
        if self._positional:
            return map(functools.partial(self.call_function, function), rows)
        return map(lambda row: function(**dict(zip(keywords, row))), rows)  # noqa: B905

    @functools.cached_property
    def _positional_order(self) -> list[int] | None:
        """The indices of `names` in the order of the arguments, if all can be passed by position, which is faster."""
        if hasattr(self.function, "__wrapped__"):  # a decorator may read the keywords
            return None
        arguments = list(inspect.signature(self.function).parameters.values())[: len(self._keywords)]
        leading = [each.name for each in arguments if each.kind <= each.POSITIONAL_OR_KEYWORD]
        is_complete = bool(leading) and set(leading) == set(self._keywords)
        return list(map(self._keywords.index, leading)) if is_complete else None


def get_argument_names(function: Callable[..., Any], names: Collection[str]) -> list[str]:
    """The keywords under which to pass these names. A system respells them itself, for each component."""
    return (
        list(names)
        if isinstance(function, Composite)
        else normalize_names(names, inspect.signature(function).parameters)
    )


def match_names(
    function: Callable[..., Any], known: Collection[str], label: str
) -> tuple[tuple[str, ...], list[str], list[str]]:
    """The names to pass, those among them to pass by position, and the arguments left at their defaults."""
    if not callable(function):
        raise TypeError(f"{label.capitalize()} must be a function, such as `lambda R, S: R - S`, not {function!r}.")
    arguments = inspect.signature(function).parameters.values()
    named = [each for each in arguments if each.kind not in (each.VAR_POSITIONAL, each.VAR_KEYWORD)]
    declared = dict(zip(normalize_names([each.name for each in named], known), named, strict=True))
    for name, each in declared.items():
        if name not in known and each.default is each.empty:
            raise ValueError(
                f"The argument {name!r} of {label} is not among the names it can use ({format_names(known)})."
                + (suggest_name(name, set(known) - set(declared)) or " Arguments are matched by name.")
            )
    takes_all = any(each.kind is each.VAR_KEYWORD for each in arguments)
    if not takes_all and not declared and arguments:
        raise TypeError(f"Arguments are matched by name, so {label} cannot take *args. Name them, or use **kwargs.")
    return (
        tuple(name for name in known if takes_all or name in declared),
        [each.name for name, each in declared.items() if each.kind is each.POSITIONAL_ONLY and name in known],
        [name for name in declared if name not in known],
    )
