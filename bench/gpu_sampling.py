"""Monte Carlo on a GPU, beside plain JAX and eager PyTorch on the same card and at the same precision.

    python bench/gpu_sampling.py            # on a machine with a GPU and PyTorch
    python bench/gpu_sampling.py --check    # tiny sizes on any machine: the figures mean nothing

jaxrel's time is a whole call of `monte_carlo`. Each peer is timed at several batch sizes, and its best is reported.
The peers' networks take standard normal inputs, while jaxrel's also map them to the six lognormals of `rp8`.
"""

import functools
import importlib.util
import itertools
import sys
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from common import Targets, median_seconds, print_machine, print_table

import jaxrel as rel
from jaxrel.engine import kernel_validation

IS_CHECK = "--check" in sys.argv
PEER_BATCH_COUNT = 16
COMPARED_SAMPLES = 10**3 if IS_CHECK else 10**7

# The lognormals of `rp8`, and their factors in g.
MEANS, DEVIATIONS = np.array([120, 120, 120, 120, 50, 40.0]), np.array([12, 12, 12, 12, 10, 8.0])
SIGMAS = np.sqrt(np.log1p((DEVIATIONS / MEANS) ** 2))
MUS, FACTORS = np.log(MEANS) - SIGMAS**2 / 2, np.array([1, 2, 2, 1, -5, -5.0])


class Case(NamedTuple):
    hidden: tuple[int, ...]  # empty for the formula itself
    dtype: str
    sample_count: float
    peer_batch_sizes: tuple[int, ...]
    over_jax: float  # the targets
    over_torch: float | None

    @property
    def label(self) -> str:
        name = "Network " + "-".join(map(str, (6, *self.hidden, 1))) if self.hidden else "`rp8`"
        return f"{name}, {self.dtype}"


CASES = [
    Case((), "float32", 5e10, (2**24, 2**26), 1.5, None),
    Case((), "float64", 3e10, (2**24, 2**26), 3.5, None),
    Case((12,), "float32", 2e10, (2**22, 2**24), 1, 2),
    Case((64, 64), "float32", 2e9, (2**20, 2**22), 1, 1.5),
]


class Run(NamedTuple):
    call: Callable[[], object]
    sample_count: float


def draw_layers(case: Case) -> list[tuple[np.ndarray, np.ndarray]]:
    rng, pairs = np.random.default_rng(0), itertools.pairwise((6, *case.hidden, 1))
    return [((rng.normal(size=(n, m)) / n**0.5).astype(case.dtype), rng.normal(size=m).astype(case.dtype))
            for n, m in pairs]  # fmt: skip


def prepare_jaxrel(case: Case) -> tuple[Run, rel.Problem]:
    problem = rel.examples.load("rp8")
    if case.hidden:
        options: dict[str, Any] = {"samples": 200, "design": "sobol", "trend": False, "gradients": False}
        problem = rel.fit_surrogate(problem, hidden=case.hidden, **options).problem
    sample_count = COMPARED_SAMPLES if IS_CHECK else case.sample_count
    run = Run(functools.partial(rel.monte_carlo, problem, sample_count, dtype=case.dtype), sample_count)
    run.call()
    return run, problem


def prepare_jax(case: Case, batch_size: int) -> Run:
    @jax.jit
    def count_failures(key: jax.Array, index: int, layers: Any) -> jax.Array:
        key = jax.random.fold_in(key, index)
        if not case.hidden:
            mus, sigmas = (each.astype(case.dtype)[:, None] for each in (MUS, SIGMAS))
            x = jnp.exp(mus + sigmas * jax.random.normal(key, (6, batch_size), case.dtype))
            return jnp.sum(x[0] + 2 * x[1] + 2 * x[2] + x[3] - 5 * x[4] - 5 * x[5] <= 0)
        z = jax.random.normal(key, (batch_size, 6), case.dtype)
        for weights, biases in layers[:-1]:
            z = jnp.tanh(jnp.matmul(z, weights, precision="highest") + biases)
        return jnp.sum(jnp.matmul(z, layers[-1][0], precision="highest") + layers[-1][1] <= 0)

    with jax.enable_x64(case.dtype == "float64"):
        key, layers = jax.random.key(0), jax.device_put(draw_layers(case))

    def run() -> object:
        with jax.enable_x64(case.dtype == "float64"):
            return jax.block_until_ready([count_failures(key, index, layers) for index in range(PEER_BATCH_COUNT)])

    run()
    return Run(run, batch_size * PEER_BATCH_COUNT)


