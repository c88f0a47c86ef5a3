"""Warnings that carry a code, so that no program depends on their wording."""

from collections.abc import Iterable
from typing import Self


class Diagnostic(str):
    """The text of a warning, with a `code` that stays the same when the text is reworded.

    Example:
        >>> warning = Diagnostic("target_not_reached", "The target c.o.v. was not reached.")
        >>> warning.code, "not reached" in warning
        ('target_not_reached', True)
    """

    code: str

    def __new__(cls, code: str, text: str) -> Self:
        diagnostic = super().__new__(cls, text)
        diagnostic.code = code
        return diagnostic

    def __getnewargs__(self) -> tuple[str, str]:  # type: ignore[override]
        return self.code, str(self)

    def add_prefix(self, prefix: str) -> "Diagnostic":
        """A copy with the same code, whose text starts with `prefix`."""
        return Diagnostic(self.code, prefix + self)


def has_code(warnings: Iterable[str], *codes: str) -> bool:
    """Whether any of `warnings` has one of `codes`."""
    return any(getattr(warning, "code", None) in codes for warning in warnings)


def exclude_codes[T: str](warnings: Iterable[T], *codes: str) -> tuple[T, ...]:
    """The warnings that have none of `codes`."""
    return tuple(warning for warning in warnings if not has_code([warning], *codes))
