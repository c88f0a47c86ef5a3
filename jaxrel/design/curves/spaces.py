"""The coordinates in which a curve is sampled, and how an anchor is fitted in them: with or without observations."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from scipy.special import ndtri

from jaxrel.analysis.analyze import build_system_warning, search_first_order
from jaxrel.design.budget import CallBudget
from jaxrel.model.components import Components
from jaxrel.model.problem import Problem
from jaxrel.results.diagnostics import exclude_codes
from jaxrel.sampling.integration import Integral
from jaxrel.sampling.mixture import Component, Proposal
from jaxrel.sampling.mixture_sampler import MixtureSampler
from jaxrel.sampling.moments import Interval, Moments
from jaxrel.sampling.posterior.proposals import PosteriorProposals
from jaxrel.sampling.search.design_points import stack_design_points
from jaxrel.sampling.search.selection import fit_audited_proposal
from jaxrel.sampling.simulation import Simulation

_COMMON_PF = 0.03  # from here crude samples reach every region: lower saves audits, and needs more samples
COMMON_BETA = -float(ndtri(_COMMON_PF))
_ANCHOR_SHARE = 0.25  # of the remaining calls
_PILOT_SIZE = 2048  # samples that show whether failure is common at an anchor
_SYSTEM_MARGIN = 2.2  # a system's planes may overstate a rough pf by this factor: lower warns of harmless gaps
_TIME_CHECK_SIZE = 4096  # samples that test the times of `over_time`
_VALIDATION_COV = 0.05  # of the one analysis that validates the observations


class Anchor(NamedTuple):
    """What is known of failure at one value.

    Attributes:
        proposal: Covers the failure region; empty if no failure was found.
        pf: A rough value.
        variance: The squared c.o.v. of one sample of the proposal.
        is_valid: Whether the proposal passed its audit. If not, only `analyze` can serve this value.
        audit: The audit's own estimate; None where failure is common, and needs no audit.
        warnings: Those that a result must carry at this value.
    """

    proposal: Proposal
    pf: float
    variance: float
    is_valid: bool = True
    audit: Interval | None = None
    warnings: tuple[str, ...] = ()

    @property
    def beta(self) -> float:
        return -float(ndtri(min(self.pf, 0.999)))

    @property
    def is_common(self) -> bool:
        return self.audit is None


class Space:
    """Standard normal space itself. `bulk` is a proposal for all outcomes, failed or not."""

    is_posterior = False

    def __init__(self, dimension: int) -> None:
        self.bulk: Proposal = [Component.isotropic(1.0, np.zeros(dimension))]

    def transform_points(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray | float]:
        """Return the points as rows of u, and the factors on their weights."""
        return points, 1.0

    def fit_anchor(self, problem: Problem, budget: CallBudget, seed: int) -> Anchor:
        with budget.open_simulation(problem, seed, _ANCHOR_SHARE) as sim:
            pilot = sim.create_generator().standard_normal((sim.limit_point_count(_PILOT_SIZE), problem.dimension))
            pf = float(np.mean(~(sim.evaluator.evaluate_uncached(pilot) > 0)))
            components = sim.is_high_dimensional and Components.from_evaluator(sim.evaluator)
            if pf < _COMMON_PF and components and components.is_large:  # `analyze` samples their half-spaces faster
                return Anchor([], pf, math.inf, False, Interval(0, 0, 0))
            anchor = Anchor(self.bulk, pf, 1 / pf - 1) if pf >= _COMMON_PF else _fit_rare_anchor(sim)
            return anchor._replace(warnings=anchor.warnings + _check_time_steps(sim, anchor))

    def validate_problem(self, problem: Problem, budget: CallBudget) -> bool:
        """Return False if shared samples could miss a fault that the anchors do not check."""
        return True


def _fit_rare_anchor(sim: Simulation) -> Anchor:
    first_order, system, _ = search_first_order(sim)
    points = stack_design_points(sim, first_order)
    fitted, audit, missed = fit_audited_proposal(sim, points, system.joint_points if system else np.empty(0))
    check = audit.integral.ratio.interval
    is_valid = missed <= sim.target_cov / 2 if fitted.pf else not check.value
    warnings = sim.problem.model.list_warnings_at(first_order.x) if first_order.converged else ()
    if system and system.converged and system.pf > _SYSTEM_MARGIN * max(fitted.pf, check.value) > 0:
        warnings += (build_system_warning(system.pf),)
    proposal = fitted.proposal if fitted.pf else []
    return Anchor(proposal, fitted.pf or check.value, fitted.variance, is_valid, check, warnings)


def _check_time_steps(sim: Simulation, anchor: Anchor) -> tuple[str, ...]:
    """For `over_time`, warn if failures occur between its times."""
    if not sim.timeline or not anchor.proposal or sim.remaining_calls < 2 * _TIME_CHECK_SIZE:
        return ()
    integral = Integral("importance_sampling", sim, [MixtureSampler(sim, anchor.proposal)])
    integral.add_round(np.array([_TIME_CHECK_SIZE]))
    return passages.list_warnings() if (passages := integral.sums[0].passages) else ()


class _PosteriorSpace(Space):
    """The one chart of a posterior that is the same at every value. The same seed builds it alike at each anchor."""

    is_posterior = True

    def __init__(self, fitted: PosteriorProposals) -> None:
        (sampler,), self._atlas, self._seed = fitted.posterior, fitted.atlas, fitted.sim.seed
        self.bulk = sampler.proposal
        self.log_evidence = float(
            Moments.from_log_terms(sampler.draw_weighted_points(_PILOT_SIZE).log_posterior).log_mean
        )

    def transform_points(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray | float]:
        u, log_weights, readings = self._atlas.map_and_weigh(0, points)
        return u, np.exp(log_weights + readings.log_fit - self.log_evidence)

    def fit_anchor(self, problem: Problem, budget: CallBudget, seed: int) -> Anchor:
        with budget.open_simulation(problem, self._seed, _ANCHOR_SHARE) as sim:
            fitted = PosteriorProposals(sim, only_mixtures=True)
            (sampler,), check = fitted.failure, fitted.checks.get(0)
            log_weights = sampler.draw_weighted_points(min(_PILOT_SIZE, sim.remaining_calls)).log_failed
        moments = Moments.from_log_terms(log_weights - self.log_evidence)
        pf, variance = float(moments.mean), moments.count / max(moments.effective_size, 1)
        audit = None if sampler.in_evidence and pf >= _COMMON_PF else Interval(0, 0, 0)
        if check:
            audit = Interval(*np.exp(check.log_mass - self.log_evidence + np.array([0, -2, 2]) * check.cov))
        is_valid = not fitted.warnings and not (check and check.missed_share > sim.target_cov / 2)
        return Anchor(sampler.proposal if pf else [], pf, variance, is_valid, audit)

    def validate_problem(self, problem: Problem, budget: CallBudget) -> bool:
        """`analyze` warns of observations that are undefined, or contradict the prior."""
        estimate = budget.run_analysis(problem, share=1 / 8, target_cov=_VALIDATION_COV)
        return set(exclude_codes(estimate.warnings, "most_samples_fail")) <= set(problem.model.list_warnings())


def _list_likelihood_inputs(problem: Problem) -> list[np.ndarray]:
    """Return the numbers on which the likelihood of a point u may depend."""
    model, joint = problem.model, problem.model.joint
    used = {name for each in (*model.observations, *joint.conditionals.values()) for name in each.names}
    inputs = [each for name, each in {**joint.marginals, **model.parameters}.items() if name in used]
    return jax.tree.leaves((inputs, joint.cholesky))


def find_shared_space(problems: Sequence[Problem], seed: int) -> Space | str:
    """Return the space in which these problems can share samples, or the reason why there is none."""
    if not problems[0].observations:
        return Space(problems[0].dimension)
    first, *others = map(_list_likelihood_inputs, problems)
    if not all(all(map(np.array_equal, first, each)) for each in others):
        return "the posterior differs from value to value"
    fitted = PosteriorProposals(Simulation(problems[0], _VALIDATION_COV / 5, None, seed, may_be_observed=True))
    if len(fitted.atlas.charts) > 1 or not math.isfinite((space := _PosteriorSpace(fitted)).log_evidence):
        return "the posterior has several modes, or is hard to reach"
    return space
