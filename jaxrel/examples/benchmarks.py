"""Sixteen problems of the TNO reliability challenge and its classics, as listed by otbenchmark 0.2.1.

`pf` is recomputed, by a closed form, by quadrature or by conditional quasi-Monte Carlo; `published_pf`
is otbenchmark's. Long lists of like variables are written as one vector `x`.
"""

import functools
import math

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel.examples.example import ExampleList, normals, standard_normals
from jaxrel.inputs.distributions.extreme import Exponential
from jaxrel.inputs.distributions.normal import LogNormal, Normal
from jaxrel.model.problem import Problem

EXAMPLES = ExampleList()
_SOURCE = "TNO reliability challenge and classics, via otbenchmark 0.2.1"
_ROOT_2 = math.sqrt(2)
_benchmark = functools.partial(EXAMPLES.register, source=_SOURCE)


@_benchmark("rp8", "A plastic mechanism, linear in six lognormals", beta=3.212, pf=7.897e-4, published_pf=7.8979e-4)
def _rp8() -> Problem:
    moments = [(120, 12)] * 4 + [(50, 10), (40, 8)]
    return Problem(
        lambda x1, x2, x3, x4, x5, x6: x1 + 2 * x2 + 2 * x3 + x4 - 5 * x5 - 5 * x6,
        {f"x{i + 1}": LogNormal(mean=mean, std=std) for i, (mean, std) in enumerate(moments)},
    )


@_benchmark("rp22", "A rotated parabola", beta=2.5, pf=4.2073055e-3, published_pf=4.2073055e-3)
def _rp22() -> Problem:
    return Problem(lambda x1, x2: 2.5 - (x1 + x2) / _ROOT_2 + 0.1 * (x1 - x2) ** 2, standard_normals(2))


@_benchmark(
    "rp25", "A parallel system whose design point is a corner", beta=3.369, pf=4.1485663e-5, published_pf=4.1485663e-5
)
def _rp25() -> Problem:
    return Problem(lambda x1, x2: jnp.maximum(x1**2 - 8 * x2 + 16, 32 - 16 * x1 + x2), standard_normals(2))


@_benchmark(
    "rp28", "A product, with a saddle between two design points", beta=5.333, pf=1.4532947e-7, published_pf=1.4532946e-7
)
def _rp28() -> Problem:
    return Problem(lambda x1, x2: x1 * x2 - 146.14, normals(x1=(78064, 11710), x2=(0.0104, 0.00156)))


@_benchmark("rp33", "Two planes at the same distance", beta=3.0, pf=2.5755978e-3, published_pf=2.57e-3)
def _rp33() -> Problem:
    return Problem(lambda x1, x2, x3: jnp.minimum(3 * math.sqrt(3) - x1 - x2 - x3, 3 - x3), standard_normals(3))


@_benchmark("rp53", "A wavy surface with several design points", beta=1.185, pf=3.1320486e-2, published_pf=3.13e-2)
def _rp53() -> Problem:
    return Problem(
        lambda x1, x2: jnp.sin(2.5 * x1) + 2 - (x1**2 + 4) * (x2 - 1) / 20, normals(x1=(1.5, 1), x2=(2.5, 1))
    )


@_benchmark("rp54", "A sum of 20 exponentials, strongly curved", beta=1.593, pf=9.9060307e-4, published_pf=9.98e-4)
def _rp54() -> Problem:
    return Problem(lambda x: jnp.sum(x) - 8.951, {"x": Exponential(mean=np.ones(20))})


@_benchmark(
    "rp63", "100 variables; the origin fails, yet pf is small", beta=-4.5, pf=3.7694361e-4, published_pf=3.79e-4
)
def _rp63() -> Problem:
    return Problem(lambda x: 0.1 * jnp.sum(x[1:] ** 2) - 4.5 - x[0], {"x": Normal(mean=np.zeros(100), std=1)})


