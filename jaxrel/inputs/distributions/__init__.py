"""Marginal distributions, each a pytree with maps to and from standard normal space.

`Distribution` says how to write a new family.
"""

from jaxrel.inputs.distributions.base import Distribution as Distribution
