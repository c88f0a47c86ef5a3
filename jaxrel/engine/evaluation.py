"""The one evaluation layer: routes, batching, threads, devices, call counts and undefined values."""

import contextlib
import functools
import math
import threading
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxrel.engine import kernel_validation, routes
from jaxrel.engine.code_cache import CodeCache
from jaxrel.engine.device_samples import DeviceSamples
from jaxrel.engine.hardware import placement, platform
from jaxrel.engine.hardware.workers import Pool, Workers
from jaxrel.engine.kernels import seeded, spans
from jaxrel.engine.kernels.threefry import derive_row_keys, draw_reference_normals
from jaxrel.engine.kernels.vectorize import map_samples
from jaxrel.engine.seeded_samples import SeededSamples
from jaxrel.engine.stages import Pipelines
from jaxrel.engine.tracing.cost import Cost
from jaxrel.results.base import ConvergenceError

T = TypeVar("T")

_DIFFERENCE_STEP = 1e-5  # in standard normal space: about where rounding and truncation balance
_CHECK_POINT_COUNT = 64  # points that a compiled loop returns for validation
_SAMPLER_KERNELS = 4  # the compile time of a sampler's loops, in units of the smallest kernel's
_BLOCKS_PER_UPLOAD = 8  # queued on an accelerator at once: more hide its latency, and take memory
_SAMPLES_PER_THREAD = 1024  # a smaller batch keeps no further core of the host busy


class Model(Protocol):
    """A pytree that computes one number from one point of standard normal space. See `jaxrel.model.model`."""

    @property
    def dimension(self) -> int: ...

    @property
    def cost(self) -> Cost: ...

    @property
    def code(self) -> CodeCache: ...

    @property
    def draw_order(self) -> np.ndarray: ...

    def g(self, u: jax.Array) -> jax.Array: ...

    def evaluate_draws(self, draws: jax.Array, dtype: Any) -> jax.Array: ...


class Stepper(NamedTuple):
    """A method whose steps alternate with evaluations of g. Both functions are pure, and only read `fixed`."""

    ask: Callable[..., tuple[jax.Array, Any]]  # (fixed, state, step) -> points as columns, NaN to skip one; state
    tell: Callable[..., Any]  # (fixed, state, step, points, g) -> state


class _Hardware:
    """An evaluator's sizes and stages on the calling thread's platform."""

    def __init__(self, model: Model) -> None:
        self.pipelines, self.block = Pipelines(model), platform.get_block_size(model.cost)
        self.threads = platform.get_thread_count(model.cost)
        self.devices = platform.get_devices()


class CallLimitError(ConvergenceError):
    """A batch would take an evaluator's `calls` beyond its `max_calls`."""


