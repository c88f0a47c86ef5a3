"""analyze where no mixture pays, and how its time grows: python bench/large_problems.py [shaking] [check] [growth]"""

import json
import subprocess
import sys

import jax.numpy as jnp
import nonlinear_problems
import numpy as np
from common import Targets, median_seconds, print_table, run_parts

import jaxrel as rel

TARGET_COV = 0.05
SHAKEN = {"viscous-damper": nonlinear_problems.damper, "bouc-wen-building": nonlinear_problems.building}
INDEPENDENT_RUNS = 10
DANIELS_PF = 2.82243e-7  # by Daniels' recursion


def first_run(method: str, example: str) -> dict[str, float]:
    """In a new process, with compilation."""
    script = (
        f"import json, time, jaxrel as rel; method, problem = rel.{method}, rel.examples.load({example!r})\n"
        f"began = time.perf_counter(); result = method(problem, target_cov={TARGET_COV})\n"
        "print(json.dumps(dict(seconds=time.perf_counter() - began, pf=result.pf, ci=result.ci, calls=result.calls, "
        "converged=result.converged)))"
    )
    return json.loads(subprocess.check_output([sys.executable, "-c", script]))


def shaking(targets: Targets) -> None:
    runs = {(name, method): first_run(method, name) for name in SHAKEN for method in ("analyze", "subset_simulation")}
    print_table(
        ["Problem", "Method", "Seconds", "Calls", "pf", "95 % interval"],
        [
            [f"`{name}`", f"`{method}`", f"{run['seconds']:.1f}", f"{run['calls']:,}", f"{run['pf']:.2e}",
             "{:.2e} to {:.2e}".format(*run["ci"])]
            for (name, method), run in runs.items()
        ],
    )  # fmt: skip
    for name in SHAKEN:
        ours, single = runs[name, "analyze"], runs[name, "subset_simulation"]
        targets.at_least(f"{name}: analyze converged", ours["converged"], 1)
        targets.at_most(f"{name}: time over subset simulation's", ours["seconds"] / single["seconds"], 1.5)
    fibres = {"R": rel.Normal(mean=np.ones(20), std=0.2)}
    bundle = rel.analyze(rel.Problem(lambda R: jnp.max(np.arange(20, 0, -1) * jnp.sort(R)) - 9.5, fibres))
    targets.at_least("Daniels' bundle of 20: converged to 1 %", bundle.converged, 1)
    targets.at_most("Daniels' bundle of 20: error, %", 100 * abs(bundle.pf / DANIELS_PF - 1), 3)


def check(targets: Targets) -> None:
    rows = []
    for name, build in SHAKEN.items():
        g = build()
        runs = [nonlinear_problems.subset_run(g, seed) for seed in range(INDEPENDENT_RUNS)]
        pf, error = np.mean(runs), np.std(runs, ddof=1) / INDEPENDENT_RUNS**0.5
        ours = rel.analyze(rel.examples.load(name), target_cov=TARGET_COV)
        rows.append([f"`{name}`", f"{ours.pf:.2e} ± {ours.cov:.0%}", f"{pf:.2e} ± {error / pf:.0%}"])
        apart = abs(ours.pf - pf) / np.hypot(error, ours.cov * ours.pf)
        targets.at_most(f"{name}: standard errors from the independent run", apart, 3)
    print_table(["pf and its standard error", "`analyze`", "NumPy alone"], rows)


def plane(size: int) -> rel.Problem:
    return rel.Problem(lambda u: 4 - u.sum() / size**0.5, {"u": rel.Normal(mean=np.zeros(size), std=1)})


def hidden_modes(count: int) -> rel.Problem:
    """A norm so high that it is nearly the largest of them, in a form that shows no components."""
    variables = {"u": rel.Normal(mean=np.zeros(200), std=1)}
    return rel.Problem(lambda u: 5 - jnp.log(jnp.sum(jnp.exp(10 * u[:count]))) / 10, variables)


def growth(targets: Targets) -> None:
    for label, build, size in ("variables", plane, 300), ("modes", hidden_modes, 20):
        problems = {count: build(count) for count in (size, 10 * size)}
        runs = {n: lambda each=each: rel.analyze(each, target_cov=0.02) for n, each in problems.items()}
        small, large = median_seconds(runs, rounds=3).values()
        targets.at_most(f"time for {10 * size:,} {label} over {size} ({small:.2f} s)", large / small, 13)


if __name__ == "__main__":
    run_parts(shaking, check, growth)
