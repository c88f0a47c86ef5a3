"""A river that may overtop its dyke: the usual example of a global sensitivity analysis."""

import functools

import jax.numpy as jnp
from jax import Array

from jaxrel.examples.example import ExampleList
from jaxrel.inputs.distributions.bounded import Triangular, Uniform
from jaxrel.inputs.distributions.extreme import Gumbel
from jaxrel.inputs.distributions.normal import Normal
from jaxrel.inputs.distributions.truncated import Truncated
from jaxrel.model.problem import Problem

EXAMPLES = ExampleList()
_example = functools.partial(EXAMPLES.register, source="The flood model among OpenTURNS' use cases")


def _freeboard(Q: Array, Ks: Array, Zv: Array, Zm: Array, B: Array, L: Array, Zb: Array, Hd: Array) -> Array:
    depth = (Q / (Ks * B * jnp.sqrt((Zm - Zv) / L))) ** 0.6
    return Zb + Hd - Zv - depth


@_example(
    "flood",
    "A river overtops its dyke, 8 variables",
    beta=None,
    pf=7.40e-4,
    published_pf=7.3e-4,
    note="The option dyke=(7, 9) is the source's high dyke, with pf 7.6e-5. Ks can come near 0, so strictly the "
    "variance of g is infinite: a large sample shows that.",
)
def _flood(dyke: tuple[float, float] = (2, 4)) -> Problem:
    variables = {
        "Q": Truncated(Gumbel(loc=1013, scale=558), low=0),  # flow, m^3/s
        "Ks": Truncated(Normal(mean=30, std=7.5), low=0),  # Strickler's coefficient
        "Zv": Uniform(low=49, high=51),  # level of the bed downstream, m
        "Zm": Uniform(low=54, high=56),  # and upstream
        "B": Triangular(low=295, mode=300, high=305),  # width
        "L": Triangular(low=4990, mode=5000, high=5010),  # length of the reach
        "Zb": Triangular(low=55, mode=55.5, high=56),  # level of the bank
        "Hd": Uniform(low=dyke[0], high=dyke[1]),  # height of the dyke
    }
    return Problem(_freeboard, variables)
