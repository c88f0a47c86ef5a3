"""analyze_table beside OpenTURNS in a loop: python bench/tables.py [--scale 0.1] [form] [analyze] [hidden_modes]

Times are processor seconds on one thread. jaxrel's include building the problem, tracing and compiling. OpenTURNS is
timed on the first rows, half before and half after jaxrel, and scaled to the whole table. --scale multiplies the rows.
"""

import argparse
import math
import os
import statistics
import sys
import time
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import openturns as ot
import pandas as pd
from common import Targets, print_table, run_parts
from scipy import stats
from wait import PEER_FAMILIES, PROBLEMS, solve_with_peer

import jaxrel as rel
from jaxrel.engine import code_cache

os.environ.setdefault("JAXREL_THREADS", "1")
parser = argparse.ArgumentParser()
parser.add_argument("--scale", type=float, default=1.0)
options, sys.argv[1:] = parser.parse_known_args()


def scale_count(count: int) -> int:
    return max(round(count * options.scale), 2)


def build_problem(formula: str, variables: dict, c: float = 1.0) -> rel.Problem:
    g = eval(f"lambda c, {', '.join(variables)}: {formula}", {"sqrt": math.sqrt, "log": math.log})
    inputs = {name: getattr(rel, family)(mean=mean, std=std) for name, (family, mean, std) in variables.items()}
    return rel.Problem(g, inputs, parameters={"c": c})


def draw_table(variables: dict, row_count: int) -> pd.DataFrame:
    """The parameter, the first variable's mean and the last one's standard deviation vary by up to 10 %."""
    first, *_, last = variables
    columns = {"c": 1.0, f"{first}.mean": variables[first][1], f"{last}.std": variables[last][2]}
    return pd.DataFrame(np.random.default_rng(0).uniform(0.9, 1.1, (row_count, 3)), columns=list(columns)) * columns


def get_row_variables(variables: dict, row: dict) -> dict:
    return {
        name: (family, row.get(f"{name}.mean", mean), row.get(f"{name}.std", std))
        for name, (family, mean, std) in variables.items()
    }


def run_peer(method: str, formula: str, variables: dict, rows: list[dict]) -> list[float]:
    """The formula is parsed once."""
    function, results = ot.SymbolicFunction(["c", *variables], [formula.replace("**", "^")]), []
    for row in rows:
        marginals = [PEER_FAMILIES[family](*moments) for family, *moments in get_row_variables(variables, row).values()]
        own = ot.ParametricFunction(function, [0], [row["c"]])
        results.append(solve_with_peer(method, own, ot.JointDistribution(marginals)))
    return results


def measure_speed(targets: Targets, method: str, row_count: int, peer_count: int, single_count: int) -> list[float]:
    """Return OpenTURNS' time over jaxrel's for each problem."""
    ot.Log.Show(ot.Log.NONE)
    assert rel.analyze_table  # which loads its modules
    lines, ratios, differences = [], [], []
    for name, (formula, variables) in PROBLEMS.items():
        table = draw_table(variables, row_count)
        rows, half = table[:peer_count].to_dict("records"), peer_count // 2
        code_cache.clear_cache()
        jax.clear_caches()
        times = [time.process_time()]
        peer = run_peer(method, formula, variables, rows[:half])
        times.append(time.process_time())
        result = rel.analyze_table(build_problem(formula, variables), table, method=method)
        times.append(time.process_time())
        peer += run_peer(method, formula, variables, rows[half:])
        before, own_seconds, after = np.diff([*times, time.process_time()])
        assert result["converged"].all() and np.median(abs(result["pf"][:peer_count] / peer - 1)) < 0.05, name
        ratios.append((peer_seconds := (before + after) * row_count / len(rows)) / own_seconds)
        for index, row in enumerate(rows[:single_count]):
            problem = build_problem(formula, get_row_variables(variables, row), row["c"])
            single, own = getattr(rel, method)(problem, seed=index), result.iloc[index]
            scatter = math.hypot(single.cov, math.log(own["high"] / own["low"]) / 3.92) if method == "analyze" else None
            differences.append(math.log(own["pf"] / single.pf) / scatter if scatter else own["beta"] - single.beta)
        batched = result.attrs["batched_rows"]
        lines.append((name, f"{batched:,}", f"{own_seconds:.1f}", f"{peer_seconds:.0f}", f"{ratios[-1]:.1f}"))
    peer_header = f"OpenTURNS, s (from {peer_count} rows)"
    print_table([f"{row_count:,} rows by `{method}`", "batched", "jaxrel, s", peer_header, "ratio"], lines)
    if method == "form":
        targets.at_most(f"largest difference from {len(differences)} single betas", max(map(abs, differences)), 1e-6)
    else:
        label = f"r.m.s. difference from {len(differences)} single analyses, in standard errors"
        targets.at_most(label, math.sqrt(np.mean(np.square(differences))), 1.3)
    return ratios


def form(targets: Targets) -> None:
    ratios = measure_speed(targets, "form", scale_count(10_000), scale_count(100), 6)
    targets.at_least("FORM, speed over OpenTURNS in a loop", statistics.geometric_mean(ratios), 20)


def analyze(targets: Targets) -> None:
    ratios = measure_speed(targets, "analyze", scale_count(1000), scale_count(16), 6)
    targets.at_least("analyze, speed over OpenTURNS in a loop", statistics.geometric_mean(ratios), 10)


def hidden_modes(targets: Targets) -> None:
    """The coverage on problems with an exact pf, in each of which the governing mode changes along the table."""
    tail, row_count = stats.norm.sf, scale_count(100)
    c = np.linspace(3, 6.5, row_count)
    nodes, weights = np.polynomial.hermite_e.hermegauss(100)
    curved = tail(c[:, None] - 0.1 * nodes**2) @ weights / weights.sum()
    second_modes = {
        "a plane in other units": (lambda u, c: 1e4 * (c + u[1]), 10, tail(c)),
        "a concave surface": (lambda u, c: c - u[1] - 0.1 * u[2] ** 2, 6, curved),
        "a ball": (lambda u, c: 1e3 * ((u[1] - c) ** 2 + u[0] ** 2 - 0.25), 2, stats.ncx2.cdf(0.25, 2, c**2)),
    }
    lines, coverages, errors = [], [], []
    for name, (second, dimension, pf) in second_modes.items():
        rotation = stats.ortho_group.rvs(dimension, random_state=0)

        def compute_g(
            x: jax.Array, c: jax.Array, second: Callable = second, rotation: np.ndarray = rotation
        ) -> jax.Array:
            return jnp.minimum(4.5 - (rotation @ x)[0], second(rotation @ x, c))

        problem = rel.Problem(compute_g, {"x": rel.Normal(mean=np.zeros(dimension), std=1)}, parameters={"c": 4.0})
        result = rel.analyze_table(problem, {"c": c}, target_cov=0.02)
        exact = pf + tail(4.5)  # the modes overlap by under 0.2 %
        coverages.append(((result["low"] <= exact) & (exact <= result["high"])).mean())
        errors.append(abs(result["pf"] / exact - 1).max())
        lines.append((name, result.attrs["batched_rows"], f"{100 * coverages[-1]:.1f}", f"{100 * errors[-1]:.1f}"))
    print_table([f"{row_count} rows: a plane, and", "batched", "coverage, %", "largest error, %"], lines)
    targets.at_least("coverage of the rows' intervals, %", 100 * np.mean(coverages), 92)
    targets.at_most("largest error at a c.o.v. of 2 %, %", 100 * max(errors), 10)


if __name__ == "__main__":
    run_parts(form, analyze, hidden_modes)
