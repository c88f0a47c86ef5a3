"""Problems with observations. Each `pf` is from a run of sampling made without jaxrel."""

import jax
import jax.numpy as jnp

from jaxrel.examples.example import ExampleList, normals
from jaxrel.inputs.distributions.extreme import Exponential
from jaxrel.model.observations import Measured
from jaxrel.model.problem import Problem

EXAMPLES = ExampleList()


@EXAMPLES.register(
    "crack-growth",
    "A fatigue crack that was measured twice",
    source="After Straub (2011), Reliability updating with equality information",
    beta=None,
    pf=0.1835,
    note="The inputs were not checked against the paper. `life=` sets the parameter of that name, 5e6 cycles by "
    "default. pf is 3.944e-2 at 2e6 cycles and 1.235e-3 (to 4 %) at 1.2e6; the evidence is 0.01441.",
)
def _crack_growth(life: float = 5e6) -> Problem:
    def depth(cycles: jax.Array, a0: jax.Array, dS: jax.Array, lnC: jax.Array, m: jax.Array) -> jax.Array:
        """By Paris' law, in mm. It is infinite once the crack has run away."""
        e = 1 - m / 2
        bracket = e * jnp.exp(lnC) * jnp.abs(dS) ** m * jnp.pi ** (m / 2) * cycles + a0**e
        return jnp.where(bracket > 0, jnp.abs(bracket) ** (1 / e), jnp.inf)

    variables = {"a0": Exponential(mean=1)} | normals(dS=(60, 10), lnC=(-33, 0.47), m=(3.5, 0.3))
    problem = Problem(
        lambda life, **x: 50 - depth(life, **x), variables, correlation={("lnC", "m"): -0.9}, parameters={"life": life}
    )
    return problem.given(
        Measured(lambda a0, dS, lnC, m: depth(jnp.array([3e5, 1e6]), a0, dS, lnC, m), value=[0.5, 3], std=1)
    )
