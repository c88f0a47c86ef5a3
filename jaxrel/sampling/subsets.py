"""Subset simulation (Au and Beck, 2001), with its error read from the samples' ancestry.

Every failed point descends from one of the first, independent samples. The probability that each of those ancestors
carries is an independent contribution to pf, whose scatter holds all the correlation within and between chains and
levels (Chan and Lai, 2013).

Levels that are chosen from the samples bias a run's pf by some per cent, which pooling would not remove. So pooled runs
follow the levels of the first that met a failure.
"""

from collections.abc import Callable
from typing import NamedTuple, Self

import numpy as np

from jaxrel.sampling.chains import CHAIN_LENGTH, MAX_CHAINS, Chains, encode_undefined, get_max_chains, take_states
from jaxrel.sampling.mixture import Proposal
from jaxrel.sampling.mixture_fitting import fit_clusters
from jaxrel.sampling.sampler import Batch, Sampler
from jaxrel.sampling.simulation import Simulation

MAX_RUN_CALLS = 40 * MAX_CHAINS * CHAIN_LENGTH  # more levels reach a smaller pf, but a futile run costs more
_TYPICAL_LEVELS = 16  # a small budget is cut to fit so many: more reach further, with fewer chains each


class SubsetRun(NamedTuple):
    batch: Batch  # the last level's failed points, which follow the distribution given failure
    levels: list[float]
    chain_count: int


class SubsetSampler(Sampler):
    """One of its samples is a whole run. `first_run`, if given, is the first of them."""

    first_round = 1

    def __init__(self, sim: Simulation, first_run: SubsetRun | None = None) -> None:
        super().__init__(sim)
        self.batch_size, self._max_calls = 1, min(sim.remaining_calls // 2, MAX_RUN_CALLS)
        self._runs = {0: first_run} if first_run else {}  # those of the round in hand, until one has met a failure
        self.template: SubsetRun | None = None

    def follow_levels(self, run: SubsetRun) -> Self:
        self.template = run if len(run.batch.g) else None
        return self

    def bind_simulation(self, sim: Simulation) -> Self:
        other = super().bind_simulation(sim)
        other._runs = {}
        return other

    @property
    def calls_per_sample(self) -> int:  # type: ignore[override]
        if not (run := self.template):
            return max(self._max_calls, 2 * CHAIN_LENGTH)
        return run.chain_count * (CHAIN_LENGTH + (CHAIN_LENGTH - 1) * len(run.levels))

    @property
    def covered_regions(self) -> Proposal:  # type: ignore[override]
        return fit_clusters(self.template.batch.u) if self.template else []

    def draw_batch(self, start: int, stop: int) -> Batch:
        run = self._runs.get(start) or run_levels(self.sim, (self.stream, start), self._max_calls, self.template)
        if not self.template:
            self._runs[start] = run
        return run.batch

    def map_batches[T](self, function: Callable[[Batch], T], start: int, stop: int) -> list[T]:
        results, runs = super().map_batches(function, start, stop), sorted(self._runs.items())
        self.template, self._runs = self.template or next((run for _, run in runs if len(run.batch.g)), None), {}
        return results


def run_levels(
    sim: Simulation, label: tuple[int, int], max_calls: int, template: SubsetRun | None = None, min_pf: float = 0.0
) -> SubsetRun:
    """Make one run, on the random stream that `label` names. It finds no failure if it stalls or runs out of calls.

    It has the chains and the levels of `template`, or else chooses its own. It stops once pf is surely below `min_pf`.
    """
    rng, dimension = np.random.default_rng([sim.seed, *label]), sim.problem.dimension
    affordable = min(max(max_calls // (_TYPICAL_LEVELS * CHAIN_LENGTH), 2), get_max_chains(dimension))
    chain_count = template.chain_count if template else affordable
    chains, size = Chains(sim, int(rng.integers(2**20, 2**32))), chain_count * CHAIN_LENGTH
    u = rng.standard_normal((CHAIN_LENGTH, dimension, chain_count))
    g = encode_undefined(sim.evaluator.evaluate(u.transpose(0, 2, 1).reshape(size, dimension)))
    ancestors, probability, levels = np.arange(size), 1.0, list[float]()
    for index in range(len(template.levels) if template else (max_calls - size) // (size - chain_count)):
        level = template.levels[index] if template else _select_level(g, chain_count)
        if level is None or probability < min_pf or not (g <= level).any():
            break
        levels.append(level)
        (below,) = np.nonzero(g <= level)
        probability *= len(below) / size
        # Systematic resampling: with ties, the samples below the level are not exactly as many as the chains.
        seeds = below[((np.arange(chain_count) + rng.random()) * (len(below) / chain_count)).astype(int)]
        u, walked = chains.walk_chains(take_states(u, seeds, chain_count), g[seeds], level)
        g, ancestors = walked.ravel(), np.tile(ancestors[seeds], CHAIN_LENGTH)
    (failed,) = np.nonzero(g <= 0)
    points, g = take_states(u, failed, chain_count), np.where(g == -np.inf, np.nan, g)[failed]
    return SubsetRun(Batch(size, points, g, np.full(len(g), probability), ancestors[failed]), levels, chain_count)


def _select_level(g: np.ndarray, chain_count: int) -> float | None:
    """Return None once enough samples fail, or where g is flat."""
    quantile = np.partition(g, chain_count)[chain_count]
    if quantile <= 0 or np.all(g == quantile):
        return None
    # Just under a sample's own value, which keeps the product unbiased (Brehier et al., 2016); on it, for a plateau.
    return np.nextafter(quantile, 0) if np.any(g < quantile) else quantile