class Evaluator:
    """Evaluates a model for one analysis, and counts the calls. A value with its gradient is one call.

    It starts with the interpreter, compiles g alone once the work repays that, and fuses g into a method's own loop
    only for a still larger job. `routes` holds the rule. `pipelines`, `block`, `threads` and `devices` are those of the
    calling thread's platform, which `select_device` changes for a large batch.
    """

    has_spare_calls = True  # an extra point costs less than an extra batch
    max_calls = math.inf
    workers = 1  # calls of the model that can run at once
    resolution = 0.0  # the accuracy to which finite differences can locate g = 0
    difference_step = _DIFFERENCE_STEP

    def __init__(self, model: Model) -> None:
        self.model, self.code = model, model.code
        self.calls = 0
        self.derivative = "differences" if model.cost.calls_python else "autodiff"
        self.rough = np.zeros(model.dimension, bool)  # the coordinates in which g has proved to be rounded or noisy
        self.expected_calls = 0.0  # a method's forecast of the calls still to come, for `select_device`
        self._hardware_by_platform: dict[bool, _Hardware] = {}
        self._count_lock = threading.Lock()
        self._model_by_device: dict[Any, Model] = {}
        self._lost_seconds = 0.0  # seconds, by the model of `routes`

    def add_calls(self, calls: int) -> None:
        with self._count_lock:
            self.require_calls(calls)
            self.calls += calls

    def require_calls(self, calls: int) -> None:
        if calls and self.calls + calls > self.max_calls:
            needed, left = f"{calls:,} more calls of g", f"{max(self.max_calls - self.calls, 0):,.0f}"
            raise CallLimitError(f"The next step takes {needed}, and max_calls leaves {left}. Raise max_calls.")

    def limit_calls(self, max_calls: float) -> contextlib.AbstractContextManager[None]:
        """Leave the block before `calls` exceeds `max_calls`, if `calls_per_gradient` is only an estimate."""
        return contextlib.nullcontext()

    # Hardware.

    @property
    def _hardware(self) -> _Hardware:
        if (on_cpu := platform.on_cpu()) not in self._hardware_by_platform:
            self._hardware_by_platform.setdefault(on_cpu, _Hardware(self.model))
        return self._hardware_by_platform[on_cpu]

    @property
    def pipelines(self) -> Pipelines:
        return self._hardware.pipelines

    @property
    def block(self) -> int:
        return self._hardware.block if platform.on_cpu() else min(self._hardware.block, self.code.max_device_block)

    @property
    def host_block(self) -> int:
        """`block`, for work that is on the host whatever the calling thread's platform."""
        return self.block if platform.on_cpu() else self.pipelines.interpreted_block

    @property
    def threads(self) -> int:
        return self._hardware.threads

    @property
    def devices(self) -> list[Any]:
        return self._hardware.devices[: self.threads]

    def select_device(
        self, batch_size: int, job_size: int = 0, *, uploads_points: bool = False, kernel_count: int = 1
    ) -> contextlib.AbstractContextManager[None]:
        """A block that runs where a batch of this size ends soonest, unless the user has set `jax.default_device`.

        That is the accelerator if it is faster for such batches, by enough to repay compiling `kernel_count` kernels
        within this batch, `job_size` or `expected_calls`. It reads no count that threads share.
        """
        if not placement.has_host_and_accelerator():
            return contextlib.nullcontext()
        cost = self.model.cost
        on_host = routes.estimate_host_seconds(cost, batch_size, max(batch_size / _SAMPLES_PER_THREAD, 2))
        transfer = uploads_points * batch_size * self.model.dimension * routes.SETTINGS.transfer
        on_device = routes.estimate_device_latency(cost) + transfer
        if not self.is_fused or on_host <= on_device:
            return placement.host_by_default()
        saved = (on_host - on_device) * max(self.expected_calls, job_size, batch_size) / batch_size
        return routes.select_device(saved, kernel_count * routes.estimate_device_compilation(cost))

    def run_within_memory(self, task: Callable[[], T]) -> T:
        """`task()`, which reads `block`, repeated with a smaller block while the accelerator runs out of memory."""
        while True:
            block = self.block
            try:
                return task()
            except (jax.errors.JaxRuntimeError, ValueError) as error:  # JAX raises either, with XLA's status code
                if platform.on_cpu() or "RESOURCE_EXHAUSTED" not in str(error) or block <= 2:
                    raise
                self.code.max_device_block = min(self.code.max_device_block, max(block // 4, 2))

    @property
    def model_on_device(self) -> Model:
        """The model's numbers, copied once to the device that the calling thread works on."""
        device = platform.get_devices()[0]
        if device not in self._model_by_device:
            with jax.enable_x64(True):
                self._model_by_device[device] = jax.device_put(self.model)
        return self._model_by_device[device]

    # Validation of compiled kernels.

    @property
    def is_fused(self) -> bool:
        """Whether g may be compiled, alone or into a method's own loop."""
        return self.code.fault is None and not self.model.cost.calls_python

    def is_checked(self, kernel: Any) -> bool:
        """Return whether `kernel` has been validated on the calling thread's platform."""
        return (platform.on_cpu(), kernel) in self.code.checked

    def validate_kernel(self, kernel: Any, check: Callable[[], bool]) -> bool:
        """Run `check` once for `kernel`, and return `is_fused`. After a failure the model is always interpreted."""
        if self.is_fused and not self.is_checked(kernel):
            if check():
                self.code.checked.add((platform.on_cpu(), kernel))
            else:
                self.code.fault = kernel_validation.FAULT
        return self.is_fused

    def matches_reference(self, points: np.ndarray, values: np.ndarray, dtype: str = "float64") -> bool:
        """Return whether the interpreter gives `values` too, at the first few `points` that are not NaN."""
        indices = np.flatnonzero(~np.isnan(points[:, 0]))[: kernel_validation.get_check_point_count(self.model.cost)]
        return not len(indices) or kernel_validation.ExpectedValues(
            self.pipelines.evaluate, points[indices], dtype
        ).admits(values[indices])

    def validate_generator(self) -> bool:
        if not _is_generator_valid(platform.on_cpu()):
            self.code.fault = kernel_validation.FAULT
        return self.code.fault is None

    # Points that a method chooses.

    def evaluate(self, points: np.ndarray) -> np.ndarray:
        """Return g at each row of `points`, NaN where it is undefined."""
        self.add_calls(len(points))
        with self.select_device(len(points), uploads_points=True):
            if not platform.on_cpu() and len(points):
                values = self.run_within_memory(functools.partial(self._compute_on_accelerator, points))
                if values is not None:
                    return values
            return self._run_pipeline("values", self.pipelines.evaluate, points, self.threads)

    def _compute_on_accelerator(self, points: np.ndarray) -> np.ndarray | None:
        """With the map and g in one kernel, so that no array between them visits the host. None on a fault."""
        block = min(self.block, platform.get_upload_block_size(self.model.dimension))

        def compute_rows(rows: np.ndarray) -> np.ndarray:
            blocks = [rows[start : start + block] for start in range(0, len(rows), block)]
            if padding := block - len(blocks[-1]):  # a real point pads it, since a loop in g is sure to end on one
                blocks[-1] = np.pad(blocks[-1], ((0, padding), (0, 0)), mode="edge")
            return np.concatenate([spans.evaluate_rows(self.model_on_device, each) for each in blocks])[: len(rows)]

        def check_kernel() -> bool:
            rows = kernel_validation.draw_check_points(
                kernel_validation.get_check_point_count(self.model.cost), self.model.dimension
            ).astype(points.dtype)
            return self.matches_reference(rows, compute_rows(rows), points.dtype.name)

        if not self.validate_kernel((spans.evaluate_rows, block, points.dtype), check_kernel):
            return None
        return self._map_chunks(compute_rows, points, block * _BLOCKS_PER_UPLOAD, self.threads)

    def evaluate_with_gradients(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if self.derivative == "differences":
            return self.evaluate(points), np.array([self._compute_differences(point) for point in points])
        self.add_calls(len(points))
        batch_size = min(len(points), self.pipelines.gradient_block)
        with self.select_device(batch_size, routes.SETTINGS.batches * batch_size, uploads_points=True):
            # On one thread: a derivative rule may call LAPACK, which the model's cost does not show.
            rows = self._run_pipeline("gradients", self.pipelines.evaluate_with_gradients, points, threads=1)
        return rows[:, 0], rows[:, 1:]

    @property
    def calls_per_gradient(self) -> int:
        return 2 * self.model.dimension + 1 if self.derivative == "differences" else 1

    def _compute_differences(self, point: np.ndarray) -> np.ndarray:
        steps = _DIFFERENCE_STEP * np.eye(len(point))
        with np.errstate(invalid="ignore"):
            return (self.evaluate(point + steps) - self.evaluate(point - steps)) / (2 * _DIFFERENCE_STEP)

    @placement.host_by_default()
    def map_rows(self, function: Callable[..., jax.Array], rows: np.ndarray, in_bulk: bool = False) -> np.ndarray:
        """`function(model, row)` for each row, at one call each: for a derivative of g other than its gradient.

        `in_bulk` compiles it for as many rows at once as g takes.
        """
        stage = self.pipelines.stage(function, self.model, [jax.ShapeDtypeStruct(rows.shape[1:], float)], not in_bulk)

        def run_stage(rows: np.ndarray, compiled: bool = False) -> np.ndarray:
            return np.moveaxis(stage(compiled, np.moveaxis(rows, 0, -1))[0], -1, 0)

        def check_kernel() -> bool:
            first = rows[: kernel_validation.get_check_point_count(stage.cost)]
            return kernel_validation.ExpectedValues(run_stage, first).admits(run_stage(first, True))

        self.add_calls(len(rows))
        task = functools.partial(
            run_stage, compiled=stage.will_compile(len(rows)) and self.validate_kernel(function, check_kernel)
        )
        return self._map_chunks(task, rows, self.pipelines.interpreted_block)

    def _run_pipeline(
        self, kind: str, pipeline: Callable[..., np.ndarray], points: np.ndarray, threads: int
    ) -> np.ndarray:
        compiled = tuple(stage.will_compile(len(points)) for stage in self.pipelines.chain(kind))
        if not any(compiled) or not self._validate_pipeline(kind, pipeline, compiled):
            return self._map_chunks(pipeline, points, self.pipelines.interpreted_block)
        # The chunks do not depend on the threads, since NumPy's rounding may depend on the chunks.
        blocks = np.clip(len(points) // (2 * self.pipelines.block), 1, self.pipelines.span // self.pipelines.block)
        task = functools.partial(pipeline, compiled=compiled)
        return self._map_chunks(task, points, int(blocks) * self.pipelines.block, threads)

    def _map_chunks(
        self, task: Callable[..., np.ndarray], rows: np.ndarray, chunk_size: int, threads: int = 1
    ) -> np.ndarray:
        if len(rows) <= chunk_size:
            return np.array(task(rows)) if len(rows) else np.empty(0)
        with Workers(
            lambda start, stop: task(rows[start:stop]), threads, chunk_size, chunk_size, self.devices[:threads]
        ) as pool:
            return np.concatenate([values for _, values in pool.run(0, [len(rows)])])

    def _validate_pipeline(self, kind: str, pipeline: Callable[..., np.ndarray], compiled: tuple[bool, ...]) -> bool:
        def check_kernel() -> bool:
            count = kernel_validation.get_check_point_count(
                sum((stage.cost for stage in self.pipelines.chain(kind)), Cost())
            )
            points = kernel_validation.draw_check_points(count, self.model.dimension)
            with Pool(1, self.devices[:1]) as pool:  # the compiler releases the GIL
                expected = pool.submit(kernel_validation.ExpectedValues, pipeline, points)
                values = pipeline(points, compiled)
                return expected.result().admits(values)

        return self.validate_kernel((kind, compiled), check_kernel)

    def should_compile_g(self, samples: int) -> bool:
        """Record `samples` more samples, and return whether g is compiled alone for them."""
        should_compile = self.pipelines.chain("values")[1].will_compile(samples)
        return should_compile and self._validate_pipeline("values", self.pipelines.evaluate, (False, True))

    def estimate_float32_error(self) -> float:
        """Return the error of float32 relative to the spread of g, at fixed points that include the tails."""
        points = 1.5 * np.random.default_rng(0).standard_normal((256, self.model.dimension))
        double, single = (self.pipelines.evaluate(points.astype(dtype)) for dtype in ("float64", "float32"))
        usable = np.isfinite(double)
        if not usable.any():
            return 0.0
        with np.errstate(invalid="ignore"):
            errors = np.nan_to_num(abs(single - double)[usable], nan=np.inf, posinf=np.inf)
        spread = np.ptp(np.quantile(double[usable], [0.25, 0.75])) or abs(double[usable]).max()
        return float(np.quantile(errors, 0.95, method="lower") / (spread or 1))

    # Samples.

    def create_samples(self, seed: int, dtype: str = "float64") -> SeededSamples:
        has_accelerator = placement.has_host_and_accelerator() or not platform.on_cpu()
        return (DeviceSamples if has_accelerator else SeededSamples)(self, seed, dtype)

    def evaluate_samples(self, keys: np.ndarray, indices: np.ndarray, dtype: str) -> np.ndarray:
        """Return g for the samples `indices` of `keys`, by the interpreter. No call is counted."""
        return self._map_chunks(
            lambda rows: self.pipelines.evaluate(draw_reference_normals(keys, rows)), indices, self.host_block
        )

    @placement.host_by_default()
    def draw_normals(self, keys: np.ndarray, start: int, stop: int) -> np.ndarray:
        """What `threefry.draw_normals` gives in a kernel, for a sampler's steps on the host."""
        if self.validate_generator():
            return seeded.draw_range_on_host(keys, start, stop, ["u"])[0].astype(float)
        return draw_reference_normals(keys, np.arange(start, stop)).T

    def evaluate_uncached(self, points: np.ndarray) -> np.ndarray:
        """`evaluate` for points that will not be repeated."""
        return self.evaluate(points)

    def will_fuse(self, samples: int) -> bool:
        """Record a sampler's `samples`, and return whether its loop is compiled. Once true, it stays true."""
        self._lost_seconds += samples * self.model.dimension * (routes.SETTINGS.draw + routes.SETTINGS.method_step)
        return self.is_fused and self._lost_seconds >= routes.estimate_compile_budget(self.model.cost, _SAMPLER_KERNELS)

    def run_steps(self, stepper: Stepper, fixed: Any, state: Any, steps: int = 1, on_host: bool = True) -> Any:
        """Return the state after `steps` steps of `stepper` in one compiled loop, or None if validation fails."""
        shapes = tuple(map(np.shape, jax.tree.leaves((fixed, state))))

        def run_kernel() -> tuple[Any, ...]:
            end, calls, check_points = _run_fused_steps(
                self.model, fixed, state, stepper=stepper, steps=steps, block=self.block
            )
            return end, int(calls), check_points

        state, calls, check_points = self.run_within_memory(run_kernel)
        if not self.is_checked(kernel := (stepper, steps, self.block, shapes)):
            u, g = map(np.asarray, check_points)
            if not np.isnan(u[0]).all():
                self.validate_kernel(kernel, lambda: self.matches_reference(u.T, g))
        if not self.is_fused:
            return None
        self.add_calls(calls)
        return jax.tree.map(np.asarray, state) if on_host else state

    def map_batches(self, task: Callable[[int, int], T], start: int, stop: int, batch: int) -> list[T]:
        """`task(first, last)` for each batch of a range, in order; on all threads and devices once loops are fused."""
        threads = self.threads if self.will_fuse(0) else 1
        with Workers(task, threads, batch, longest=batch, devices=self.devices[:threads]) as workers:
            return [result for _, result in workers.run(start, [stop])]


@functools.cache
def _is_generator_valid(on_cpu: bool) -> bool:
    """`on_cpu` only enters the cache's key."""
    keys = derive_row_keys(0, 2)
    (compiled,) = seeded.draw_range_on_host(keys, 0, 512, ["u"])
    return np.allclose(compiled.T, draw_reference_normals(keys, np.arange(512)), rtol=1e-5, atol=1e-6)


def evaluate_in_trace(model: Model, points: jax.Array, block: int) -> jax.Array:
    """g at each column of `points`, for a loop that is compiled whole. The loop's owner counts the calls."""
    evaluate, count = functools.partial(map_samples, type(model).g, model), points.shape[1]
    if count <= 2 * block:
        return lax.optimization_barrier(evaluate(points))
    blocks = jnp.pad(points, ((0, 0), (0, -count % block))).reshape(len(points), -1, block)
    return lax.map(evaluate, jnp.moveaxis(blocks, 1, 0)).ravel()[:count]


@platform.kernel("stepper", "steps", "block", waits=False)
def _run_fused_steps(model: Model, fixed: Any, state: Any, stepper: Stepper, steps: int, block: int) -> tuple[Any, ...]:
    """Return the state, the call count, and the first points of the last step with their g."""

    def run_step(step: Any, carry: tuple[Any, ...]) -> tuple[Any, ...]:
        points, state = stepper.ask(fixed, carry[0], step)
        points = lax.optimization_barrier(points)
        is_requested = ~jnp.isnan(points[0])
        g = evaluate_in_trace(model, jnp.where(is_requested, points, 0), block)
        check_points = points[:, :_CHECK_POINT_COUNT], g[:_CHECK_POINT_COUNT]
        return stepper.tell(fixed, state, step, points, g), carry[1] + is_requested.sum(), check_points

    carry = (
        state,
        jnp.zeros((), int),
        (jnp.zeros((model.dimension, _CHECK_POINT_COUNT)), jnp.zeros(_CHECK_POINT_COUNT)),
    )
    return run_step(0, carry) if steps == 1 else lax.fori_loop(0, steps, run_step, carry)
