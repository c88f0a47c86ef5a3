"""PSO beside pyswarms and a jitted, vmapped evosax, on axial-bar: python bench/pso.py"""

import contextlib
import functools
import tempfile

import jax
import jax.numpy as jnp
import numpy as np
from common import Targets, median_seconds, print_machine, print_table, seconds
from evosax.algorithms import PSO

import jaxrel as rel

RUNS, PARTICLES, ITERATIONS, WEIGHT = 30, 70, 990, 0.4
PYSWARMS_RUNS = 3
PROBLEM = rel.examples.load("axial-bar")


def fitness(u: np.ndarray) -> np.ndarray:
    g = (600 + 30 * u[:, 0]) - (1000 + 33 * u[:, 1]) / (2 + 0.1 * u[:, 2])
    return (u**2).sum(axis=1) + WEIGHT * abs(g)


def run_pyswarms() -> np.ndarray:
    from pyswarms.single import GlobalBestPSO

    settings, box = {"w": 0.75, "c1": 1.5, "c2": 1.2}, (np.full(3, -10.0), np.full(3, 10.0))
    swarms = (GlobalBestPSO(PARTICLES, 3, settings, bounds=box) for _ in range(PYSWARMS_RUNS))
    return np.linalg.norm([swarm.optimize(fitness, ITERATIONS, verbose=False)[1] for swarm in swarms], axis=1)


@jax.jit
@jax.vmap
def run_evosax(key: jax.Array) -> jax.Array:
    swarm = PSO(population_size=PARTICLES, solution=jnp.zeros(3))
    settings = swarm.default_params.replace(inertia_coeff=0.75, cognitive_coeff=1.5, social_coeff=1.2)
    points = jax.random.uniform(key, (PARTICLES, 3), minval=-10, maxval=10)

    def step(state: object, key: jax.Array) -> tuple[object, None]:
        points, state = swarm.ask(key, state, settings)
        return swarm.tell(key, points, fitness(points), state, settings)[0], None

    state = jax.lax.scan(step, swarm.init(key, points, fitness(points), settings), jax.random.split(key, ITERATIONS))[0]
    return jnp.linalg.norm(state.best_solution)


def run_jaxrel(optimizer: rel.PSO, runs: int = RUNS, penalty: rel.Penalty | None = None) -> np.ndarray:
    return rel.search(PROBLEM, optimizer, runs=runs, penalty=penalty, polish=False).betas


def main() -> int:
    print_machine()
    same_fitness = rel.Penalty("absolute", weight=WEIGHT, stages=1, scale=1)
    keys = jax.random.split(jax.random.key(0), RUNS)
    routes = {
        "pyswarms": run_pyswarms,
        "evosax, float32": lambda: np.asarray(run_evosax(keys)),
        "jaxrel, the same fitness": functools.partial(run_jaxrel, rel.PSO.paper(), penalty=same_fitness),
        "jaxrel, defaults": functools.partial(run_jaxrel, rel.PSO()),
    }
    first = {name: seconds(work) for name, work in routes.items()}
    betas, times = {name: work() for name, work in routes.items()}, median_seconds(routes, rounds=9)
    per_run = {name: 1e3 * times[name] / len(betas[name]) for name in routes}
    rows = [
        (n, f"{per_run[n]:.2f}", f"{max(first[n] - times[n], 0):.1f}", f"{np.median(betas[n]):.5f}") for n in routes
    ]
    print_table(["route", "ms per run", "compile, s", "median beta"], rows)
    targets, ours = Targets(), per_run["jaxrel, the same fitness"]
    targets.at_least("times faster than pyswarms", per_run["pyswarms"] / ours, 80)
    targets.at_least("times faster than evosax", per_run["evosax, float32"] / ours, 4)

    sizes = {"base": (PARTICLES, RUNS), "runs": (PARTICLES, 10 * RUNS), "population": (10 * PARTICLES, RUNS)}
    routes = {name: functools.partial(run_jaxrel, rel.PSO(population=n), runs) for name, (n, runs) in sizes.items()}
    times = median_seconds(routes)
    for name in ("runs", "population"):
        targets.at_most(f"time for ten times the {name}", times[name] / times["base"], 13)
    return targets.missed


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):  # pyswarms writes a log where it runs
        raise SystemExit(main())
