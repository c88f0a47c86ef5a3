"""The population search for a g that is not compiled: the same steps, with the loop on the host."""

from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxrel.design_point.search.population import OptimizerBatch, Outcome
from jaxrel.design_point.search.rounds import ask_all, tell_all
from jaxrel.engine.hardware import platform
from jaxrel.engine.progress import show_progress
from jaxrel.optimizers import Optimizer


class StepwiseOptimizerBatch(OptimizerBatch):
    """Runs that fall back on one batch a round, if g cannot be compiled or its kernel fails validation."""

    def run(self, formulation: Any, keys: np.ndarray, population: np.ndarray | None = None) -> Outcome:
        evaluator, calls = self._evaluator, self._evaluator.calls
        evaluator.require_calls(len(keys) * self.batch * self._optimizer.rounds)
        if evaluator.is_fused:
            outcome = super().run(formulation, keys, population)
            with self._select_device() as plan:
                kernel = jax.tree.structure((self._optimizer, formulation)), plan.group_size, platform.on_cpu()
            if evaluator.validate_kernel(kernel, lambda: evaluator.matches_reference(outcome.u, outcome.g)):
                return outcome
        evaluator.calls = calls
        distances = np.empty((len(keys), self._optimizer.rounds))
        with show_progress(self._optimizer.rounds, "rounds") as report:
            for round, (_, runs) in enumerate(self.rounds(formulation, keys, population)):
                distances[:, round] = runs.best.distance
                report(round + 1)
                if np.all(runs.skipped):
                    break
        members, round_counts = jax.device_get(self._get_population(runs)), round + 1 - np.asarray(runs.skipped)
        distances = distances[:, : max(round_counts.max(), 1)]
        return Outcome(np.array(runs.best.u), np.array(runs.best.g), distances, round_counts, members)

    def rounds(self, formulation: Any, keys: np.ndarray, population: Any = None) -> Iterator[tuple[np.ndarray, Any]]:
        """For each round: the points that were evaluated, as rows, and the runs' state after it."""
        optimizer, runs = self._optimizer, self._start_runs(keys, population)
        for round in range(optimizer.rounds):
            points, finished, asked = _ask(optimizer, formulation, runs, keys, np.int64(round))
            is_active, g = np.repeat(~np.asarray(finished), self.batch), np.full(points.shape[1], np.nan)
            rows = np.asarray(points).T[is_active]
            g[is_active] = self._evaluator.evaluate(rows)
            runs = _tell(optimizer, formulation, runs, asked, g)
            yield rows, runs


@platform.kernel(on_host=False)
def _ask(optimizer: Optimizer, formulation: Any, runs: Any, keys: jax.Array, round: jax.Array) -> tuple[Any, ...]:
    points, asked = ask_all(optimizer, formulation, runs, keys, round)
    return points, jax.vmap(lambda run: jnp.asarray(optimizer.finished(run.state)))(runs), asked


_tell = platform.kernel(on_host=False)(tell_all)
