"""Sums of weighted samples by the modes of a system that fail in them. Each result has an entry for each node."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtr

from jaxrel.design_point.systems import cut_set_margins
from jaxrel.design_point.systems.planes import Planes
from jaxrel.model.modes import SystemModes
from jaxrel.results.estimate import Estimate
from jaxrel.sampling.conditional_samples import select_failure_samplers
from jaxrel.sampling.half_spaces import HalfSpaceMixture
from jaxrel.sampling.moments import Interval, Moments, compute_binomial_limits, compute_interval, sum_means
from jaxrel.sampling.posterior.chart_sampler import ChartSampler, GuidedDensity
from jaxrel.sampling.posterior.half_spaces import find_cut_set_planes
from jaxrel.sampling.posterior.proposals import PosteriorProposals
from jaxrel.sampling.resampling import PointPool, allocate_samples
from jaxrel.sampling.rounds import run_rounds
from jaxrel.sampling.sampler import Batch, CrudeSampler, Sampler
from jaxrel.sampling.simulation import Simulation


class _Settings(NamedTuple):
    share_error: float = 0.2  # the standard error of a share of one half, over the target c.o.v.
    min_failures: int = 200  # for which crude samples serve a small budget: more search for a proposal more often
    unsearched_share: float = 0.5  # of pf, that a sampler without a complete search is taken to lack
    first_round: int = 2048  # calls: fewer can stop sooner, on a less certain c.o.v.
    max_beta: float = 11.0  # of a sampled plane: the mixture's float32 ratios have no room for more
    max_curvature: float = 2.0  # in standard deviations, by which a remoter mode may lie short of its plane
    max_charts: int = 8  # in which planes are sought: more serve more modes of the posterior, and cost a search each


_SETTINGS = _Settings()
_OWN, _JOINT, _UNDEFINED = range(3)  # the node fails; the system too; the node only if NaN counts as failure


class _ModeSums:
    """Quantity 0 is the failure of the system. `_OWN`, `_JOINT` and `_UNDEFINED` follow, each for every node."""

    def __init__(self, sim: Simulation, modes: SystemModes, samplers: Sequence[Sampler]) -> None:
        self._sim, self._modes, self._samplers = sim, modes, samplers
        self._strata, self._counts = [Moments()] * len(samplers), np.zeros(len(samplers), int)
        self.total = self._sum_batch(Batch(1, np.empty((0, sim.problem.dimension)), np.empty(0), np.empty(0)))

    def select(self, quantity: int) -> Moments:
        return self.total.select(
            slice(1 + quantity * (count := self._modes.graph.node_count), 1 + (quantity + 1) * count)
        )

    def compute_defined_fractions(self) -> np.ndarray:
        """Return the part of each node's probability that remains if undefined margins count as safe."""
        return np.clip(1 - self.select(_UNDEFINED).first / np.maximum(self.select(_OWN).first, 1e-300), 0, 1)

    def sample_to_target(self, get_shortfall: Callable[[], float], max_calls: float) -> None:
        last_call = self._sim.evaluator.calls + min(max_calls, self._sim.remaining_calls)
        # A sampler of failure calls g, and the margins of its failed points are further calls.
        calls = np.array([each.calls_per_sample * (1 + each.in_numerator) for each in self._samplers])

        def draw_round(call_count: int) -> int:
            call_count = min(call_count, int(last_call) - self._sim.evaluator.calls)
            masses = [each.select(0) if self._samplers[0].in_numerator else Moments() for each in self._strata]
            counts = allocate_samples(masses, self._counts, calls, call_count)
            is_affordable = 0 < counts @ calls <= self._sim.remaining_calls + calls.sum()
            if not is_affordable or (self._counts.any() and call_count < calls.sum()):
                return 0
            for index, (sampler, start) in enumerate(zip(self._samplers, self._counts.tolist(), strict=True)):
                sums = sampler.map_batches(self._sum_batch, start, start + int(counts[index]))
                self._strata[index] = functools.reduce(Moments.merge, sums, self._strata[index])
            self._counts += counts
            self.total = sum_means(self._strata)
            return int(counts @ calls)

        run_rounds(draw_round, get_shortfall, _SETTINGS.first_round, 2 * max_calls)

    def _sum_batch(self, batch: Batch) -> Moments:
        is_failure_sampler, graph = self._samplers[0].in_numerator, self._modes.graph
        batch = batch.select_points((batch.weights > 0) & ~(is_failure_sampler & (batch.g > 0)))
        blocks = []
        for u in np.array_split(batch.u, len(batch.u) * graph.node_count // 2**22 + 1):
            margins = self._modes.components.evaluate(u)
            is_failed, is_certain = graph.compute_failures(~(margins > 0)), graph.compute_failures(margins <= 0)
            system = is_failed[:, [graph.root]]
            blocks.append(np.hstack([system, is_failed, is_failed & system, is_failed & ~is_certain]))
        return Moments.from_indicators(
            batch.size, np.vstack(blocks), batch.weights, batch.sample_indices, batch.log_unit
        )


def sample_shares(sim: Simulation, estimate: Estimate, modes: SystemModes, max_calls: float) -> Interval:
    """Return the probability of each node given that the system has failed."""
    count, target_size = modes.graph.node_count, (2 * _SETTINGS.share_error * sim.target_cov) ** -2
    unknown = Interval(np.full(count, np.nan), np.zeros(count), np.ones(count))
    if not estimate.pf:
        return unknown
    row_count = math.ceil(min(max(estimate.pf * max_calls / 2, _SETTINGS.min_failures), target_size))
    samplers, diagnostics = select_failure_samplers(sim, estimate, row_count)
    sums = _ModeSums(sim, modes, samplers)
    sums.sample_to_target(lambda: target_size / size if (size := sums.total.effective_size[0]) else math.inf, max_calls)
    if not (total_size := sums.total.effective_size[0]):
        return unknown
    shares, errors = (each[1 + _JOINT * count :][:count] for each in sums.total.compute_ratios())
    shares = np.clip(shares, 0, 1)
    # The binomial interval of an effective sample size (Korn and Graubard, 1998).
    with np.errstate(divide="ignore", invalid="ignore"):
        sizes = np.fmin(np.where(shares * (1 - shares) > 1e-12, shares * (1 - shares) / errors**2, np.inf), total_size)
    low, high = compute_binomial_limits(shares * sizes, shares * sizes, sizes)
    # A region too small to matter to the system's pf may go unsampled, and still be most of a minor mode.
    unseen = min(estimate.cov, 1) / 2 if estimate.converged else 1 - estimate.pf / estimate.ci[1]
    unseen = _SETTINGS.unsearched_share if diagnostics else unseen * (not isinstance(samplers[0], CrudeSampler))
    return Interval(shares, low * (1 - unseen) * sums.compute_defined_fractions(), high + unseen * (1 - high))


class OwnProbabilities(NamedTuple):
    own: Interval  # that the node fails
    joint: Interval  # that both it and the system fail


def sample_own_probabilities(
    sim: Simulation, estimate: Estimate, modes: SystemModes, is_pending: np.ndarray, max_calls: float
) -> OwnProbabilities | None:
    """Sample the half-spaces of the pending nodes' cut sets. None if no planes can be found."""
    from scipy.sparse import csr_array

    by_node, node_weights = modes.graph.list_cut_sets(*cut_set_margins.SETTINGS), np.zeros(len(is_pending))
    for row in modes.rows:  # the elements of an array share as many samples as one function gets
        if is_pending[row.node] and by_node[row.node]:
            node_weights[row.node] = 1 if row.element is None else 1 / modes.graph.nodes[id(row.part)].size
    indices: dict[Any, int] = {}
    pairs = [
        (at, indices.setdefault(each, len(indices))) for at in np.flatnonzero(node_weights) for each in by_node[at]
    ]
    if not pairs:
        return None
    membership = csr_array((np.ones(len(pairs)), tuple(np.transpose(pairs))), (len(is_pending), len(indices)))
    proposals = getattr(estimate.get_sampler(), "posterior", None) or PosteriorProposals(sim, calls_g=False)
    if len((atlas := proposals.atlas).charts) > _SETTINGS.max_charts:
        return None
    samplers, unseen, is_served = [], np.zeros(len(indices)), np.zeros(len(indices), bool)
    has_planes, sizes = is_served.copy(), np.array(list(map(len, indices)))
    for chart, guide in enumerate(atlas.guides):
        planes = find_cut_set_planes(sim, modes.components, list(indices), atlas, chart)
        if not (planes and len(planes.betas)):
            return None
        is_remote = planes.probabilities < ndtr(-_SETTINGS.max_beta)
        bounds = planes.scenario_probabilities * ndtr(_SETTINGS.max_curvature - planes.betas)
        unseen += planes.unexplained + np.bincount(planes.owners, is_remote * bounds, len(indices))
        is_served[planes.owners[~is_remote]], has_planes[planes.owners] = True, True
        density = _build_density(planes, membership, node_weights, sizes)
        samplers.append(
            ChartSampler(sim, atlas, chart, GuidedDensity(density, guide) if guide else density, is_evidence=True)
        )

    sums, is_sampled = _ModeSums(sim, modes, samplers), membership @ is_served > 0

    def get_shortfall() -> float:
        size = sums.select(_OWN).effective_size[is_sampled].min(initial=math.inf)
        return sim.target_cov**-2 / size if size else math.inf

    sums.sample_to_target(get_shortfall, max_calls)
    log_evidence, evidence_cov = _sample_evidence(sim, proposals)

    def build_interval(quantity: int) -> Interval:
        moments = sums.select(quantity)
        cov = np.hypot(np.maximum(moments.effective_size, 1e-100) ** -0.5, evidence_cov)
        value, low, high = compute_interval(np.exp(moments.log_mean - log_evidence), cov, moments.degrees_of_freedom)
        high = np.where((membership @ has_planes > 0) & ~is_sampled & (value == 0), 0, high) + membership @ unseen
        # Nothing guides the samples to a node without planes, so they may lack any part of it.
        high = np.where(membership @ has_planes > 0, np.minimum(high, 1), 1)
        return Interval(value, low * sums.compute_defined_fractions(), high)

    own, joint = build_interval(_OWN), build_interval(_JOINT)
    return OwnProbabilities(own, joint._replace(high=np.minimum(joint.high, own.high)))


def _build_density(planes: Planes, membership: Any, node_weights: np.ndarray, sizes: np.ndarray) -> HalfSpaceMixture:
    """Each node gets its weight of the samples, which go to its planes by their probabilities.

    A cut set of several members fills only a part of its half-space, so it gets more.
    """
    tangents = planes.with_tangents()
    is_near = tangents.probabilities >= ndtr(-_SETTINGS.max_beta)
    node_masses = membership @ np.bincount(tangents.owners, tangents.probabilities * is_near, len(sizes))
    by_cut_set = (node_weights * (node_masses > 0) / np.maximum(node_masses, 1e-300)) @ membership * sizes**2
    weights = by_cut_set[tangents.owners] * is_near
    return HalfSpaceMixture(planes, False, weights if weights.any() else None)


def _sample_evidence(sim: Simulation, proposals: PosteriorProposals) -> tuple[float, float]:
    """Return the logarithm of the evidence over the likelihood's peak, and its c.o.v. It makes no call of g."""
    if not sim.problem.model.observations:
        return 0.0, 0.0
    pool = PointPool(sim, [each.bind_simulation(sim) for each in proposals.posterior], 1)
    pool.draw_to_target(sim.target_cov / 4, max_excess=1)
    return float(pool.mass.log_mean), pool.cov
