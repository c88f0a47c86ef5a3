"""Nonlinear structures under random ground motion, each with 1,000 variables."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrel.examples.example import ExampleList
from jaxrel.inputs.fields.process import Process
from jaxrel.model.problem import Problem
from jaxrel.structures import GroundMotion, ShearBuilding

EXAMPLES = ExampleList()
_XIAN = (
    "Xian and Wang, A physics and data co-driven surrogate modeling method for high-dimensional rare event "
    "simulation, example {}"
)


def _white_noise(two_sided_spectrum: float, dt: float) -> Process:
    """15 s of ground acceleration in m/s^2, from 500 frequencies."""
    return Process(2 * two_sided_spectrum, np.linspace(0, 15, round(15 / dt) + 1), cutoff=25 * np.pi, terms=1000)


@EXAMPLES.register(
    "bouc-wen-building",
    "Peak drift of six hysteretic storeys under white noise",
    source=_XIAN.format(3),
    beta=None,
    pf=None,
    published_pf=1.4e-3,
    inputs={"published": "the building, its damping, the ground motion and the limit"},
    note="Integrated by central differences with steps of 0.005 s; the paper's integrator is implicit.",
)
def _bouc_wen_building() -> Problem:
    """N, m and kg."""
    building = ShearBuilding(6, mass=8000, stiffness=1e7, hysteresis="bouc-wen", yield_drift=1.25e-3, hardening=0.1)

    def margin(a: Array) -> Array:
        history = building.shake(GroundMotion(a, dt=0.005), scale=1, damping=0.05, damped_modes=(1, 6))
        return 0.015 - history.peak_drifts().max()

    return Problem(margin, {"a": _white_noise(8.5e-4, 0.005)})


@EXAMPLES.register(
    "viscous-damper",
    "Peak displacement of an oscillator with a nonlinear damper",
    source=_XIAN.format(2),
    beta=None,
    pf=None,
    published_pf=3.0e-7,
    inputs={"published": "the oscillator, its damper, the ground motion and the limit"},
    note="Integrated by the semi-implicit Euler method with steps of 0.01 s.",
)
def _viscous_damper() -> Problem:
    """N, m and kg."""

    def step(state: tuple[Array, Array], ground: Array) -> tuple[tuple[Array, Array], Array]:
        u, v = state
        damper = 800 * v * (v**2 + 1e-8) ** -0.35  # sign(v) |v|^0.3, rounded within 0.1 mm/s to have a slope at rest
        v = v - 0.01 * (ground + (3000 * v + 3e5 * u + damper) / 3000)
        return (u + 0.01 * v, v), u + 0.01 * v

    def margin(a: Array) -> Array:
        return 0.06 - jnp.abs(lax.scan(step, (0 * a[0], 0 * a[0]), a[:-1])[1]).max()

    return Problem(margin, {"a": _white_noise(5e-3, 0.01)})
