"""A published figure beside ours, and the rule that gives its status."""

import dataclasses
import math
from typing import Any

from jaxrel import examples

REPRODUCED, MISPRINT, BEATEN = "reproduced", "misprint", "beats published"
ASSUMED, NOT_REPRODUCED = "assumed inputs", "not reproduced"
STATUSES = (REPRODUCED, MISPRINT, BEATEN, ASSUMED, NOT_REPRODUCED)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Row:
    """One comparison.

    Attributes:
        computed: Not finite if the method gave no answer.
        tolerance: From the published digits or from scatter, never from the gap between the two figures.
        corrected: What the paper's own other figures give for the same quantity.
        bound_on: For an optimiser's beta, which is an upper bound: the independent reference value that it bounds.
        assumed_model: Inputs of the example that the paper does not give.
        assumed_method: Settings of the method that the paper does not give.
    """

    example: str
    figure: str
    published: float
    computed: float
    tolerance: float
    corrected: float | None = None
    bound_on: float | None = None
    assumed_model: str = ""
    assumed_method: str = ""
    detail: str = ""

    @property
    def agrees(self) -> bool:
        return self._is_near(self.computed, self.published)

    @property
    def status(self) -> str:
        if self.assumed_model:  # perhaps another structure, so neither a match nor a miss says anything of the paper
            return ASSUMED
        if not self.agrees and self._is_misprint():
            return MISPRINT
        if not self.agrees and self._is_beaten():
            return BEATEN
        if self.assumed_method:
            return ASSUMED
        return REPRODUCED if self.agrees else NOT_REPRODUCED

    def to_dict(self) -> dict[str, Any]:
        computed = self.computed if math.isfinite(self.computed) else None
        return dataclasses.asdict(self) | {"computed": computed, "agrees": self.agrees, "status": self.status}

    def _is_near(self, one: float, other: float) -> bool:
        return bool(abs(one - other) <= self.tolerance < math.inf)

    def _is_misprint(self) -> bool:
        if self.corrected is None:
            return False
        return not self._is_near(self.corrected, self.published) and self._is_near(self.computed, self.corrected)

    def _is_beaten(self) -> bool:
        # A beta below the true one is a wrong answer, not a better one.
        return self.bound_on is not None and self.bound_on - self.tolerance <= self.computed < self.published


def build_example_row(name: str, figure: str, **fields: Any) -> Row:
    """A row that inherits whatever its example assumes."""
    fields.setdefault("assumed_model", examples.info(name).inputs.get("assumed", ""))
    return Row(example=name, figure=figure, **fields)


def get_published_beta(name: str) -> float:
    beta = examples.info(name).published_beta
    if beta is None:
        raise ValueError(f"The example {name!r} has no published beta.")
    return beta


def get_last_digit(published: float) -> float:
    """A whole unit of the last decimal, since papers truncate as well as round."""
    return 10.0 ** -len(repr(published).partition(".")[2])


def compute_tolerance(*standard_errors: float) -> float:
    """Three standard errors of a difference between independent estimates."""
    return 3 * math.hypot(*standard_errors)
