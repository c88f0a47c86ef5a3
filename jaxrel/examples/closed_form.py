"""The papers' examples whose limit state is a formula.

Reference betas come from multi-start constrained minimisation. Reference pf's come from 1e7 samples,
so they are good to between 0.3 and 2 %; `exponential-2` and `cone` are by quadrature.
"""

import jax.numpy as jnp
from jax import Array

from jaxrel.examples.example import ExampleList, normals, standard_normals
from jaxrel.model.problem import Problem

EXAMPLES = ExampleList()
_ELEGBEDE = "Elegbede (2005), Structural Safety 27, 171-186, example {}"


def _cone_margin(E: Array, t: Array, alpha: Array, r: Array, M: Array, P: Array) -> Array:
    poisson = 0.3
    flexibility = (3 * (1 - poisson**2)) ** 0.5 / (jnp.pi * E * t**2 * jnp.cos(alpha) ** 2)
    return 1 - flexibility * (P / 0.66 + M / (0.41 * r))


@EXAMPLES.register(
    "parabola",
    "A parabola with two design points",
    source=_ELEGBEDE.format(1),
    beta=2.90570,
    pf=3.03e-3,
    published_beta=2.9056,
    note="The second design point is at 3.09426.",
)
def _parabola() -> Problem:
    return Problem(lambda x1, x2: 5 - 0.5 * (x1 - 0.1) ** 2 - x2, standard_normals(2))


@EXAMPLES.register(
    "exponential-1",
    "A difference of exponentials",
    source=_ELEGBEDE.format(2),
    beta=2.70990,
    pf=3.61e-3,
    published_beta=2.7099,
)
def _exponential_1() -> Problem:
    return Problem(lambda x1, x2: jnp.exp(0.4 * (x1 + 2) + 6.2) - jnp.exp(0.3 * x2 + 5) - 200, standard_normals(2))


@EXAMPLES.register(
    "exponential-2",
    "An exponential resistance",
    source=_ELEGBEDE.format(3),
    beta=3.34969,
    pf=3.585e-4,
    published_beta=3.4971,
    note="The published beta is a misprint: the paper's own design point and pf give 3.3497.",
)
def _exponential_2() -> Problem:
    return Problem(lambda x1, x2: jnp.exp(0.2 * x1 + 1.4) - x2, standard_normals(2))


@EXAMPLES.register(
    "cantilever",
    "Tip deflection of a cantilever under load x1, of depth x2",
    source=_ELEGBEDE.format(4),
    beta=2.33092,
    pf=9.52e-3,
    published_beta=2.3309,
)
def _cantilever() -> Problem:
    return Problem(lambda x1, x2: 18.46154 - 7.476923e10 * x1 / x2**3, normals(x1=(0.001, 0.0002), x2=(250, 37.5)))


@EXAMPLES.register(
    "axial-bar",
    "A bar of strength x1 and area x3 under force x2",
    source=_ELEGBEDE.format(5),
    beta=2.26970,
    pf=1.210e-2,
    published_beta=2.2697,
)
def _axial_bar() -> Problem:
    return Problem(lambda x1, x2, x3: x1 - x2 / x3, normals(x1=(600, 30), x2=(1000, 33), x3=(2, 0.1)))


@EXAMPLES.register(
    "cone",
    "Buckling of a conical shell under compression and bending",
    source=_ELEGBEDE.format(6),
    beta=4.79654,
    pf=8.562e-7,
    published_beta=4.883,
    note="The paper gives no Poisson's ratio; 0.3 is assumed. With it the published point has "
    "g = -0.011 and is not the nearest. pf is by quadrature.",
)
def _cone() -> Problem:
    return Problem(
        _cone_margin,
        normals(
            E=(7e10, 3.5e9),
            t=(0.0025, 0.000125),
            alpha=(0.524, 0.01048),
            r=(0.9, 0.0225),
            M=(8e4, 6400),
            P=(7e4, 5600),
        ),
    )


@EXAMPLES.register(
    "cubic",
    "A cubic on which the plain FORM iteration oscillates",
    source="Zhao, Zhu and Ru (2018), bee colony with Low and Tang's FORM, section 4.2",
    beta=2.29825,
    pf=5.81e-3,
    published_beta=2.2983,
    note="The formula is reconstructed; it gives the published beta and design point.",
)
def _cubic() -> Problem:
    return Problem(lambda x1, x2: x1**3 + x1**2 * x2 + x2**3 - 18, normals(x1=(10, 5), x2=(9.9, 5)))
