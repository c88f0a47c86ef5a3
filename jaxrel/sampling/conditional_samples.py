"""Equally likely samples of the variables given failure, and given the observations.

They are resampled from the weighted points of the estimate's own sampler, if it has one. Where heavy points must be
repeated, or come from subset simulation, Markov chains then separate the samples that are alike.
"""

import math
import warnings
from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from jaxrel.design_point.form.updating import check_contradiction
from jaxrel.engine.hardware import blas, placement
from jaxrel.engine.hardware.forks import check_not_forked
from jaxrel.model import samples
from jaxrel.model.modes import SystemModes, get_system
from jaxrel.model.problem import Problem
from jaxrel.results.estimate import Estimate
from jaxrel.sampling.chains import CHAIN_LENGTH, Chains, encode_undefined, get_max_chains
from jaxrel.sampling.integration import get_interval
from jaxrel.sampling.mixture import add_defensive_component, build_centered_proposal
from jaxrel.sampling.mixture_sampler import MixtureSampler
from jaxrel.sampling.moments import compare_estimates, compute_interval
from jaxrel.sampling.posterior.event import EventSampler
from jaxrel.sampling.posterior.proposals import PosteriorProposals
from jaxrel.sampling.resampling import PointPool
from jaxrel.sampling.reuse import get_hints
from jaxrel.sampling.sampler import CrudeSampler, Sampler
from jaxrel.sampling.search.design_points import find_design_points, stack_design_points
from jaxrel.sampling.search.selection import fit_audited_proposal, select_sampler
from jaxrel.sampling.simulation import MIN_AUDIT_CALLS, Simulation
from jaxrel.sampling.subsets import SubsetSampler

if TYPE_CHECKING:
    import pandas


class _Settings(NamedTuple):
    target_cov: float = 0.02  # of the pool's own mass, and so of a mode's share, at most: finer costs calls
    of_scatter: float = 0.8  # that c.o.v. as a share of the rows' own 1 / sqrt(n), if that is coarser
    max_repeats: float = 0.5  # the share of rows that may repeat a heavy point, times sqrt(n): fewer cost calls
    tolerance: float = 0.05  # the share of repeated rows, or that c.o.v., above which the user is warned
    calls_per_row: int = 20  # that resampling usually needs: crude sampling is preferred if it needs no more
    search_calls: int = 100_000  # about what an audited proposal takes, and so what crude sampling may take besides
    walks: int = 3  # of each chain: more separate its copies further, and cost calls


_SETTINGS = _Settings()


