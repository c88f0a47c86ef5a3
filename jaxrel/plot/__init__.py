"""Figures. Each function takes Matplotlib axes as `ax`, or makes its own, and returns them.

Matplotlib is loaded by the first figure.
"""

from jaxrel.plot.case_tables import cases
from jaxrel.plot.comparisons import ecdf, ranks
from jaxrel.plot.curves import sweep
from jaxrel.plot.designs import factors, optimum
from jaxrel.plot.distributions import distribution
from jaxrel.plot.estimates import convergence, importance, runs
from jaxrel.plot.fields import field
from jaxrel.plot.plane import limit_state, population
from jaxrel.plot.samples import dependence
from jaxrel.plot.sensitivities import derivatives, sobol
from jaxrel.plot.solver_runs import learning
from jaxrel.plot.structures import structure
from jaxrel.plot.surrogates import parity, training
from jaxrel.plot.times import cumulative, remaining_life
from jaxrel.plot.updating import posterior

__all__ = [
    "cases",
    "convergence",
    "cumulative",
    "dependence",
    "derivatives",
    "distribution",
    "ecdf",
    "factors",
    "field",
    "importance",
    "learning",
    "limit_state",
    "optimum",
    "parity",
    "population",
    "posterior",
    "ranks",
    "remaining_life",
    "runs",
    "sobol",
    "structure",
    "sweep",
    "training",
]
