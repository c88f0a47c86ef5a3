"""Problems over time. Each `pf` is from a run of sampling made without jaxrel, and is good to about 1 %."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxrel.examples.example import ExampleList
from jaxrel.inputs.distributions.normal import LogNormal, Normal
from jaxrel.inputs.fields.field import Field
from jaxrel.model.over_time import over_time
from jaxrel.model.problem import Problem

EXAMPLES = ExampleList()


@EXAMPLES.register(
    "corroded-beam",
    "A steel beam that corrodes for 20 years under a load process",
    source="After Andrieu-Renaud, Sudret and Lemaire (2004), with the g of UQLab's variant",
    beta=3.9117,
    pf=1.105e-3,
    note="The inputs were not checked against the paper. `times=` sets the number of times, 961 by default.",
)
def _corroded_beam(times: int = 961) -> Problem:
    years, span = np.linspace(0, 20, times), 5.0
    lost = 1e-4 * years  # 0.05 mm a year on each face

    def bending(fy: jax.Array, b: jax.Array, h: jax.Array, F: jax.Array) -> jax.Array:
        return (b - lost) * (h - lost) ** 2 * fy / 4 - F * span / 4 - 78.5e3 * b * h * span**2 / 8

    variables: dict[str, Any] = {
        "fy": LogNormal(mean=240e6, cov=0.1),
        "b": LogNormal(mean=0.2, cov=0.05),
        "h": LogNormal(mean=0.04, cov=0.1),
        "F": Field(Normal(mean=3500, std=700), years, length=1 / 12, kernel="gaussian"),
    }
    return Problem(over_time(bending, years), variables)


@EXAMPLES.register(
    "linear-oscillator",
    "First passage of an oscillator under white noise, with 1,501 variables",
    source="After Au and Beck (2001)",
    beta=4.9688,
    pf=1.186e-4,
    note="The inputs were not checked against the paper, and the threshold of 2 is not the paper's.",
)
def _linear_oscillator() -> Problem:
    from scipy.linalg import expm

    omega, damping, dt, steps = 7.85, 0.02, 0.02, 1501
    # The exact step under a constant force, for the displacement and the velocity.
    rows = expm(dt * np.array([[0, 1, 0], [-(omega**2), -2 * damping * omega, 1], [0, 0, 0]]))[:2].tolist()

    def advance(state: list[jax.Array], force: jax.Array) -> tuple[list[jax.Array], jax.Array]:
        state = [a * state[0] + b * state[1] + c * force for a, b, c in rows]
        return state, state[0]

    def sway(W: jax.Array) -> jax.Array:
        return 2 - abs(jax.lax.scan(advance, [jnp.zeros(())] * 2, (2 * np.pi / dt) ** 0.5 * W)[1])

    return Problem(over_time(sway, dt * np.arange(1, steps + 1)), {"W": Normal(mean=np.zeros(steps), std=1)})
