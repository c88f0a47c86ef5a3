"""The driver of a population search: it chooses the device, groups the runs, and collects their histories."""

import contextlib
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor, wait
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxrel.design_point.search.resumable import Resumable
from jaxrel.design_point.search.rounds import CHUNK_LENGTH, advance_runs, inspect_optimizer, start_runs
from jaxrel.engine import routes
from jaxrel.engine.evaluation import Evaluator
from jaxrel.engine.hardware import platform
from jaxrel.engine.hardware.workers import Pool
from jaxrel.engine.progress import show_progress
from jaxrel.optimizers import Optimizer

_SECONDS_PER_CALL = 0.3  # between chances for Ctrl-C and the progress bar
_FIRST_CALL_SECONDS = 0.01  # on a CPU, by a count of operations, which can be far too low; later calls are timed
_MAX_ARRAY_SIZE = 2**27  # in one batch of points, and in the histories
_MAX_HISTORY_PER_CALL = 2**19  # numbers: fewer make more calls, and more leave a longer copy after the last
_MAX_BLOCKS_PER_CHUNK = 8  # of g's samples: more make Ctrl-C wait
_ASSUMED_HOST_THREADS = 2  # in choosing the device: the real number would make a seeded result depend on the cores
_DEVICE_ROUND_SECONDS = 1e-5  # the least for a round on an accelerator
_COMPILE_SECONDS_PER_EQUATION = 3e-3  # what a search takes longer to compile for an accelerator than for the host


class Outcome(NamedTuple):
    """Arrays over runs."""

    u: np.ndarray
    g: np.ndarray
    distances: np.ndarray  # of the best point after each round of the longest run
    round_counts: np.ndarray  # fewer than the optimiser's `rounds` for a run that finished early
    population: Any = None  # (runs, dimension, members), if the optimiser is `Resumable`


class _Plan(NamedTuple):
    """How the runs are divided on one platform."""

    threads: int
    devices: list[Any]
    group_size: int  # the runs in one call
    step: int  # the rounds in a call are a multiple of this
    capacity: int  # and at most this
    first_length: int  # the rounds in a group's first call


