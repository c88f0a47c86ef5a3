"""Problems with a random field."""

import jax.numpy as jnp
import numpy as np

from jaxrel.examples.example import ExampleList
from jaxrel.inputs.distributions.normal import LogNormal
from jaxrel.inputs.fields.field import Field
from jaxrel.model.problem import Problem

EXAMPLES = ExampleList()


@EXAMPLES.register(
    "diffusion",
    "Steady diffusion through a lognormal field",
    source="Ullmann and Papaioannou (2015), with the inputs of a public reimplementation",
    beta=3.856,
    pf=1.883e-4,
    published_pf=1.6e-4,
    note="-(a v')' = 1 on (0, 1) with v(0) = 0 and v'(1) = 0, and failure is v(1) >= 0.535. Options: `cells`, 512 by "
    "default, and `terms`. The published pf is of a truncated field, as with terms=150.",
)
def _diffusion(cells: int = 512, terms: int | None = None) -> Problem:
    x = (np.arange(cells) + 0.5) / cells
    conductivity = Field(LogNormal(mean=1, std=0.1), x, length=0.01, terms=terms)
    return Problem(lambda a: 0.535 - jnp.mean((1 - x) / a), {"a": conductivity})
