"""Detecting that a limit state calls a surrogate, so that its results can warn of that."""

from collections.abc import Mapping
from typing import Any, Protocol

from jaxrel.engine.tracing.collector import Collector


class StandIn(Protocol):
    def get_warning(self) -> str: ...

    def extrapolation(self, inputs: Mapping[str, Any]) -> str | None: ...


calls: Collector[tuple[StandIn, Mapping[str, Any]]] = Collector()  # each with its inputs
