"""Finite-element models to call inside a limit state. They know nothing of probability.

A structure is prepared once. Each analysis is a pure function of one sample that works under `jit`, `vmap`
and `grad`, and gives NaN where a stiffness is not positive or an iteration does not converge.
"""

from jaxrel.io.ground_motions import GroundMotion, read_record
from jaxrel.structures.frame import Frame
from jaxrel.structures.shear_building import ShearBuilding
from jaxrel.structures.truss import Truss
from jaxrel.structures.tunnel import tunnel_convergence
from jaxrel.structures.winkler import WinklerBeam

__all__ = ["Frame", "GroundMotion", "ShearBuilding", "Truss", "WinklerBeam", "read_record", "tunnel_convergence"]