class OptimizerBatch:
    """Runs of one optimiser on one problem, in equal groups that are spread over the cores and devices."""

    def __init__(self, evaluator: Evaluator, optimizer: Optimizer, runs: int, bound: float) -> None:
        self._evaluator, self._optimizer, self._runs, self._bound = evaluator, optimizer, runs, np.float64(bound)
        self.batch, self._cost = inspect_optimizer(optimizer, evaluator.model.dimension)
        if max(self.batch * evaluator.model.dimension, runs * optimizer.rounds) > _MAX_ARRAY_SIZE:
            raise ValueError(f"Population times dimension, and runs times rounds, are limited to {_MAX_ARRAY_SIZE:,}.")

    @contextlib.contextmanager
    def _select_device(self) -> Iterator[_Plan]:
        """Every stage of a search gets the same device. So does every host, whatever its number of cores."""
        g_cost, round_count = self._evaluator.model.cost, self._optimizer.rounds
        evaluations, threads = self._runs * round_count, min(self._runs, _ASSUMED_HOST_THREADS)
        on_host = routes.estimate_host_seconds(self._cost, evaluations, threads)
        on_host += routes.estimate_host_seconds(g_cost, evaluations * self.batch, threads)
        on_device = round_count * (_DEVICE_ROUND_SECONDS + g_cost.steps * routes.SETTINGS.device_step)
        compilation = (self._cost + g_cost).equations * _COMPILE_SECONDS_PER_EQUATION
        with routes.select_device(on_host - on_device, compilation):
            yield self._make_plan()

    def _make_plan(self) -> _Plan:
        evaluator, runs = self._evaluator, self._runs
        threads = min(evaluator.threads, platform.get_thread_count(self._cost), runs)
        max_group_size = platform.get_max_runs_per_call(self._cost)
        if not platform.on_cpu():
            max_group_size = min(max_group_size, _MAX_BLOCKS_PER_CHUNK * evaluator.block // (CHUNK_LENGTH * self.batch))
        wave_count = -(-runs // (threads * max(max_group_size, 1)))
        group_size, step = -(-runs // (threads * wave_count)), 1 if platform.on_cpu() else CHUNK_LENGTH
        capacity = min(self._optimizer.rounds, max(_MAX_HISTORY_PER_CALL // group_size, 1))
        round_seconds = routes.estimate_host_seconds(self._cost, group_size, 1)
        round_seconds += routes.estimate_host_seconds(evaluator.model.cost, group_size * self.batch, 1)
        first_length = 1 + int(_FIRST_CALL_SECONDS / round_seconds) if platform.on_cpu() else step
        return _Plan(threads, evaluator.devices[:threads], group_size, step, capacity + -capacity % step, first_length)

    def compile(self, formulation: Any) -> None:
        with self._select_device() as plan:
            keys = np.zeros((plan.group_size, 2), np.uint32)
            for device in plan.devices:
                with platform.use_device(device):
                    self._advance_runs(plan, formulation, keys, self._start_runs(keys), 0, 0)

    def run(self, formulation: Any, keys: np.ndarray, population: np.ndarray | None = None) -> Outcome:
        """One run for each row of `keys`. A `Resumable` optimiser continues from the same row of `population`."""
        round_count, stop = self._optimizer.rounds, threading.Event()
        history = np.empty((round_count, len(keys)))

        def run_group(first: int, report: Callable[[int], None] = lambda rounds: None) -> list[Any]:
            columns = history[:, first : first + plan.group_size]
            indices = np.minimum(np.arange(first, first + plan.group_size), len(keys) - 1)
            group, length, copies = keys[indices], plan.first_length, []
            runs = self._start_runs(group, None if population is None else population[indices])
            while (start := done[first]) < round_count and not stop.is_set():
                end = min(start + min(length + -length % plan.step, plan.capacity), round_count)
                began = time.perf_counter()
                runs, distances = self._advance_runs(plan, formulation, group, runs, start, end)
                done[first], length = end, int((end - start) * _SECONDS_PER_CALL / (time.perf_counter() - began)) + 1
                if platform.on_cpu():
                    _copy_history(distances, columns[start:end])
                else:  # beside the device's next call
                    copies.append(copier.submit(_copy_history, distances, columns[start:end]))
                report(sum(done.values()))
            for copy in copies:
                copy.result()
            return jax.device_get([runs.best.u, runs.best.g, runs.skipped, self._get_population(runs)])

        with self._select_device() as plan, ThreadPoolExecutor(plan.threads + 1, "jaxrel") as copier:
            done = dict.fromkeys(range(0, len(keys), plan.group_size), 0)
            with show_progress(len(done) * round_count, "rounds") as report:
                if plan.threads == 1:
                    finished = [run_group(first, report) for first in done]
                else:
                    self.compile(formulation)  # once, and here, where Ctrl-C reaches
                    with Pool(plan.threads, plan.devices) as pool:
                        try:
                            futures = [pool.submit(run_group, first) for first in done]
                            while wait(futures, timeout=_SECONDS_PER_CALL).not_done:
                                report(sum(done.values()))
                        finally:
                            stop.set()
                    finished = [future.result() for future in futures]
        u, g, skipped, members = jax.tree.map(lambda *parts: np.concatenate(parts)[: len(keys)], *finished)
        launched = round_count + -round_count % plan.step  # the last chunk may overshoot
        round_counts = np.minimum(launched - skipped, round_count)
        self._evaluator.calls += int(round_counts.sum()) * self.batch
        return Outcome(u, g, history[: max(round_counts.max(), 1)].T, round_counts, members)

    def _get_population(self, runs: Any) -> Any:
        return runs.state.queue if isinstance(self._optimizer, Resumable) else None

    def _start_runs(self, keys: np.ndarray, population: np.ndarray | None = None) -> Any:
        runs = start_runs(self._optimizer, keys, self._bound, dimension=self._evaluator.model.dimension)
        return runs if population is None else runs._replace(state=runs.state.resume_from(population))

    def _advance_runs(self, plan: _Plan, formulation: Any, keys: np.ndarray, runs: Any, start: int, stop: int) -> Any:
        evaluator, span = self._evaluator, np.array([start, stop])
        sizes = {"block": evaluator.block, "capacity": plan.capacity}
        model = evaluator.model if platform.on_cpu() else evaluator.model_on_device
        return advance_runs(model, self._optimizer, formulation, keys, runs, span, **sizes)


def _copy_history(source: jax.Array, target: np.ndarray) -> None:
    """Fill `target` from the leading rows and columns of `source`."""
    target[:] = np.asarray(source)[: len(target), : target.shape[1]]
