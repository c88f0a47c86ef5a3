"""Processor time and peak memory of public functions, on a usual input and on one ten times that size.

    python bench/slow_spots.py [NAME ...] [--scales 1 10] [--timeout 30] [--profile]

A NAME selects the cases that contain it. Each runs in a process of its own, so the time includes compilation. It
excludes imports, except on the command line. `--timeout` is in seconds of processor time.
"""

import argparse
import contextlib
import cProfile
import multiprocessing
import os
import pstats
import resource
import subprocess
import sys
import tempfile
import time
import warnings
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from common import print_machine, print_table
from scipy import stats

import jaxrel as rel
from jaxrel.structures import Frame, GroundMotion, ShearBuilding, Truss, WinklerBeam, read_record

PRELOADED = ["__main__", "jaxrel.plot.default_plots", "jaxrel.analysis.analyze", "pandas", "matplotlib.figure"]
MODEL = """import jaxrel as rel
loads = {{f"S{{i}}": rel.Gumbel(mean=100 / {0}, cov=0.2 + i / {0} / 10) for i in range({0})}}
variables = {{"R": rel.LogNormal(mean=190, cov=0.15), **loads}}
problem = rel.Problem(lambda R, a, **S: a * R - sum(S.values()), variables, parameters={{"a": 1.0}})
"""


def build_member(load_count: int) -> rel.Problem:
    """A resistance against a sum of loads, each of which is a variable with a name of its own."""
    exec(MODEL.format(load_count), namespace := {})
    return namespace["problem"]


def build_wall(point_count: int) -> rel.Problem:
    field = rel.Field(rel.LogNormal(mean=12, cov=0.1), np.linspace(0, 10, point_count), length=3.0)
    return rel.Problem(lambda t, S: t.mean() - S, {"t": field, "S": rel.Normal(mean=7, std=0.9)})


def build_frame(storey_count: int) -> Frame:
    loads = {"wind": {(0, level + 1): {"fx": 1} for level in range(storey_count)}, "floors": {"beams": {"wy": -1}}}
    return Frame.regular(bays=[6, 6, 6], storeys=[3.5] * storey_count, loads=loads)


