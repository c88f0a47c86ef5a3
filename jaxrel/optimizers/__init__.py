"""Population methods that minimise a function in a box. They know nothing of reliability."""

from jaxrel.optimizers.bee_colony import ABC
from jaxrel.optimizers.evosax_adapter import Evosax
from jaxrel.optimizers.evps import EVPS
from jaxrel.optimizers.harmony import HarmonySearch, ImprovedHarmonySearch
from jaxrel.optimizers.mdm import MDM
from jaxrel.optimizers.protocol import Optimizer
from jaxrel.optimizers.pso import PSO
from jaxrel.optimizers.random_search import RandomSearch
from jaxrel.optimizers.vps import VPS

__all__ = [
    "ABC",
    "EVPS",
    "MDM",
    "PSO",
    "VPS",
    "Evosax",
    "HarmonySearch",
    "ImprovedHarmonySearch",
    "Optimizer",
    "RandomSearch",
]
