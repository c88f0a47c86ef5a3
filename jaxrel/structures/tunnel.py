"""A circular tunnel in elastic rock with grouted radial bolts."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxrel.engine.hardware.precision import as_float
from jaxrel.engine.routes import evaluate_continuous
from jaxrel.structures.response import mask_nonpositive


def tunnel_convergence(
    *,
    radius: Any,
    in_situ_stress: Any,
    face_pressure: Any,
    E: Any,
    poisson: Any,
    bolt_length: Any,
    bolt_diameter: Any,
    bolt_modulus: Any,
    bolts_per_ring: Any,
    ring_spacing: Any,
) -> Any:
    """The inward movement of the wall, in plane strain under a hydrostatic stress.

    The pressure on the wall falls from `in_situ_stress` to `face_pressure` before the bolts are placed, and then
    to zero. The bolts are perfectly bonded and smeared over the ring of rock that they cross.

    Without bolts it is in_situ_stress * radius * (1 + poisson) / E. Use any consistent units.

    Args:
        radius: Of the tunnel.
        in_situ_stress: The stress in the rock before excavation, positive in compression.
        face_pressure: The pressure on the wall when the bolts are placed.
        E: Young's modulus of the rock.
        poisson: Poisson's ratio of the rock.
        bolt_length: From the wall outwards.
        bolt_diameter: Of one bolt.
        bolt_modulus: Young's modulus of the bolts.
        bolts_per_ring: How many go round the tunnel.
        ring_spacing: Along the tunnel.

    Returns:
        The movement; NaN where a size or a modulus is not positive, or Poisson's ratio is out of range.

    Example:
        >>> import jaxrel as rel
        >>> rock = dict(radius=5, in_situ_stress=2, face_pressure=1, E=1000, poisson=0.25)
        >>> bolts = dict(bolt_length=5, bolt_diameter=0.025, bolt_modulus=210e3, ring_spacing=2)
        >>> print(f"{rel.structures.tunnel_convergence(**rock, **bolts, bolts_per_ring=0):.4f}")
        0.0125
    """
    sizes = (
        mask_nonpositive(as_float(each)) for each in (radius, E, bolt_length, bolt_diameter, bolt_modulus, ring_spacing)
    )
    others = map(as_float, (in_situ_stress, face_pressure, poisson, bolts_per_ring))
    return evaluate_continuous(_compute_convergence, *sizes, *others)


@jax.jit
def _compute_convergence(*arguments: jax.Array) -> jax.Array:
    """In the bolted ring r (r + c) u'' + r u' - u = 0, so u = C1 r + C2 f(r), where f = 1 / r without bolts."""
    inner, E, length, diameter, modulus, spacing, stress, pressure, poisson, count = arguments
    shear = E / (2 * (1 + poisson))
    lame = 2 * shear * poisson / (1 - 2 * poisson)
    constrained, outer = lame + 2 * shear, inner + length
    bolts = modulus * diameter**2 * count / (8 * spacing)

    def compute_solutions(r: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
        """f(r), and the radial stresses of u = r and u = f."""
        x = bolts / (constrained * r)
        small = x < 0.05
        safe = jnp.where(small, 1, x)
        series = sum(2 * (-x) ** power / (power + 2) for power in range(12))
        f = jnp.where(small, series, 2 * (safe - jnp.log1p(safe)) / safe**2) / r
        radial = constrained * (1 + x)
        return f, radial + lame, radial * (f / r - 2 / (r**2 * (1 + x))) + lame * f / r

    (f_in, linear_in, decaying_in), (f_out, linear_out, decaying_out) = (
        compute_solutions(inner),
        compute_solutions(outer),
    )
    # The rock outside acts on the ring as a spring of stiffness 2G / r.
    ratio = -(decaying_out + 2 * shear * f_out / outer) / (linear_out + 2 * shear)
    bolted = -pressure * (ratio * inner + f_in) / (ratio * linear_in + decaying_in)
    valid = (poisson > -1) & (poisson < 0.5) & (count >= 0)
    return jnp.where(valid, (stress - pressure) * inner / (2 * shear) + bolted, np.nan)