def prepare_torch(case: Case, batch_size: int) -> Run:
    import torch  # whose float32 products keep their full precision by default

    options: dict[str, Any] = {"device": "cpu" if IS_CHECK else "cuda", "dtype": getattr(torch, case.dtype)}
    mus, sigmas, factors = (torch.tensor(each, **options) for each in (MUS, SIGMAS, FACTORS))
    layers = [[torch.tensor(each, **options) for each in layer] for layer in draw_layers(case)]

    def count_failures() -> Any:
        z = torch.randn(batch_size, 6, **options)
        if not case.hidden:
            return (torch.exp(torch.addcmul(mus, sigmas, z)) @ factors <= 0).sum()
        for weights, biases in layers[:-1]:
            z = torch.addmm(biases, z, weights).tanh_()
        return (torch.addmm(layers[-1][1], z, layers[-1][0]) <= 0).sum()

    def run() -> int:
        return int(sum(count_failures() for _ in range(PEER_BATCH_COUNT)))

    run()
    return Run(run, batch_size * PEER_BATCH_COUNT)


def measure_best_rate(runs: list[Run]) -> float:
    """Samples a second; NaN for a peer that is not installed."""
    return max((run.sample_count / median_seconds({"": run.call}, 3)[""] for run in runs), default=np.nan)


def count_failures_on(device: Any, problem: rel.Problem, dtype: str) -> int:
    with jax.default_device(device):
        estimate = rel.monte_carlo(problem, COMPARED_SAMPLES, dtype=dtype)
    assert kernel_validation.FAULT not in estimate.warnings
    return round(estimate.pf * COMPARED_SAMPLES)


def get_batch_sizes(case: Case) -> tuple[int, ...]:
    return (64,) if IS_CHECK else case.peer_batch_sizes


def main() -> int:
    print_machine()
    if jax.default_backend() == "cpu" and not IS_CHECK:
        raise SystemExit("JAX finds no GPU. Pass --check to run this script at a tiny size.")
    has_torch, targets, rows = importlib.util.find_spec("torch") is not None, Targets(), []
    with ThreadPoolExecutor(1 if IS_CHECK else 6) as pool:  # all compile before any is timed
        own = [pool.submit(prepare_jaxrel, case) for case in CASES]
        plain = [[pool.submit(prepare_jax, case, size) for size in get_batch_sizes(case)] for case in CASES]
    for case, prepared, plain_runs in zip(CASES, own, plain, strict=True):
        run, problem = prepared.result()
        rate, jax_rate = measure_best_rate([run]), measure_best_rate([each.result() for each in plain_runs])
        torch_rate = measure_best_rate([prepare_torch(case, size) for size in get_batch_sizes(case) if has_torch])
        counted, expected = (count_failures_on(device, problem, case.dtype) for device in (jax.devices()[0], "cpu"))
        over_torch = f"{rate / torch_rate:.2f}" + (f" ({case.over_torch:g})" if case.over_torch else "")
        rates = (f"{each:.3g}" for each in (rate, jax_rate, torch_rate))
        rows.append([case.label, *rates, f"{rate / jax_rate:.2f} ({case.over_jax:g})", over_torch, counted, expected])
        # A sample within rounding error of g = 0 may fall on either side. This is what a checkpoint allows.
        tolerance = 2 + expected * (1e-4 if case.dtype == "float64" else 1e-2)
        targets.at_most(f"{case.label}: difference from the CPU's failure count", abs(counted - expected), tolerance)
        if not IS_CHECK:
            targets.at_least(f"{case.label}: over plain JAX", rate / jax_rate, case.over_jax)
            if case.over_torch:
                targets.at_least(f"{case.label}: over PyTorch", rate / torch_rate, case.over_torch)
    print()
    header = ["Samples a second", "jaxrel", "Plain JAX", "PyTorch", "Over JAX (target)", "Over PyTorch (target)"]
    print_table([*header, f"Failures in {COMPARED_SAMPLES:.0e}", "On the CPU"], rows)
    return targets.missed


if __name__ == "__main__":
    raise SystemExit(main())
