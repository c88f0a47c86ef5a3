"""Limit states on large arrays, beside plain JAX and a NumPy loop: python bench/array_models.py [FILE]

FILE is a Python file whose `MODELS` replace those here. Times are processor time on one core. Only jaxrel's include
drawing the samples. Plain JAX runs at the best of three batch sizes of `lax.map`.
"""

import functools
import runpy
import sys
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from common import Targets, median_seconds, pin_to_one_core, print_machine, print_table

import jaxrel as rel

SAMPLE_COUNT, BATCH_SIZES = 128, (None, 8, 64)
Model = tuple[Callable[..., Any], dict[str, Any]]  # g in the namespace `xp`, and its variables


def build_moving_load(xp: Any) -> Model:
    """The envelope of a girder's moment: 61 sections, 200 positions of a vehicle with 4 axles."""
    span = 30.0
    sections, positions = np.linspace(0, span, 61)[:, None], np.linspace(0, span + 12, 200)
    capacity_shape = 0.5 + 0.5 * np.sin(np.pi * sections[:, 0] / span)

    def g(axles: Any, spacing: Any, dead: Any, capacity: Any) -> Any:
        moments = dead * sections * (span - sections) / 2
        for index in range(4):
            x = xp.clip(positions - index * spacing, 0, span)
            moments = moments + axles[index] * xp.minimum(x * (span - sections), sections * (span - x)) / span
        return (capacity * capacity_shape - moments.max(axis=1)).min()

    return g, {
        "axles": rel.Gumbel(mean=np.full(4, 110.0), cov=0.2),
        "spacing": rel.Uniform(low=1.5, high=4),
        "dead": rel.Normal(mean=30, cov=0.08),
        "capacity": rel.LogNormal(mean=8500, cov=0.1),
    }


def build_chloride_ingress(xp: Any) -> Model:
    """Diffusion into the corner of a column: 20 explicit steps on a grid of 48 by 48."""
    is_exposed = np.minimum.outer(np.arange(48), np.arange(48)) == 0

    def g(diffusivity: Any, ageing: Any, surface: Any, threshold: Any) -> Any:
        content = is_exposed * surface
        for step in range(1, 21):
            around = content[2:, 1:-1] + content[:-2, 1:-1] + content[1:-1, 2:] + content[1:-1, :-2]
            content = content + diffusivity * step**-ageing * xp.pad(around - 4 * content[1:-1, 1:-1], 1)
        return threshold - content[4:, 4:].max()

    return g, {
        "diffusivity": rel.Uniform(low=0.1, high=0.25),
        "ageing": rel.Uniform(low=0.1, high=0.4),
        "surface": rel.LogNormal(mean=3, cov=0.3),
        "threshold": rel.LogNormal(mean=0.9, cov=0.2),
    }


def build_wave_load(xp: Any) -> Model:
    """The peak of Morison's drag on a pile: 48 waves with random phases, 24 depths and 256 times."""
    frequencies, depths, times = np.linspace(0.4, 1.6, 48), np.linspace(0, 30, 24)[:, None], np.arange(256) / 2
    transfer = 0.1 * frequencies**-1.5 * np.exp(-(frequencies**2) / 9.81 * depths)

    def g(phases: Any, height: Any, current: Any, resistance: Any) -> Any:
        velocity = height * transfer @ xp.cos(frequencies[:, None] * times + phases[:, None]) + current
        return resistance - ((30 - depths) * velocity * abs(velocity)).sum(axis=0).max()

    return g, {
        "phases": rel.Uniform(low=np.zeros(48), high=2 * np.pi),
        "height": rel.Gumbel(mean=1, cov=0.15),
        "current": rel.Normal(mean=0.4, std=0.1),
        "resistance": rel.LogNormal(mean=4000, cov=0.15),
    }


MODELS = {"moving load": build_moving_load, "chloride ingress": build_chloride_ingress, "wave load": build_wave_load}


def measure_model(name: str, build_model: Callable[[Any], Model], targets: Targets) -> list[str]:
    (g, variables), (numpy_g, _) = build_model(jnp), build_model(np)
    problem = rel.Problem(g, variables)
    samples = problem.to_physical(np.random.default_rng(0).standard_normal((SAMPLE_COUNT, problem.dimension)))
    own_count = 3 * 10**9 // problem.model.cost.operations  # enough to hide the fixed time of a call
    rows = [{key: column[index] for key, column in samples.items()} for index in range(SAMPLE_COUNT)]

    @functools.partial(jax.jit, static_argnums=1)
    def map_samples(samples: dict[str, Any], batch_size: int | None) -> jax.Array:
        return jax.lax.map(lambda sample: g(**sample), samples, batch_size=batch_size)

    def run_plain_jax(batch_size: int | None) -> np.ndarray:
        with jax.enable_x64(True):
            return np.asarray(map_samples(samples, batch_size))

    routes: dict[str, Callable[[], Any]] = {
        "jaxrel": lambda: rel.monte_carlo(problem, own_count),
        "NumPy": lambda: [numpy_g(**row) for row in rows],
        **{str(size): functools.partial(run_plain_jax, size) for size in BATCH_SIZES},
    }
    answers = {route: work() for route, work in routes.items()}
    np.testing.assert_allclose(answers["None"], answers["NumPy"], rtol=1e-7, atol=1e-9)
    times = median_seconds(routes, 3, time.process_time)
    own, plain = times["jaxrel"] * SAMPLE_COUNT / own_count, min(times[str(size)] for size in BATCH_SIZES)
    targets.at_least(f"{name}: times faster than plain JAX", plain / own, 1)
    targets.at_least(f"{name}: times faster than the NumPy loop", times["NumPy"] / own, 2)
    return [name, *(f"{1e6 * each / SAMPLE_COUNT:,.0f}" for each in (times["NumPy"], plain, own))]


def main() -> int:
    pin_to_one_core()
    print_machine()
    targets, models = Targets(), runpy.run_path(sys.argv[1])["MODELS"] if sys.argv[1:] else MODELS
    rows = [measure_model(name, build_model, targets) for name, build_model in models.items()]
    print_table(["µs a sample", "NumPy loop", "plain JAX", "jaxrel"], rows)
    return targets.missed


if __name__ == "__main__":
    raise SystemExit(main())
