"""One call of a sampling method: its checked arguments, budget of calls and random streams."""

import contextlib
import dataclasses
import functools
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from jaxrel.design_point.systems.scenarios import Scenarios, find_scenarios
from jaxrel.engine.kernels.threefry import check_seed
from jaxrel.engine.options import check_fraction, check_integer
from jaxrel.model.over_time import build_passage_model, get_over_time
from jaxrel.model.problem import Problem, check_problem
from jaxrel.results.estimate import Estimate
from jaxrel.sampling.crude.counting import count_failures

MIN_CALLS = 1000  # below this, a rare-event method cannot even set itself up
MIN_AUDIT_CALLS = 15_000  # with fewer, the search for other failure regions would starve the estimate


class _Settings(NamedTuple):
    operations: int = 2 * 10**12  # the default budget, as counted from the traced g: precision against the wait
    default_calls: tuple[int, int] = (10**5, 10**9)  # its limits: a costly g reaches a rare event, and a cheap one ends
    high_dimension: int = 100  # beyond, a sampler's own work on a point rivals g's, and a mixture is hard to fit
    max_numbers: int = 2**22  # in points that are held at once: more give a search more samples, and take memory
    min_points: int = 512  # that may be held in any dimension


_SETTINGS = _Settings()


class Simulation:
    """The state that all stages of one call share.

    Attributes:
        evaluator: Evaluates g in standard normal space, and counts the calls.
        max_calls: The budget, which must be at least `min_calls`. The default follows from the cost of g.
        timeline: The limit state, if it is one of `over_time`.
    """

    def __init__(
        self,
        problem: Problem,
        target_cov: float,
        max_calls: float | None,
        seed: int,
        min_calls: int = MIN_CALLS,
        *,
        may_be_observed: bool = False,
    ) -> None:
        check_problem(problem, may_be_observed=may_be_observed)
        self.problem, self.evaluator = problem, problem.model.build_evaluator()
        self.target_cov, self.seed = check_fraction("target_cov", target_cov), check_seed(seed)
        if max_calls is None and (max_calls := problem.model.limit_state.budget.default_calls) is None:
            max_calls = int(np.clip(_SETTINGS.operations // problem.model.cost.operations, *_SETTINGS.default_calls))
        self.max_calls = check_integer("max_calls", max_calls, min_calls)
        self.timeline = get_over_time(problem.model)
        self._passage_evaluator = self.timeline and build_passage_model(problem.model).build_evaluator()
        self._last_stream = 1000  # lower ones belong to crude sampling and the population search

    @property
    def remaining_calls(self) -> int:
        return self.max_calls - self.evaluator.calls

    @contextlib.contextmanager
    def reserve_calls(self, call_count: float) -> Iterator[None]:
        """Withhold so many calls from the block."""
        self.max_calls -= int(call_count)
        try:
            yield
        finally:
            self.max_calls += int(call_count)

    @property
    def is_high_dimensional(self) -> bool:
        """Whether u has so many coordinates that the searches must be sparing."""
        return self.problem.dimension > _SETTINGS.high_dimension

    @functools.cached_property
    def scenarios(self) -> Scenarios | None:
        """The discrete values, parts of mixtures and branches that lower g. They are sought on first use."""
        return find_scenarios(self.evaluator, self.remaining_calls // 8)

    def limit_point_count(self, point_count: int) -> int:
        """Return how many of these points may be held at once."""
        return min(point_count, max(_SETTINGS.max_numbers // self.problem.dimension, _SETTINGS.min_points))

    def allocate_stream(self) -> int:
        """Return the index of an unused random stream."""
        self._last_stream += 1
        return self._last_stream

    def create_generator(self) -> np.random.Generator:
        return np.random.default_rng([self.seed, self.allocate_stream()])

    def draw_seed(self) -> int:
        return int(self.create_generator().integers(2**31))

    def derive_simulation(self, problem: Problem, max_calls: int, target_cov: float | None = None) -> "Simulation":
        """Return an independent one for a host problem, whose calls of g this one's evaluator counts."""
        return Simulation(problem, target_cov or self.target_cov, max(max_calls, 0), self.draw_seed(), min_calls=0)

    def compute_passage_codes(self, u: np.ndarray) -> np.ndarray:
        """For a problem over time, return when each row of u first fails. It counts no call."""
        assert self._passage_evaluator
        return self._passage_evaluator.evaluate(u) if len(u) else np.empty(0)

    def run_monte_carlo(self, max_samples: int, **changes: Any) -> Estimate:
        """Run crude Monte Carlo to the target. The result's `calls` include those made so far."""
        estimate = count_failures(self.problem, max_samples, self.seed, self.target_cov)
        self.evaluator.add_calls(estimate.calls)
        return dataclasses.replace(estimate, calls=self.evaluator.calls, **changes)