@_benchmark(
    "rp75", "Two design points, and no gradient at the origin", beta=2.449, pf=9.8192987e-3, published_pf=9.8192987e-3
)
def _rp75() -> Problem:
    return Problem(lambda x1, x2: 3 - x1 * x2, standard_normals(2))


@_benchmark("rp89", "A far plane that hides two near design points", beta=2.784, pf=5.4712805e-3, published_pf=5.43e-3)
def _rp89() -> Problem:
    return Problem(lambda x1, x2: jnp.minimum(8 - x1**2 - x2, 6 - x1 / 5 - x2), standard_normals(2))


def _rp91_margin(x1: Array, x2: Array, x3: Array, x4: Array, x5: Array) -> Array:
    linear = 0.847 + 0.96 * x2 + 0.986 * x3 - 0.216 * x4
    squares = 0.077 * x2**2 + 0.11 * x3**2 + 7 / 378 * x4**2
    products = x3 * x2 + 0.106 * x2 * x4 + 0.11 * x3 * x4
    stress = jnp.sqrt(x3**2 + x4**2 - x3 * x4 + 3 * x5**2)
    return jnp.minimum(linear + squares - products, jnp.minimum(84000 * x1 / stress, 84000 * x1 / abs(x4)) - 1)


@_benchmark("rp91", "Three failure modes of very different scales", beta=3.195, pf=7.0025e-4, published_pf=6.97e-4)
def _rp91() -> Problem:
    return Problem(
        _rp91_margin, normals(x1=(0.07433, 0.005), x2=(0.1, 0.01), x3=(13, 60), x4=(4751, 48), x5=(-684, 11))
    )


@_benchmark(
    "rp107",
    "A plane in ten dimensions",
    beta=5.0,
    pf=2.8665157e-7,
    published_pf=2.92e-7,
    note="pf is exactly Phi(-5); the published value is 1.9 % above it.",
)
def _rp107() -> Problem:
    return Problem(lambda x: 5 * math.sqrt(10) - jnp.sum(x), {"x": Normal(mean=np.zeros(10), std=1)})


def _rp110_margin(x1: Array, x2: Array) -> Array:
    return jnp.minimum(jnp.where(x1 <= 3.5, 0.85 - 0.1 * x1, 4 - x1), jnp.where(x2 <= 2, 2.3 - x2, 0.5 - 0.1 * x2))


@_benchmark(
    "rp110", "A slope that leads away from the main failure mode", beta=4.0, pf=3.1957884e-5, published_pf=3.19e-5
)
def _rp110() -> Problem:
    return Problem(_rp110_margin, standard_normals(2))


def _four_branch_margin(x1: Array, x2: Array) -> Array:
    curved, along, across = 3 + 0.1 * (x1 - x2) ** 2, (x1 + x2) / _ROOT_2, x1 - x2
    return jnp.minimum(jnp.minimum(curved - along, curved + along), 7 / _ROOT_2 + jnp.minimum(across, -across))


@_benchmark(
    "four-branch",
    "A series system of four branches",
    beta=3.0,
    pf=2.2227951e-3,
    published_pf=2.2227951e-3,
    note="The variant with k = 7.",
)
def _four_branch() -> Problem:
    return Problem(_four_branch_margin, standard_normals(2))


@_benchmark("r-s", "Resistance minus load, both normal", beta=1.414, pf=7.8649604e-2, published_pf=7.8649604e-2)
def _r_s() -> Problem:
    return Problem(lambda R, S: R - S, normals(R=(4, 1), S=(2, 1)))


@_benchmark(
    "axial-stressed-beam",
    "A lognormal strength against a normal force",
    beta=1.881,
    pf=2.9198195e-2,
    published_pf=2.9198195e-2,
)
def _axial_stressed_beam() -> Problem:
    return Problem(
        lambda R, F: R - F / (100 * math.pi), {"R": LogNormal(mean=300, std=30), "F": Normal(mean=75000, std=5000)}
    )
