"""Collecting events from any depth of a user's function, without changing its arguments."""

import contextlib
import contextvars
from collections.abc import Iterator


class Collector[T]:
    def __init__(self) -> None:
        self._items: contextvars.ContextVar[list[T] | None] = contextvars.ContextVar("items", default=None)

    def record(self, item: T) -> bool:
        """Return whether a `collect` block is open."""
        if (items := self._items.get()) is not None:
            items.append(item)
        return items is not None

    @contextlib.contextmanager
    def collect(self) -> Iterator[list[T]]:
        """Yield the list of the items that are recorded inside the block."""
        items: list[T] = []
        token = self._items.set(items)
        try:
            yield items
        finally:
            self._items.reset(token)


# Traced code records its name here if its warnings need concrete numbers. g is then called once at the medians.
rehearsals: Collector[str] = Collector()
