"""The figure that each kind of result gives from its own `plot` method."""

import functools
from typing import Any

from jaxrel.design.calibration.result import Calibration
from jaxrel.design.curves.hazard import HazardEstimate
from jaxrel.design.curves.result import SampledDesign, Swept
from jaxrel.design.derivatives.result import SampledSensitivity
from jaxrel.design.optimization.result import Optimum
from jaxrel.design.sobol.result import Sobol
from jaxrel.inputs.distributions import Distribution
from jaxrel.inputs.fields.base import RandomFunction
from jaxrel.model.problem import Problem
from jaxrel.plot import (
    curves,
    designs,
    distributions,
    estimates,
    fields,
    hazard,
    plane,
    sensitivities,
    surrogates,
    times,
    updating,
)
from jaxrel.results.design_point import DesignPoint, SearchResult
from jaxrel.results.estimate import Estimate
from jaxrel.results.remaining_life import RemainingLife
from jaxrel.surrogates.surrogate import Surrogate


@functools.singledispatch
def draw_default_plot(subject: Any, **options: Any) -> Any:
    raise TypeError(f"There is no figure of this {type(subject).__name__}.")


def _plot_problem(problem: Problem, *args: Any, **options: Any) -> Any:
    return (updating.posterior if problem.observations else plane.limit_state)(problem, *args, **options)


for _kind, _figure in {
    Distribution: distributions.distribution,
    RandomFunction: fields.field,
    Problem: _plot_problem,
    DesignPoint: estimates.importance,
    Estimate: times.plot_estimate,
    RemainingLife: times.remaining_life,
    HazardEstimate: hazard.draw_hazard_integral,
    SearchResult: estimates.runs,
    Swept: curves.sweep,
    SampledDesign: curves.sweep,
    SampledSensitivity: sensitivities.derivatives,
    Sobol: sensitivities.sobol,
    Optimum: designs.optimum,
    Calibration: designs.factors,
    Surrogate: surrogates.training,
}.items():
    draw_default_plot.register(_kind, _figure)  # type: ignore[call-overload]
