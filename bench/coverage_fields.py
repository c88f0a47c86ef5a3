"""How often the 95 % intervals hold the truth, with random fields: python bench/coverage_fields.py [--seeds N]"""

import argparse
import statistics

import jax.numpy as jnp
import numpy as np
from common import Targets, print_machine, print_table
from scipy.special import ndtr

import jaxrel as rel

TARGET_COV = 0.05


def floor_load() -> tuple[rel.Problem, float]:
    """A column carries a weighted sum of a Gaussian load over a floor, so the margin is normal."""
    x, y = np.linspace(0, 12, 9), np.linspace(0, 6, 6)
    influence = np.outer(np.sin(np.pi * x / 12), np.sin(np.pi * y / 6))
    load = rel.Field(rel.Normal(mean=2, std=1), (x, y), length=(4, 2), kernel="matern32")
    scaled = np.array([(a / 4, b / 2) for a in x for b in y])
    d = 3**0.5 * np.linalg.norm(scaled[:, None] - scaled, axis=-1)
    variance = influence.ravel() @ ((1 + d) * np.exp(-d)) @ influence.ravel() + 5**2
    problem = rel.Problem(lambda q, R: R - jnp.sum(influence * q), {"q": load, "R": rel.Normal(mean=80, std=5)})
    return problem, ndtr(-(80 - 2 * influence.sum()) / variance**0.5)


def barrier() -> tuple[rel.Problem, float]:
    """The shares that pass through each layer multiply, and are a lognormal field, so the product is lognormal."""
    depth = np.linspace(0, 1, 60) ** 1.5
    shares = rel.Field(rel.LogNormal(log_mean=-0.1, log_std=0.03), depth, length=0.2)
    std = 0.03 * np.exp(-abs(depth[:, None] - depth) / 0.2).sum() ** 0.5
    return rel.Problem(lambda a: 0.3 - jnp.prod(a), {"a": shares}), ndtr(-(np.log(0.3) + 6) / std)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=100)
    seeds, targets, rows, shares = parser.parse_args().seeds, Targets(), [], []
    print_machine()
    for build in (floor_load, barrier):
        problem, pf = build()
        results = [rel.analyze(problem, target_cov=TARGET_COV, seed=seed) for seed in range(seeds)]
        covered = sum(result.ci[0] <= pf <= result.ci[1] for result in results)
        bias = statistics.mean(result.pf for result in results) / pf - 1
        name = build.__name__.replace("_", " ")
        rows.append((name, problem.dimension, f"{pf:.2e}", f"{covered} of {seeds}", f"{bias:+.1%}"))
        shares.append(100 * covered / seeds)
    print_table(["Problem", "Coordinates", "pf", "Covered", "Error of the mean"], rows)
    targets.at_least("least coverage, %", min(shares), 88)
    raise SystemExit(targets.missed)


if __name__ == "__main__":
    main()
