"""Monte Carlo through tanh networks beside plain JAX: python bench/networks.py [SHAPE ...], such as 6-32-32-1

Times are processor time on one core, and include drawing lognormal inputs. The weights are random, which makes no
difference to the time. Plain JAX runs in float32, at the better of two block sizes.
"""

import functools
import itertools
import sys
import time

import jax
import jax.numpy as jnp
import numpy as np
from common import Targets, median_seconds, pin_to_one_core, print_machine, print_table
from scipy.stats import binomtest

import jaxrel as rel

SHAPES = ("6-12-1", "6-32-32-1", "40-128-128-1")
PLAIN_BLOCKS = (2**9, 2**13)
MATRIX = np.ones((1024, 1024), np.float32)
INPUT = rel.LogNormal(mean=1, cov=0.2)


def apply_network(layers: list, x: jax.Array) -> jax.Array:
    z = (x - 1) * 5
    for weights, biases in layers[:-1]:
        z = jnp.tanh(z @ weights + biases)
    return (z @ layers[-1][0] + layers[-1][1])[..., 0]


@functools.partial(jax.jit, static_argnames="block")
def count_in_plain_jax(layers: list, sample_count: int, block: int) -> jax.Array:
    def add_block(index: jax.Array, count: jax.Array) -> jax.Array:
        u = jax.random.normal(jax.random.fold_in(jax.random.key(0), index), (block, len(layers[0][0])))
        return count + jnp.sum(apply_network(layers, jnp.exp(INPUT.log_mean + INPUT.log_std * u)) <= 0)

    return jax.lax.fori_loop(0, sample_count // block, add_block, 0)


def measure_network(shape: str, targets: Targets) -> list[str]:
    sizes, rng = list(map(int, shape.split("-"))), np.random.default_rng(0)
    layers = [
        (rng.normal(size=pair) / pair[0] ** 0.5, 0.1 * rng.normal(size=pair[1])) for pair in itertools.pairwise(sizes)
    ]
    flops = 2 * sum(weights.size for weights, _ in layers)
    sample_count = PLAIN_BLOCKS[-1] * max(round(5e4 / (flops + 500 * sizes[0])), 2)
    own_count = 32 * sample_count  # enough to hide the fixed time of a call
    problem = rel.Problem(
        lambda **x: apply_network(layers, jnp.stack(list(x.values()))), {f"x{i}": INPUT for i in range(sizes[0])}
    )
    single = jax.tree.map(jnp.float32, layers)

    def run_jaxrel(dtype: str) -> float:
        return rel.monte_carlo(problem, own_count, dtype=dtype).pf

    def run_plain_jax(block: int) -> int:
        return int(count_in_plain_jax(single, sample_count, block))

    routes = {dtype: functools.partial(run_jaxrel, dtype) for dtype in ("float32", "float64")}
    routes |= {str(block): functools.partial(run_plain_jax, block) for block in PLAIN_BLOCKS}
    answers = {name: work() for name, work in routes.items()}
    if binomtest(answers[str(PLAIN_BLOCKS[0])], sample_count, answers["float64"]).pvalue < 1e-5:
        raise SystemExit(f"The routes disagree on {shape}: {answers}")
    times = median_seconds(routes | {"matrix": lambda: MATRIX @ MATRIX}, 3, time.process_time)
    float32, float64 = (times[dtype] / own_count for dtype in ("float32", "float64"))
    plain = min(times[str(block)] for block in PLAIN_BLOCKS) / sample_count
    share = flops / float32 / (2 * len(MATRIX) ** 3 / times["matrix"])
    targets.at_least(
        f"{shape}: the larger of speed-up / 2.5 and share / 70 %", max(plain / float32 / 2.5, share / 0.7), 1
    )
    targets.at_least(f"{shape}: float64 time over float32 time", float64 / float32, 1)
    return [
        shape,
        *(f"{1e9 * each:.0f}" for each in (plain, float32, float64)),
        f"{plain / float32:.1f}",
        f"{share:.0%}",
    ]


def main() -> int:
    pin_to_one_core()
    print_machine()
    targets = Targets()
    rows = [measure_network(shape, targets) for shape in sys.argv[1:] or SHAPES]
    header = [
        "ns a sample",
        "plain JAX",
        "jaxrel float32",
        "jaxrel float64",
        "speed-up",
        "share of NumPy's matrix rate",
    ]
    print_table(header, rows)
    return targets.missed


if __name__ == "__main__":
    raise SystemExit(main())
