"""g without a fused kernel: the map from u and the limit state apart, each interpreted or compiled alone.

Editing g thus leaves the map's code as it is, and a costly g is compiled once for all the methods.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxrel.engine import routes
from jaxrel.engine.hardware import platform
from jaxrel.engine.interpreter import Interpreter
from jaxrel.engine.interpreter.arrays import broadcast_samples
from jaxrel.engine.kernels.derivatives import build_value_and_gradient
from jaxrel.engine.kernels.probabilities import Draws
from jaxrel.engine.kernels.vectorize import run_on_samples
from jaxrel.engine.tracing.cost import Cost, estimate_cost
from jaxrel.engine.tracing.gradients import build_gradient_program

Columns = Sequence[np.ndarray]  # arrays with the samples on their last axis


class _StageCode:
    """A stage's code. Its program takes the owner's leaves, and then one sample."""

    def __init__(self, function: Callable[..., Any], owner: Any, sample: Sequence[Any], use_fast_compile: bool) -> None:
        self._use_fast_compile = use_fast_compile
        self._shared = len(jax.tree.leaves(owner))
        self.program: Any = None
        if function is _compute_g_and_gradient:
            self.program = build_gradient_program(Stage(_compute_g, owner, sample, (1, 1)).program, self._shared)
        if self.program is None:
            with jax.enable_x64(True), jax.core.eval_context():
                shapes = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(np.shape(leaf), leaf.dtype), owner)
                self.program = jax.make_jaxpr(lambda *arguments: function(*arguments))(shapes, *sample)
        self.cost = estimate_cost(self.program, [True] * self._shared)
        self.outputs = [jax.ShapeDtypeStruct(each.shape, each.dtype) for each in self.program.out_avals]

    @functools.cached_property
    def interpreter(self) -> Interpreter:
        return Interpreter(self.program, self._shared)

    @functools.cached_property
    def compiled(self) -> Callable[..., Any]:
        """Takes arrays of shape (blocks, ..., block), and evaluates the first `blocks` of them."""

        def run_blocks(leaves: list[jax.Array], arrays: list[jax.Array], blocks: jax.Array) -> list[jax.Array]:
            max_blocks, block = len(arrays[0]), arrays[0].shape[-1]

            def fill_block(row: Any, results: list[jax.Array]) -> list[jax.Array]:
                values = run_on_samples(self.program, leaves, [array[row] for array in arrays])
                values = lax.optimization_barrier(values)
                return [lax.dynamic_update_index_in_dim(*pair, row, 0) for pair in zip(results, values, strict=True)]

            empty = [jnp.zeros((max_blocks, *each.shape, block), each.dtype) for each in self.outputs]
            return fill_block(0, empty) if max_blocks == 1 else lax.fori_loop(0, blocks, fill_block, empty)

        return platform.jit(run_blocks, self.program, use_fast_compile=self._use_fast_compile)


class Stage:
    """`function(owner, *sample)` for blocks of samples, in one analysis.

    `sizes` are the block and the maximum samples of a compiled call. A stage of derivatives has only the block.
    """

    def __init__(self, function: Callable[..., Any], owner: Any, sample: Sequence[Any], sizes: Sequence[int]) -> None:
        kernels, key = owner.code.kernels, (function, platform.on_cpu(), *sample)
        if key not in kernels:
            kernels[key] = _StageCode(function, owner, sample, use_fast_compile=len(sizes) == 1)
        self._code, self._leaves = kernels[key], [np.asarray(leaf) for leaf in jax.tree.leaves(owner)]
        self.cost: Cost = self._code.cost
        self.program = self._code.program
        self.outputs, self._block, self._span = self._code.outputs, sizes[0], sizes[-1]
        self._handover = routes.SETTINGS.handover * sum(each.size for each in (*sample, *self.outputs))
        self._overhead = 0.0  # seconds, by the model of `routes`
        self._on_device: dict[Any, Any] = {}

    def will_compile(self, samples: int) -> bool:
        """Record a batch of `samples`, and return whether to compile. Once True, it stays True."""
        # A wide and simple stage, such as a field's, is done by NumPy before its arrays could be handed over.
        self._overhead += max(routes.estimate_interpreter_overhead(self.cost, samples) - samples * self._handover, 0)
        expected = routes.SETTINGS.batches * routes.estimate_interpreter_overhead(self.cost, 0)
        return max(self._overhead, expected) >= routes.estimate_compile_budget(self.cost)

    @functools.cached_property
    def _interpreted(self) -> Callable[..., list[np.ndarray]]:
        return self._code.interpreter.bind_shared(*(leaf[..., None] for leaf in self._leaves))

    def __call__(self, is_compiled: bool, *columns: np.ndarray) -> list[np.ndarray]:
        count = columns[0].shape[-1]
        if not is_compiled:
            return [broadcast_samples(output, count) for output in self._interpreted(*columns)]
        with jax.enable_x64(True):
            if (device := platform.get_devices()[0]) not in self._on_device:
                self._on_device[device] = jax.device_put(self._leaves)
            pieces = [  # all are sent before the first is awaited
                self._code.compiled(
                    self._on_device[device],
                    [self._split_blocks(array[..., first : first + self._span]) for array in columns],
                    np.int32(-(-min(count - first, self._span) // self._block)),
                )
                for first in range(0, count, self._span)
            ]
        blocks = -(-count // self._block)
        joined = (np.moveaxis(np.concatenate(outputs)[:blocks], 0, -2) for outputs in zip(*pieces, strict=True))
        return [each.reshape(*each.shape[:-2], blocks * self._block)[..., :count] for each in joined]

    def _split_blocks(self, array: np.ndarray) -> np.ndarray:
        """The last block is filled with copies of a real sample, on which a loop in g is sure to end."""
        count = array.shape[-1]
        if padding := -count % self._block:
            array = np.concatenate([array, broadcast_samples(array[..., -1:], padding)], axis=-1)
        blocks = np.empty((self._span // self._block, *array.shape[:-1], self._block), array.dtype)
        blocks[: (count + padding) // self._block] = np.moveaxis(
            array.reshape(*array.shape[:-1], -1, self._block), -2, 0
        )
        return blocks


def _transform_points(variables: Any, u: jax.Array) -> Any:
    return variables.groups(u)


def _transform_draws(variables: Any, *draws: jax.Array) -> Any:
    return variables.transform_draws(Draws(*draws), float)


def _pull_back(variables: Any, u: jax.Array, *slopes: jax.Array) -> Any:
    def compute_linearised(u: jax.Array) -> Any:
        return sum(jnp.sum(slope * x) for slope, x in zip(slopes, variables.groups(u), strict=True))

    return build_value_and_gradient(compute_linearised)(u)[1]


def _compute_g(model: Any, *groups: jax.Array) -> Any:
    return model.evaluate_groups(groups)


def _compute_g_and_gradient(model: Any, *groups: jax.Array) -> Any:
    return build_value_and_gradient(model.evaluate_groups)(groups)


def _move_samples_first(columns: Columns) -> list[np.ndarray]:
    return [np.array(np.moveaxis(each, -1, 0)) for each in columns]


class Pipelines:
    """The chains of stages for one analysis. The `compiled` flags select the stages that run compiled."""

    def __init__(self, model: Any) -> None:
        self._model = model
        self._chains: dict[Any, list[Stage]] = {}
        self._stages: dict[Any, Stage] = {}
        self.block, self.span = platform.get_stage_sizes(model.cost, model.dimension)
        self.interpreted_block = platform.get_interpreter_block_size(model.cost)
        self.gradient_block = platform.get_gradient_block_size(model.cost)

    def chain(self, kind: str, dtype: Any = float) -> list[Stage]:
        """For "values", "draws" or "gradients"."""
        if (key := (kind, np.dtype(dtype))) not in self._chains:
            model, variables = self._model, self._model.variables
            u = jax.ShapeDtypeStruct((model.dimension,), "float32" if kind == "draws" else np.dtype(dtype))
            transform, sample = (_transform_draws, [u] * 4) if kind == "draws" else (_transform_points, [u])
            first = self.stage(transform, variables, sample)
            if kind == "gradients":
                rest = [(_compute_g_and_gradient, model, first.outputs), (_pull_back, variables, [u, *first.outputs])]
                self._chains[key] = [first, *(self.stage(*each, for_gradients=True) for each in rest)]
            else:
                self._chains[key] = [first, self.stage(_compute_g, model, first.outputs)]
        return self._chains[key]

    def stage(self, function: Any, owner: Any, sample: list[Any], for_gradients: bool = False) -> Stage:
        if (key := (function, *sample)) not in self._stages:
            sizes = (self.gradient_block,) if for_gradients else (self.block, self.span)
            self._stages[key] = Stage(function, owner, sample, sizes)
        return self._stages[key]

    def groups(self, points: np.ndarray) -> list[np.ndarray]:
        """The variables alone, with the samples first."""
        sample = [jax.ShapeDtypeStruct(points.shape[1:], points.dtype)]
        stage = self.stage(_transform_points, self._model.variables, sample)
        return _move_samples_first(stage(stage.will_compile(len(points)), np.ascontiguousarray(points.T)))

    def transform_draws(self, draws: Columns) -> list[np.ndarray]:
        sample = [jax.ShapeDtypeStruct(each.shape[:1], each.dtype) for each in draws]
        return _move_samples_first(self.stage(_transform_draws, self._model.variables, sample)(False, *draws))

    def evaluate(self, points: np.ndarray, compiled: Sequence[bool] = (False, False)) -> np.ndarray:
        to_physical, g = self.chain("values", points.dtype)
        return g(compiled[1], *to_physical(compiled[0], np.ascontiguousarray(points.T)))[0]

    def evaluate_draws(self, draws: Columns, compiled: Sequence[bool] = (False, False)) -> np.ndarray:
        to_physical, g = self.chain("draws")
        return g(compiled[1], *to_physical(compiled[0], *draws))[0]

    def evaluate_with_gradients(self, points: np.ndarray, compiled: Sequence[bool] = (False,) * 3) -> np.ndarray:
        """A row for each point: g, and then its gradient."""
        (to_physical, g, pull_back), u = self.chain("gradients"), np.ascontiguousarray(points.T)
        values, *slopes = g(compiled[1], *to_physical(compiled[0], u))
        return np.column_stack([values, pull_back(compiled[2], u, *slopes)[0].T])