def build_truss(panel_count: int) -> Truss:
    nodes = {(i, j): (i, j) for i in range(panel_count + 1) for j in (0, 1)}
    pairs = [((i, j), (i + 1, k)) for i in range(panel_count) for j, k in ((0, 0), (1, 1), (0, 1))]
    pairs += [((i, 0), (i, 1)) for i in range(panel_count + 1)]
    members = {f"bar{index}": (*pair, "bars") for index, pair in enumerate(pairs)}
    return Truss(
        nodes, members, {(0, 0): "pinned", (panel_count, 0): "pinned"}, loads={"P": {(panel_count // 2, 1): {"fy": -1}}}
    )


def build_motion(count: int) -> GroundMotion:
    return GroundMotion(
        np.convolve(np.random.default_rng(0).standard_normal(count), np.hanning(9) / 20, "same"), 0.01, unit="g"
    )


def draw_data(count: int) -> np.ndarray:
    return np.random.default_rng(0).gumbel(100, 10, count)


def write_file(name: str, lines: list[str]) -> str:
    Path(name).write_text("\n".join(lines))
    return name


def run_command(load_count: int, command: str, *arguments: str) -> None:
    model = write_file("model.py", [MODEL.format(load_count)])
    process = subprocess.run([sys.executable, "-m", "jaxrel", command, model, *arguments], capture_output=True)
    if process.returncode < 0:  # it inherits the timeout, and the system has ended it
        raise SystemExit
    process.check_returncode()


def correlate_all(problem: rel.Problem) -> partial:
    return partial(problem.replace, correlation=0.3 + 0.7 * np.eye(problem.dimension))


def observe_wall(point_count: int, reading_count: int) -> rel.Problem:
    step = point_count // reading_count
    return build_wall(point_count).given(
        rel.Measured(lambda t: t[::step], value=11 + np.sin(np.arange(reading_count)) / 9, std=0.5)
    )


def build_chain(count: int) -> rel.Problem:
    links = {
        f"x{i + 1}": rel.Conditional(eval(f"lambda x{i}: rel.Normal(mean=0.9 * x{i}, std=0.4)")) for i in range(count)
    }
    return rel.Problem(lambda **x: 2.5 - sum(x.values()) / count, {"x0": rel.Normal(mean=0, std=1), **links})


SECTIONS = {"E": 2.1e8, "A": 2e-2, "I": 2e-3}
FRAME_LOADS = {"wind": 10, "floors": 10}
SAMPLERS = (
    rel.importance_sampling,
    rel.cross_entropy,
    rel.line_sampling,
    rel.directional_sampling,
    rel.subset_simulation,
)
# Each case takes the scale k, prepares its input, and returns the call to time. Its name gives the size at k = 1.
CASES = {
    "Problem, 20 variables": lambda k: partial(build_member, 20 * k),
    "correlation, 20 variables": lambda k: correlate_all(build_member(20 * k)),
    "Copula, 10 variables": lambda k: partial(
        rel.form,
        build_member(10 * k).replace(copulas=[rel.Copula("clayton", [f"S{i}" for i in range(10 * k)], tau=0.3)]),
    ),
    "Conditional, a chain of 5": lambda k: lambda: rel.form(build_chain(5 * k)),
    "Field, 300 points": lambda k: lambda: rel.form(build_wall(300 * k)),
    "Process, 1,000 points": lambda k: (
        lambda: rel.Process(lambda w: 4 / (1 + w**2), np.arange(1000 * k) / 10, cutoff=10)
    ),
    "Gamma, an array of 100": lambda k: lambda: rel.Gamma(mean=1, cov=np.linspace(0.1, 0.5, 100 * k)).ppf(0.05),
    "Beta, an array of 100": lambda k: lambda: rel.Beta(a=np.linspace(1, 5, 100 * k), b=3).ppf(0.05),
    "from_scipy, an array of 10": lambda k: partial(rel.from_scipy, stats.t(np.linspace(3, 9, 10 * k))),
    "Mixture, 3 parts": lambda k: (
        lambda: rel.Mixture([rel.Gumbel(mean=i, std=1) for i in range(3 * k)], np.full(3 * k, 1 / (3 * k))).sample(1000)
    ),
    "Maximum of a predictive fit, 10 counts": lambda k: partial(
        rel.Maximum, rel.fit_distribution(draw_data(20), rel.Gumbel, predictive=True), np.arange(1, 10 * k + 1)
    ),
    "fit_distribution, 3,000 values": lambda k: partial(rel.fit_distribution, draw_data(3000 * k)),
    "fit_distribution, 3,000 censored": lambda k: partial(
        rel.fit_distribution, np.minimum(x := draw_data(3000 * k), 120), censored=x > 120
    ),
    "fit_distribution, 3,000 predictive": lambda k: partial(
        rel.fit_distribution, draw_data(3000 * k), rel.Gumbel, predictive=True
    ),
    "Problem.sample, 1e5 rows": lambda k: partial(build_member(5).sample, 10**5 * k),
    **{
        f"{method.__name__}, 10 variables": lambda k, method=method: partial(method, build_member(10 * k))
        for method in (rel.form, rel.sorm, rel.cornell, rel.analyze, rel.sensitivity, rel.sobol)
    },
    **{
        f"{method.__name__} to 3 %, 10 variables": lambda k, method=method: partial(
            method, build_member(10 * k), target_cov=0.03
        )
        for method in SAMPLERS
    },
    "monte_carlo, 1e5 samples of 10 variables": lambda k: partial(rel.monte_carlo, build_member(10 * k), 1e5),
    "failures, 1e4 rows": lambda k: partial(rel.analyze(build_member(5)).failures, 10**4 * k),
    "given, 10 readings": lambda k: partial(rel.analyze, observe_wall(200, 10 * k), target_cov=0.03),
    "sweep, 20 values": lambda k: partial(rel.sweep, build_member(5), "a", np.linspace(0.7, 1.3, 20 * k)),
    "sweep of a moment, 20 values": lambda k: partial(
        rel.sweep, build_member(5), "R.mean", np.linspace(150, 250, 20 * k)
    ),
    "solve_for, 5 variables": lambda k: partial(rel.solve_for, build_member(5 * k), "a", beta=3.8),
    "calibrate, 5 variables": lambda k: partial(
        rel.calibrate, build_member(5 * k), "a", beta=3.8, characteristic={"R": 150}
    ),
    "optimize, 2 limit states": lambda k: partial(
        rel.optimize,
        lambda a: a,
        [build_member(2 + i % 3) for i in range(2 * k)],
        {"a": (0.5, 3)},
        beta=3.0,
        target_cov=0.03,
    ),
    "report, 10 variables": lambda k: partial(rel.form(build_member(10 * k)).report, "report.html"),
    "report of a field, 300 points": lambda k: partial(rel.form(build_wall(300 * k)).report, "report.html"),
    "Frame.solve, 5 storeys": lambda k: (
        lambda: build_frame(5 * k).solve(**SECTIONS, loads=FRAME_LOADS).max_moment("beams")
    ),
    "Frame.buckling_load, 5 storeys": lambda k: partial(
        build_frame(5 * k).buckling_load, **SECTIONS, loads=FRAME_LOADS
    ),
    "Frame.collapse_load, 5 storeys": lambda k: partial(build_frame(5 * k).collapse_load, Mp=300, loads=FRAME_LOADS),
    "Modes.shake, 5 storeys": lambda k: (
        lambda: (
            build_frame(5 * k)
            .modes(**SECTIONS, masses={(0, i + 1): 20 for i in range(5 * k)})
            .shake(build_motion(3000), length_unit="m", damping=0.05)
            .peak_moment("columns")
        )
    ),
    "Truss.ultimate_load, 4 panels": lambda k: partial(
        build_truss(4 * k).ultimate_load, E=2e8, A=1e-3, fy=3.55e5, max_displacement=0.2
    ),
    "ShearBuilding.shake, 5 storeys": lambda k: (
        lambda: (
            ShearBuilding(5 * k, mass=20, stiffness=2e4, yield_force=200)
            .shake(build_motion(3000), length_unit="m", damping=0.05)
            .peak_drifts()
        )
    ),
    "WinklerBeam, 10 loads": lambda k: (
        lambda: WinklerBeam(15, np.linspace(1, 14, 10 * k)).solve(EI=242, k=54, loads=np.ones(10 * k)).max_moment()
    ),
    "compute_spectrum, 1e4 points": lambda k: partial(
        build_motion(10**4 * k).compute_spectrum, np.geomspace(0.02, 10, 100)
    ),
    "read_record, 2e4 points": lambda k: partial(
        read_record,
        write_file(
            "quake.csv",
            ["time (s),EW (g)", *(f"{i / 100},{a:.6f}" for i, a in enumerate(build_motion(20_000 * k).accelerations))],
        ),
    ),
    "read_table, 2e4 rows": lambda k: partial(
        rel.read_table,
        write_file("table.csv", ["a;b", *(f"{x:.3f};{x:.1f}".replace(".", ",") for x in draw_data(20_000 * k))]),
    ),
    "jaxrel run, 10 variables": lambda k: partial(run_command, 10 * k, "run", "--no-cache", "--json"),
    "jaxrel sweep, 20 values": lambda k: partial(
        run_command, 5, "sweep", "a", "--range", "0.7", "1.3", str(20 * k), "--no-cache"
    ),
    "jaxrel solve, 5 variables": lambda k: partial(run_command, 5 * k, "solve", "a", "--beta", "3.8", "--no-cache"),
}


def get_processor_time() -> float:
    return time.process_time() + sum(os.times()[2:4])  # with that of finished child processes


def measure_case(name: str, scale: int, options: argparse.Namespace, results: Any) -> None:
    """Runs in a child process, which the system ends at the timeout."""
    warnings.simplefilter("ignore")
    with tempfile.TemporaryDirectory() as directory, contextlib.chdir(directory):
        call, profile = CASES[name](scale), cProfile.Profile()
        start = get_processor_time()
        resource.setrlimit(resource.RLIMIT_CPU, (int(start + options.timeout),) * 2)
        with profile if options.profile else contextlib.nullcontext():
            call()
        seconds = get_processor_time() - start
    peak = max(resource.getrusage(each).ru_maxrss for each in (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN))
    results.put(f"{seconds:.2f} s, {peak / (2**20 if sys.platform == 'darwin' else 2**10):,.0f} MB")
    if options.profile:
        pstats.Stats(profile).sort_stats("cumulative").print_stats("jaxrel|scipy", 24)


def run_case(context: Any, name: str, scale: int, options: argparse.Namespace) -> str:
    process = context.Process(target=measure_case, args=(name, scale, options, results := context.SimpleQueue()))
    process.start()
    process.join()
    return "error" if process.exitcode > 0 else f"over {options.timeout} s" if results.empty() else results.get()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=[""])
    parser.add_argument("--scales", type=int, nargs="+", default=[1, 10])
    parser.add_argument("--timeout", type=int, default=30)
    parser.add_argument("--profile", action="store_true")
    options, context = parser.parse_args(), multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(PRELOADED)
    print_machine()
    selected = [name for name in CASES if any(part in name for part in options.names)]
    rows = ([name, *(run_case(context, name, scale, options) for scale in options.scales)] for name in selected)
    print_table(["case", *(f"scale {scale}" for scale in options.scales)], rows)
