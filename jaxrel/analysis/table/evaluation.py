"""g of many cases at once: the leaves in which the cases differ are inputs of each sample, beside u."""

import dataclasses
import functools
import math
from collections.abc import Callable, Mapping
from concurrent.futures import CancelledError
from typing import Any

import jax
import numpy as np

from jaxrel.engine import kernel_validation
from jaxrel.engine.hardware import platform
from jaxrel.engine.interpreter import Interpreter
from jaxrel.engine.kernels.derivatives import build_value_and_gradient
from jaxrel.engine.stages import Stage
from jaxrel.engine.tracing.cost import Cost
from jaxrel.model.model import Model

_MAX_GRID_STEPS = 200  # a longer g gains more from compilation than from sharing the map from u
_MAX_NUMBERS = 2**20  # in one array of a call


@dataclasses.dataclass(frozen=True)
class _CaseFunction:
    """`compute(model, u)`, with other values for the model's leaves at `indices`. Equal ones share their code."""

    compute: Callable[[Model, jax.Array], list[jax.Array]]
    indices: tuple[int, ...]

    def __call__(self, model: Model, u: jax.Array, *values: jax.Array) -> list[jax.Array]:
        leaves = jax.tree.leaves(model)
        for index, value in zip(self.indices, values, strict=True):
            leaves[index] = value
        return self.compute(jax.tree.unflatten(jax.tree.structure(model), leaves), u)


def _compute_g(model: Model, u: jax.Array) -> list[jax.Array]:
    return [model.g(u)]


def _compute_g_and_gradient(model: Model, u: jax.Array) -> list[jax.Array]:
    return list(build_value_and_gradient(model.g)(u))


class CaseEvaluator:
    """Evaluates each row of u for the case at the same index of `cases`. Threads may share it.

    Args:
        model: Has the leaves that all cases share.
        leaves: The others, by index among the model's, with the cases on their first axis.
        value_count: The values that the whole job is expected to take, which decides the route and the device.
        gradient_count: The same for gradients.
    """

    def __init__(self, model: Model, leaves: Mapping[int, np.ndarray], value_count: int, gradient_count: int) -> None:
        self.model, self.dimension, self._indices = model, model.dimension, tuple(leaves)
        self._columns = [np.ascontiguousarray(np.moveaxis(each, 0, -1)) for each in leaves.values()]
        sizes = [math.prod(each.shape[1:]) for each in leaves.values()]
        self._cost = model.cost + Cost(sum(sizes), max(sizes, default=1))
        self._evaluator = model.build_evaluator()
        self._job_sizes = {_compute_g: value_count, _compute_g_and_gradient: gradient_count, Model.compute_inputs: 0}
        self._stages: dict[Any, tuple[Stage, bool]] = {}
        self.is_cancelled = False  # set to end the batches that other threads are running

    def build_kernels(self, has_gradients: bool) -> int:
        """Build them on the calling thread, where Ctrl-C can end a compilation. Return the safe thread count."""
        computed = [_compute_g, Model.compute_inputs, *[_compute_g_and_gradient] * has_gradients]
        return platform.get_thread_count(sum((self._get_stage(each)[0].cost for each in computed), Cost()))

    def evaluate(self, cases: np.ndarray, u: np.ndarray) -> np.ndarray:
        return self._run(_compute_g, cases, u)[0]

    def evaluate_with_gradients(self, cases: np.ndarray, u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        values, gradients = self._run(_compute_g_and_gradient, cases, u)
        return values, gradients.T

    def to_physical(self, cases: np.ndarray, u: np.ndarray) -> dict[str, np.ndarray]:
        values = self._run(Model.compute_inputs, cases, u)
        return {name: np.moveaxis(each, -1, 0) for name, each in zip(self.model.layout.names, values, strict=True)}

    def evaluate_grid(self, cases: np.ndarray, u: np.ndarray) -> np.ndarray:
        """Return g of every case at every row of u, with shape (cases, points)."""
        if self._cost.steps > _MAX_GRID_STEPS or self.model.cost.width * len(u) > _MAX_NUMBERS:
            groups = np.array_split(cases, min(len(cases) * u.size // _MAX_NUMBERS + 1, len(cases)))
            values = [self.evaluate(np.repeat(each, len(u)), np.tile(u.T, len(each)).T) for each in groups]
            return np.concatenate(values).reshape(len(cases), len(u))
        # The steps that no varying leaf enters, such as the tail probabilities of u, run once for all cases.
        shared = [np.asarray(leaf)[..., None] for leaf in jax.tree.leaves(self.model)]
        evaluate_case = self._grid_interpreter.bind_shared(*shared, np.ascontiguousarray(u.T))
        grid = np.empty((len(cases), len(u)))
        for row, case in zip(grid, cases.tolist(), strict=True):
            row[:] = evaluate_case(*(each[..., case : case + 1] for each in self._columns))[0]
        return grid

    @functools.cached_property
    def _grid_interpreter(self) -> Interpreter:
        return Interpreter(self._get_stage(_compute_g)[0].program, shared=len(jax.tree.leaves(self.model)) + 1)

    def _run(self, compute: Any, cases: np.ndarray, u: np.ndarray) -> list[np.ndarray]:
        """Return the outputs with the samples on their last axis."""
        with self._evaluator.select_device(max(len(u), 1), self._job_sizes[compute], uploads_points=True):
            stage, is_compiled = self._get_stage(compute)
            size = (
                max(_MAX_NUMBERS // self._cost.width, 1)
                if is_compiled
                else platform.get_interpreter_block_size(self._cost)
            )
            pieces = [[np.empty((*each.shape, 0)) for each in stage.outputs]]
            for start in range(0, len(u), size):
                if self.is_cancelled:
                    raise CancelledError
                span = slice(start, start + size)
                pieces.append(stage(is_compiled, np.ascontiguousarray(u[span].T), *self._gather_leaves(cases[span])))
        return [np.concatenate(each, axis=-1) for each in zip(*pieces, strict=True)]

    def _gather_leaves(self, cases: np.ndarray) -> list[np.ndarray]:
        return [each.take(cases, axis=-1) for each in self._columns]

    def _get_stage(self, compute: Any) -> tuple[Stage, bool]:
        """Return the stage for the calling thread's platform, and whether it runs compiled."""
        if (key := (compute, platform.on_cpu())) not in self._stages:
            function = _CaseFunction(compute, self._indices)
            sample = [jax.ShapeDtypeStruct((self.dimension,), np.dtype(float))]
            sample += [jax.ShapeDtypeStruct(each.shape[:-1], each.dtype) for each in self._columns]
            stage = Stage(function, self.model, sample, platform.get_stage_sizes(self._cost, self.dimension))
            is_compiled = stage.will_compile(self._job_sizes[compute]) and self._evaluator.validate_kernel(
                function, functools.partial(self._check_kernel, stage)
            )
            self._stages[key] = stage, is_compiled
        return self._stages[key]

    def _check_kernel(self, stage: Stage) -> bool:
        points = kernel_validation.draw_check_points(
            kernel_validation.get_check_point_count(stage.cost), self.dimension
        )

        def run_stage(u: np.ndarray, is_compiled: bool = False) -> np.ndarray:
            cases = np.arange(len(u)) % len(points) % min((each.shape[-1] for each in self._columns), default=1)
            outputs = stage(is_compiled, np.ascontiguousarray(u.T), *self._gather_leaves(cases))
            return np.vstack([each.reshape(-1, len(u)) for each in outputs]).T

        return kernel_validation.ExpectedValues(run_stage, points).admits(run_stage(points, True))
