"""What a sampler is: a source of batches of weighted points, whose mean weight estimates pf without bias."""

import copy
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol, Self

import numpy as np

from jaxrel.engine.hardware.precision import get_namespace
from jaxrel.results.design_point import DesignPointResult
from jaxrel.results.diagnostics import Diagnostic
from jaxrel.sampling.moments import Moments
from jaxrel.sampling.passages import Passages
from jaxrel.sampling.simulation import Simulation

SAFE, FAILED, NOT_FAILED, CERTAINLY_FAILED = range(4)  # the quantities of `Sums.moments`


class Batch(NamedTuple):
    """The points of `size` independent samples. A sampler of failure alone leaves out the safe ones."""

    size: int
    u: np.ndarray  # rows
    g: np.ndarray  # NaN where undefined; only the sign need be right
    weights: np.ndarray  # in units of exp(`log_unit`)
    sample_indices: np.ndarray | None = None  # the sample of each point, if one can have several, as a line has
    log_unit: float = 0.0
    passage_codes: Any = None  # for a problem over time, if the sampler has computed them

    def select_points(self, is_selected: np.ndarray) -> "Batch":
        return self._replace(
            **{name: each[is_selected] for name, each in self._asdict().items() if isinstance(each, np.ndarray)}
        )


class Sums(NamedTuple):
    """All that an estimate needs of some batches.

    `moments` has the weight that is safe and the weight that fails, with undefined g counted as failure; and then the
    same two with it counted as safe.
    """

    moments: Moments = Moments()
    undefined: int = 0
    passages: Passages | None = None

    def merge(self, other: "Sums") -> "Sums":
        passages = self.passages.merge(other.passages) if self.passages and other.passages else other.passages
        return Sums(self.moments.merge(other.moments), self.undefined + other.undefined, passages)


def split_weights(g: Any, weights: Any) -> Any:
    """Return the terms of `Sums.moments`, a row for each quantity."""
    xp = get_namespace(g)
    return xp.stack([g > 0, ~(g > 0), ~(g <= 0), g <= 0]) * weights


class Sampler:
    """The base of all samplers. A subclass writes `draw_batch`.

    Attributes:
        first_round: The samples of the first round: fewer can stop sooner, on a less certain c.o.v.
        calls_per_sample: The most calls of g that one sample takes.
        batch_size: The most samples in one batch.
        is_sequential: Whether a batch depends on earlier ones, so that threads may not share the work.
        in_numerator: Whether its failed weight is a part of pf.
        in_evidence: Whether its whole weight is a part of the evidence, by which pf is divided after observations.
        has_passages: Whether its sums hold when its samples fail, for a problem over time.
        covered_regions: Gaussian components where it is known to go. None spares it the search for other regions.
        unseen_probabilities: For each time, the probability of failures that it may lack, if it can tell.
        warnings: Why its estimate cannot be called converged.
        first_order: The design points that it follows.
    """

    first_round, calls_per_sample, is_sequential = 4096, 1, False
    in_numerator, in_evidence, has_passages = True, False, True
    covered_regions: Sequence[Any] | None = ()
    unseen_probabilities: Any = None
    warnings: tuple[Diagnostic, ...] = ()
    first_order: DesignPointResult | None = None

    def __init__(self, sim: Simulation) -> None:
        self.sim, self.stream, self.batch_size = sim, sim.allocate_stream(), sim.limit_point_count(4096)

    def draw_batch(self, start: int, stop: int) -> Batch:
        """Return the samples with the indices from `start` to `stop`."""
        raise NotImplementedError

    def create_generator(self, start: int) -> np.random.Generator:
        """Return the generator of the batch that begins at `start`, which is the same on any thread."""
        return np.random.default_rng([self.sim.seed, self.stream, start])

    def evaluate_points(self, u: np.ndarray, weights: np.ndarray) -> Batch:
        """Evaluate g at independent points, and return them as a batch."""
        g = self.sim.evaluator.evaluate_uncached(u)
        return Batch(len(u), u, g, weights).select_points(~(g > 0))

    def map_batches[T](self, function: Callable[[Batch], T], start: int, stop: int) -> list[T]:
        """Return `function` of each batch of a range of samples, in order."""

        def run_batch(first: int, last: int) -> T:
            return function(self.draw_batch(first, last))

        if self.is_sequential:
            return [run_batch(at, min(at + self.batch_size, stop)) for at in range(start, stop, self.batch_size)]
        return self.sim.evaluator.map_batches(run_batch, start, stop, self.batch_size)

    def sum_batches(self, start: int, stop: int) -> list[Sums]:
        return self.map_batches(self.sum_batch, start, stop)

    def sum_batch(self, batch: Batch) -> Sums:
        terms, passages = split_weights(batch.g, batch.weights), None
        if batch.sample_indices is not None:
            terms = np.array([np.bincount(batch.sample_indices, each, 1) for each in terms])
        if (timeline := self.sim.timeline) and self.in_numerator and self.has_passages:
            failed = batch.select_points(~(batch.g > 0) & (batch.weights > 0))
            if failed.passage_codes is None:
                failed = failed._replace(passage_codes=self.sim.compute_passage_codes(failed.u))
            # A line has terms of both signs at points that are in fact safe, and they cancel on average.
            failed = failed.select_points((failed.passage_codes != 0) | np.isnan(failed.g))
            passages = Passages.from_codes(
                timeline, batch.size, failed.passage_codes, failed.weights, failed.sample_indices, batch.log_unit
            )
        undefined = int(np.sum(np.isnan(batch.g) & (batch.weights > 0)))
        return Sums(Moments.from_terms(batch.size, terms, batch.log_unit), undefined, passages)

    def bind_simulation(self, sim: Simulation) -> Self:
        """Return a copy that draws fresh samples for another call, on a problem with the same variables."""
        other = copy.copy(self)
        other.sim, other.stream = sim, sim.allocate_stream()
        return other

    def focus_on_components(self, groups: np.ndarray) -> Self | None:
        """Return a copy that mostly samples some components, or None if it cannot tell the components apart.

        `groups` has an index for each component, or -1 for one outside the focus. The groups get equal shares.
        """
        return None


class CrudeSampler(Sampler):
    covered_regions, unseen_probabilities = None, 0.0

    def draw_batch(self, start: int, stop: int) -> Batch:
        u = self.create_generator(start).standard_normal((stop - start, self.sim.problem.dimension))
        return self.evaluate_points(u, np.ones(len(u)))


class Density(Protocol):
    """A proposal density q in standard normal coordinates."""

    def draw_points(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Return samples of q, as rows."""

    def compute_weights(self, points: np.ndarray) -> np.ndarray:
        """Return phi / q at each row."""
