"""The validated sampler that an `Estimate` keeps, from which later calls start."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxrel.results.estimate import Estimate
from jaxrel.sampling.posterior.proposals import PosteriorProposals
from jaxrel.sampling.sampler import Sampler
from jaxrel.sampling.search.design_points import stack_design_points
from jaxrel.sampling.search.refinement import FittedProposal
from jaxrel.sampling.search.selection import fit_audited_proposal
from jaxrel.sampling.simulation import Simulation


@dataclasses.dataclass(frozen=True, eq=False)
class ValidatedSampler:
    """What `analyze` sampled, after its audits.

    Attributes:
        samplers: Of failure; one for each chart after observations.
        fitted: The Gaussian mixture in u, without its defensive component, if that is what was sampled.
        posterior: After observations: the charts, and their samplers of the evidence.
    """

    samplers: Sequence[Sampler]
    fitted: FittedProposal | None = None
    posterior: PosteriorProposals | None = None

    def bind_simulation(self, sim: Simulation) -> list[Sampler]:
        """Return samplers of fresh points, for a call on the same problem."""
        return [each.bind_simulation(sim) for each in self.samplers]

    def __deepcopy__(self, memo: dict[int, Any]) -> "ValidatedSampler":
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        """It is pickled as None, as is the problem that it belongs to."""
        return type(None), ()


def keep_sampler(estimate: Estimate, *args: Any, **kwargs: Any) -> Estimate:
    """Return a copy that holds the `ValidatedSampler` of these arguments, unless crude sampling took over."""
    is_sampled = estimate.method != "monte_carlo"
    return estimate.with_sampler(ValidatedSampler(*args, **kwargs)) if is_sampled else estimate


def get_hints(estimate: Estimate) -> np.ndarray:
    return getattr(estimate.system, "joint_points", np.empty(0))


def find_proposal(sim: Simulation, estimate: Estimate) -> FittedProposal:
    """Return the audited Gaussian mixture of the estimate, or else fit and audit one. Its pf is 0 if none fits."""
    if (kept := estimate.get_sampler()) and kept.fitted:
        return kept.fitted
    return fit_audited_proposal(sim, stack_design_points(sim, estimate), get_hints(estimate)).fitted
