"""Random fields beside OpenTURNS, and on ever finer grids: python bench/fields.py [diffusion] [scaling]"""

import functools
import os
import statistics
import time
from collections.abc import Callable
from typing import Any

import numpy as np
from common import Targets, in_new_process, median_seconds, print_table, run_parts, seconds

import jaxrel as rel

COV, CELLS = 0.02, 512
BLOCKS = {"importance": 1000, "line": 10}  # OpenTURNS' samples between checks of the c.o.v.
SAMPLES = 2048  # for each time of the scaling table


def peer_event() -> Any:
    """The untruncated field from OpenTURNS' own covariance model, with g as NumPy on whole blocks of samples."""
    import openturns as ot

    x, log_std = (np.arange(CELLS) + 0.5) / CELLS, np.log1p(0.01) ** 0.5
    factor = np.array(ot.AbsoluteExponential([0.01], [log_std]).discretizeAndFactorize(ot.Sample(x[:, None])))

    def resistivity(u: Any) -> np.ndarray:
        return np.exp(log_std**2 / 2 - np.asarray(u) @ factor.T)

    def gradient(u: Any) -> np.ndarray:
        return ((resistivity(u) * (1 - x) / CELLS) @ factor)[:, None]

    g = ot.PythonFunction(
        CELLS, 1, func_sample=lambda u: 0.535 - resistivity(u) @ (1 - x)[:, None] / CELLS, gradient=gradient
    )
    return ot.ThresholdEvent(ot.CompositeRandomVector(g, ot.RandomVector(ot.Normal(CELLS))), ot.LessOrEqual(), 0.0)


def peer(sampler: str) -> float:
    """FORM, and then sampling from its design point. Subset sampling would take hundreds of times as long."""
    import openturns as ot
    from openturns import experimental

    event, solver = peer_event(), ot.AbdoRackwitz()
    solver.setStartingPoint([0.0] * CELLS)
    form = ot.FORM(solver, event)
    form.run()
    if sampler == "importance":
        algorithm = ot.PostAnalyticalImportanceSampling(form.getResult())
    else:
        direction = form.getResult().getStandardSpaceDesignPoint()
        algorithm = getattr(ot, "LineSampling", None) or experimental.LineSampling
        algorithm = algorithm(event, direction, ot.RiskyAndFast())
        algorithm.setSearchOppositeDirection(False)
        algorithm.setAdaptiveImportantDirection(False)
    algorithm.setBlockSize(BLOCKS[sampler])
    algorithm.setMaximumOuterSampling(10**4)
    algorithm.setMaximumCoefficientOfVariation(COV)
    algorithm.run()
    return algorithm.getResult().getProbabilityEstimate()


def diffusion(targets: Targets) -> None:
    import openturns as ot

    ot.Log.Show(ot.Log.NONE)
    ot.TBB.SetThreadsNumber(os.cpu_count())
    peers = median_seconds({name: functools.partial(peer, name) for name in BLOCKS}, 3)
    rows = [(f"OpenTURNS, {name} sampling", f"{t:.2f}", f"{t:.2f}", f"{peer(name):.3e}") for name, t in peers.items()]
    first, problem = {}, rel.examples.load("diffusion")
    for method in ("analyze", "importance_sampling", "line_sampling"):
        statement = f"rel.{method}(rel.examples.load('diffusion'), target_cov={COV})"
        first[method] = statistics.median(in_new_process(statement)[0] for _ in range(3))
        run = functools.partial(getattr(rel, method), problem, target_cov=COV)
        pf = run().pf
        rows.append((f"`{method}`", f"{first[method]:.2f}", f"{seconds(run):.2f}", f"{pf:.3e}"))
    print_table(["Diffusion to a c.o.v. of 2 %", "First run, s", "Later runs, s", "pf"], rows)
    for method in ("analyze", "line_sampling"):
        ratio = min(peers.values()) / first[method]
        targets.at_least(f"first {method}, times sooner than OpenTURNS' best", ratio, 10)


def on_grid(dimensions: int, kernel: str, points: int) -> rel.Field:
    axes = (np.linspace(0, 1, round(points ** (1 / dimensions))),) * dimensions
    return rel.Field(rel.LogNormal(mean=1, cov=0.2), axes, length=0.1, kernel=kernel)


KINDS: dict[str, Callable[[int], object]] = {
    "Line, exponential": functools.partial(on_grid, 1, "exponential"),
    "Line, Matérn 3/2": functools.partial(on_grid, 1, "matern32"),
    "Plane, exponential": functools.partial(on_grid, 2, "exponential"),
    "Volume, Gaussian": functools.partial(on_grid, 3, "gaussian"),
    "Process": lambda points: rel.Process(1e-3, 0.01 * np.arange(points), cutoff=80),
}


def scaling(targets: Targets) -> None:
    """The whole wait: building the field and the problem, FORM, and a fixed number of samples."""

    def wait(build: Callable[[int], object], points: int) -> float:
        began = time.perf_counter()
        problem = rel.Problem(lambda a: 1.2 - (a + 0.01 * a**2).mean(), {"a": build(points)})
        rel.form(problem, starts=1)
        rel.monte_carlo(problem, SAMPLES)
        return time.perf_counter() - began

    wait(KINDS["Process"], 100)  # compiles the generator
    times = {name: [wait(build, points) for points in (200, 2000, 20_000)] for name, build in KINDS.items()}
    rows = ((name, *(f"{each:.2f}" for each in own)) for name, own in times.items())
    print_table([f"Seconds to build, run FORM and draw {SAMPLES:,} samples", "200 points", "2,000", "20,000"], rows)
    targets.at_most("time for ten times the points, at worst", max(own[2] / own[1] for own in times.values()), 15)


if __name__ == "__main__":
    run_parts(diffusion, scaling)
