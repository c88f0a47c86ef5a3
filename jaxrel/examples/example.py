"""What is recorded about each example."""

import dataclasses
from collections.abc import Callable
from typing import Any

from jaxrel.inputs.distributions.normal import Normal
from jaxrel.model.problem import Problem


@dataclasses.dataclass(frozen=True, kw_only=True)
class Example:
    """An example's origin and reference values.

    Attributes:
        name: What `load` takes.
        description: The problem, in a line.
        source: The paper or collection that it is from.
        beta: The signed distance of the nearest design point, computed independently of jaxrel.
        pf: The failure probability, likewise; None where no such value is known.
        published_beta: As printed in the source, which `note` explains where it differs.
        published_pf: Likewise.
        inputs: For a structure, which inputs are "published", "reconstructed" and "assumed". With any assumed,
            the example is a stand-in and no reproduction, however close its beta.
        note: Any options of `load`, and remarks on the figures.
    """

    name: str
    description: str
    source: str
    beta: float | None
    pf: float | None
    published_beta: float | None = None
    published_pf: float | None = None
    inputs: dict[str, str] = dataclasses.field(default_factory=dict)
    note: str = ""
    _build: Callable[..., Problem] = dataclasses.field(repr=False)


class ExampleList(list[Example]):
    def register(self, name: str, description: str, **fields: Any) -> Callable[..., None]:
        """A decorator that adds the problem that a function builds."""
        return lambda build: self.append(Example(name=name, description=description, _build=build, **fields))


def normals(**moments: tuple[float, float]) -> dict[str, Normal]:
    return {name: Normal(mean=mean, std=std) for name, (mean, std) in moments.items()}


def standard_normals(count: int) -> dict[str, Normal]:
    return {f"x{i + 1}": Normal(mean=0, std=1) for i in range(count)}