def draw_failure_table(estimate: Estimate, n: int, seed: int, max_calls: float | None) -> "pandas.DataFrame":
    check_not_forked()
    problem = estimate.get_sampled_problem() if max_calls is None else estimate.provenance.problem
    n, budget = samples.check_row_count(problem.model, n), problem.model.limit_state.budget
    if max_calls is None and not (budget.has_spare_calls or budget.is_batched):
        min_calls = math.ceil(n * min(1 / max(estimate.pf, 1e-300), _SETTINGS.calls_per_row)) + 1000
        raise ValueError(
            f"failures({n}) makes new calls of a costly g, about {min_calls:,} or more. Give max_calls to allow them, "
            "or fit_surrogate and draw from an estimate of its problem."
        )
    sim = Simulation(problem, _SETTINGS.target_cov, max_calls, seed, may_be_observed=True)
    with blas.limit_to_one_thread(), placement.host_by_default():
        modes = SystemModes(problem) if get_system(problem) else None
        with sim.reserve_calls(min(n + 1, sim.max_calls // 2) if modes else 0):
            u, g, messages = draw_failures(sim, estimate, n)
        table = samples.build_table(problem.model, u, g)
        if modes:
            table["failure mode" if "mode" in table else "mode"] = modes.name_governing_modes(u)
    for message in messages:
        warnings.warn(message, stacklevel=3)
    return table


def draw_failures(sim: Simulation, estimate: Estimate, row_count: int) -> tuple[np.ndarray, np.ndarray, list[str]]:
    """Return rows of u, their g, and what to warn of."""
    samplers, messages = select_failure_samplers(sim, estimate, row_count)
    is_observed, is_crude = bool(sim.problem.model.observations), isinstance(samplers[0], CrudeSampler)
    pool, walk_calls = PointPool(sim, samplers, row_count), row_count * _SETTINGS.walks * (CHAIN_LENGTH - 1)
    target_cov = math.inf if is_crude else max(sim.target_cov, _SETTINGS.of_scatter / math.sqrt(row_count))
    has_true_g = not (sim.timeline or any(isinstance(each, EventSampler) for each in samplers))
    reserved = 0 if is_crude or is_observed else min(walk_calls, sim.remaining_calls // 4)
    max_excess = 0 if is_observed else _SETTINGS.max_repeats / math.sqrt(row_count)  # chains know only the prior
    pool.draw_to_target(target_cov, max_excess, reserved + row_count * (not has_true_g))
    if (log_mass := pool.mass.log_mean) == -np.inf:
        raise ValueError(f"No failure was found in {sim.evaluator.calls:,} calls, so there are none to draw.")
    u, g = pool.draw_rows()
    g = g if has_true_g else sim.evaluator.evaluate(u)
    if not is_observed:
        is_copy = np.ones(row_count, bool)  # the points of subset simulation are all alike
        is_copy[np.unique(u[:, 0], return_index=True)[1]] = isinstance(samplers[0], SubsetSampler)
        g = _separate_copies(sim, u, g, np.flatnonzero(is_copy))
    messages += _check_independence(pool, u, is_rough=pool.cov > max(_SETTINGS.tolerance, target_cov))
    if not (is_crude or is_observed):
        interval = compute_interval(math.exp(log_mass), pool.cov, pool.mass.degrees_of_freedom)
        if sign := compare_estimates(interval, get_interval(estimate)):
            messages.append(
                f"These failures stand for a pf of {interval.value:.3e}, but the estimate is {estimate.pf:.3e}. "
                f"{'The estimate' if sign > 0 else 'They'} may lack a failure region."
            )
    return u, g, messages


def select_failure_samplers(sim: Simulation, estimate: Estimate, row_count: int) -> tuple[Sequence[Sampler], list[str]]:
    """Return samplers for about so many failures, which are the estimate's own if it has any, and what to warn of."""
    if kept := estimate.get_sampler():
        return kept.bind_simulation(sim), []
    if sim.problem.model.observations:
        proposals = PosteriorProposals(sim)
        samplers, checks = proposals.select_failure_samplers(), proposals.checks.values()
        is_missed = any(each.missed_share > _SETTINGS.tolerance and not each.by_levels for each in checks)
        missed = ["A check met failures where these draws seldom go, so a mode may be too rare."] * is_missed
        return samplers, _list_posterior_warnings(proposals) + missed
    affordable = row_count * _SETTINGS.calls_per_row + _SETTINGS.search_calls * sim.evaluator.has_spare_calls
    if row_count <= estimate.pf * min(affordable, sim.remaining_calls / 1.5):
        return [CrudeSampler(sim)], []
    points = stack_design_points(sim, estimate if estimate.design_points else find_design_points(sim))
    if len(points) and sim.remaining_calls < MIN_AUDIT_CALLS:
        sampler = MixtureSampler(sim, add_defensive_component(build_centered_proposal(points), estimate.pf))
        return [sampler], [
            "max_calls is too small to search beyond the design points, so a failure region may be missing."
        ]
    audited = fit_audited_proposal(sim, points, get_hints(estimate))
    if not (audited.fitted.pf or audited.audit.pf):
        raise ValueError(f"No failure was found in {sim.evaluator.calls:,} calls, so there are none to draw.")
    return [select_sampler(sim, audited)], []


def _separate_copies(sim: Simulation, u: np.ndarray, g: np.ndarray, copies: np.ndarray) -> np.ndarray:
    """Move these rows in place, by chains that keep the distribution given failure, and return the new g of all."""
    chains, g, chain_count = Chains(sim, sim.allocate_stream()), encode_undefined(g), get_max_chains(u.shape[1])
    for _ in range(min(_SETTINGS.walks, sim.remaining_calls // max(len(copies) * (CHAIN_LENGTH - 1), 1))):
        for rows in (copies[start : start + chain_count] for start in range(0, len(copies), chain_count)):
            u[rows], g[rows] = chains.move_points(u[rows], g[rows], 0.0)
    return np.where(g == -np.inf, np.nan, g)


def _check_independence(pool: PointPool, u: np.ndarray, is_rough: bool = False) -> list[str]:
    if not is_rough and 1 - len(np.unique(u[:, 0])) / len(u) <= _SETTINGS.tolerance:
        return []
    return [
        f"The calls ran out: these {len(u):,} rows hold as much as about {min(pool.mass.effective_size, len(u)):,.0f} "
        "independent ones, and the shares of modes may be off."
    ]


def _list_posterior_warnings(proposals: PosteriorProposals) -> list[str]:
    return [f"{each} A region may be missing from these draws." for each in dict.fromkeys(proposals.warnings)]


def draw_posterior_table(problem: Problem, n: int, seed: int) -> "pandas.DataFrame":
    u, messages = draw_posterior_points(problem, samples.check_row_count(problem.model, n), seed)
    for message in messages:
        warnings.warn(message, stacklevel=3)
    return samples.build_table(problem.model, u, problem.model.build_evaluator().evaluate(u))


def draw_posterior_points(problem: Problem, row_count: int, seed: int) -> tuple[np.ndarray, list[str]]:
    """Return rows of u, and what to warn of. It makes no call of g."""
    check_not_forked()
    with blas.limit_to_one_thread(), placement.host_by_default():
        sim = Simulation(problem, _SETTINGS.target_cov, None, seed, may_be_observed=True)
        proposals = PosteriorProposals(sim, calls_g=False)
        pool = PointPool(sim, proposals.posterior, row_count)
        pool.draw_to_target(sim.target_cov)
    if (log_mass := pool.mass.log_mean) == -np.inf:
        raise ValueError("No sample agrees with the observations, so there are none to draw.")
    u, messages = pool.draw_rows()[0], _list_posterior_warnings(proposals)
    if any(each.undefined_points for each in proposals.posterior):
        messages.append("An observation is undefined (NaN) for some samples. They are taken as ruled out.")
    contradiction = check_contradiction(proposals.likelihood, log_mass, proposals.atlas.log_volume)
    return u, [*messages, *_check_independence(pool, u), *contradiction]
