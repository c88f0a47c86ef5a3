"""Memory, dimension, first-call time and the generator's tail: python bench/scaling.py"""

import functools

import jax.numpy as jnp
import numpy as np
from common import Targets, in_new_process, median_seconds, print_machine, print_table, seconds
from scipy import stats

import jaxrel as rel


def sampling_times(variable: object, samples: int) -> tuple[float, float]:
    """Seconds to compile, and nanoseconds per sample."""
    problem = rel.Problem(lambda x: jnp.sum(x), {"x": variable})
    run = functools.partial(rel.monte_carlo, problem, samples)
    first, later = seconds(run), median_seconds({"": run})[""]
    return first - later, later / samples * 1e9


def main() -> int:
    print_machine()
    targets = Targets()
    # First, while this process is small: a child's peak memory starts from its parent's.
    small, large = (in_new_process(f"rel.monte_carlo(rel.examples.load('rp8'), {n})")[1] for n in (1e7, 1e9))
    targets.at_most("peak memory at 1e9 samples, MB", large, 1000)
    targets.at_most("peak memory, 1e9 over 1e7 samples", large / small, 1.1)
    for call in ("monte_carlo({}, 1e6)", "form({})", "analyze({})"):
        statement = "rel." + call.format("rel.examples.load('cantilever')")
        targets.at_most(
            f"first {call.split('(')[0]} of cantilever, s",
            np.median([in_new_process(statement)[0] for _ in range(3)]),
            3,
        )

    sampling_times(rel.Normal(mean=0, std=1), 10)  # starts the backend
    (compile_100, run_100), (compile_1000, run_1000) = (
        sampling_times(rel.Normal(mean=np.zeros(size), std=1), 2 * 10**8 // size) for size in (100, 1000)
    )
    sizes = [(100, f"{run_100:.0f}", f"{compile_100:.2f}"), (1000, f"{run_1000:.0f}", f"{compile_1000:.2f}")]
    print_table(["variables", "ns per sample", "compile, s"], sizes)
    targets.at_most("time per sample, 1,000 over 100 variables", run_1000 / run_100, 13)
    targets.at_most("compile time, 1,000 over 100 variables", compile_1000 / compile_100, 1.5)

    tail = rel.monte_carlo(rel.Problem(lambda x: 5.5 - x, {"x": rel.Normal(mean=0, std=1)}), 2e9)
    targets.at_most("failures beyond 5.5 sigma in 2e9 samples, off the expected 38", abs(tail.pf * 2e9 - 38), 18)

    ones = np.ones(6)
    families = {
        **{
            name: getattr(rel, name)(mean=ones, cov=0.2)
            for name in ("Normal", "LogNormal", "Gumbel", "Weibull", "Gamma")
        },
        "Beta": rel.Beta(a=3, b=3, high=ones),
        "from_scipy(t)": rel.from_scipy(stats.t(5, loc=ones)),
        "Truncated(Normal)": rel.Truncated(rel.Normal(mean=ones, std=1), low=0),
    }
    rows = [(name, f"{sampling_times(each, 10**7)[1] / 6:.1f}") for name, each in families.items()]
    print_table(["distribution", "ns per variate"], rows)
    return targets.missed


if __name__ == "__main__":
    raise SystemExit(main())
