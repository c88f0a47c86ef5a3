"""The one list of the public names of `jaxrel`. Each is imported when it is first used.

To make a name public, add a line. `a as a` tells editors and type checkers that it is exported.
`__all__` follows from this file, and so do the methods of `jaxrel run`.
"""

# ruff: noqa: E402


class _AllModules:
    def __contains__(self, name: object) -> bool:
        return True


__lazy_modules__ = _AllModules()  # Python 3.12 ignores this, and imports all of them at the first use of any

from jaxrel import examples as examples
from jaxrel import plot as plot
from jaxrel import structures as structures
from jaxrel.analysis.active_learning import active_learning as active_learning
from jaxrel.analysis.analyze import analyze as analyze
from jaxrel.analysis.table.method import analyze_table as analyze_table
from jaxrel.benchmarking.compare import compare as compare
from jaxrel.design.calibration.method import calibrate as calibrate
from jaxrel.design.curves.solve_for import solve_for as solve_for
from jaxrel.design.curves.sweep import sweep as sweep
from jaxrel.design.derivatives.method import sensitivity as sensitivity
from jaxrel.design.optimization.method import optimize as optimize
from jaxrel.design.sobol.method import sobol as sobol
from jaxrel.design_point.form.cornell import cornell as cornell
from jaxrel.design_point.form.method import form as form
from jaxrel.design_point.search.fitness import build_fitness as build_fitness
from jaxrel.design_point.search.method import search as search
from jaxrel.design_point.search.penalty import Penalty as Penalty
from jaxrel.design_point.sorm.method import sorm as sorm
from jaxrel.engine.hardware.disk_cache import keep_compiled_code as keep_compiled_code
from jaxrel.external.black_box import BlackBox as BlackBox
from jaxrel.external.command import Command as Command
from jaxrel.inputs.conditional import Conditional as Conditional
from jaxrel.inputs.copulas.copula import Copula as Copula
from jaxrel.inputs.distributions.bounded import Triangular as Triangular
from jaxrel.inputs.distributions.bounded import Uniform as Uniform
from jaxrel.inputs.distributions.discrete import Discrete as Discrete
from jaxrel.inputs.distributions.extreme import Exponential as Exponential
from jaxrel.inputs.distributions.extreme import Frechet as Frechet
from jaxrel.inputs.distributions.extreme import Gumbel as Gumbel
from jaxrel.inputs.distributions.extreme import GumbelMin as GumbelMin
from jaxrel.inputs.distributions.extreme import Weibull as Weibull
from jaxrel.inputs.distributions.gamma_beta import Beta as Beta
from jaxrel.inputs.distributions.gamma_beta import Gamma as Gamma
from jaxrel.inputs.distributions.gev import GEV as GEV
from jaxrel.inputs.distributions.mixture import Mixture as Mixture
from jaxrel.inputs.distributions.normal import LogNormal as LogNormal
from jaxrel.inputs.distributions.normal import Normal as Normal
from jaxrel.inputs.distributions.repeated import Maximum as Maximum
from jaxrel.inputs.distributions.repeated import Minimum as Minimum
from jaxrel.inputs.distributions.scipy_bridge import from_scipy as from_scipy
from jaxrel.inputs.distributions.tabulated import Tabulated as Tabulated
from jaxrel.inputs.distributions.truncated import Truncated as Truncated
from jaxrel.inputs.fields.field import Field as Field
from jaxrel.inputs.fields.process import Process as Process
from jaxrel.inputs.fitting.method import fit_distribution as fit_distribution
from jaxrel.io.tables import read_table as read_table
from jaxrel.model.observations import Measured as Measured
from jaxrel.model.observations import Survived as Survived
from jaxrel.model.over_time import over_time as over_time
from jaxrel.model.problem import Problem as Problem
from jaxrel.model.systems import k_of_n as k_of_n
from jaxrel.model.systems import parallel as parallel
from jaxrel.model.systems import series as series
from jaxrel.optimizers import ABC as ABC
from jaxrel.optimizers import EVPS as EVPS
from jaxrel.optimizers import MDM as MDM
from jaxrel.optimizers import PSO as PSO
from jaxrel.optimizers import VPS as VPS
from jaxrel.optimizers import Evosax as Evosax
from jaxrel.optimizers import HarmonySearch as HarmonySearch
from jaxrel.optimizers import ImprovedHarmonySearch as ImprovedHarmonySearch
from jaxrel.optimizers import Optimizer as Optimizer
from jaxrel.optimizers import RandomSearch as RandomSearch
from jaxrel.results.base import ConvergenceError as ConvergenceError
from jaxrel.results.estimate import Estimate as Estimate
from jaxrel.sampling.crude.monte_carlo import monte_carlo as monte_carlo
from jaxrel.sampling.methods.cross_entropy import cross_entropy as cross_entropy
from jaxrel.sampling.methods.directional import directional_sampling as directional_sampling
from jaxrel.sampling.methods.importance import importance_sampling as importance_sampling
from jaxrel.sampling.methods.line import line_sampling as line_sampling
from jaxrel.sampling.methods.subset import subset_simulation as subset_simulation
from jaxrel.surrogates.of_limit_state import fit_surrogate as fit_surrogate
from jaxrel.surrogates.of_table import fit_probability as fit_probability
from jaxrel.surrogates.of_table import fit_response as fit_response
from jaxrel.surrogates.surrogate import Surrogate as Surrogate
from jaxrel.surrogates.surrogate import load_surrogate as load_surrogate
