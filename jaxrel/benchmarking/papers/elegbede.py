"""Particle swarms with an absolute penalty, on six formulas."""

import math
from collections.abc import Iterator
from typing import Any

from jaxrel import examples
from jaxrel.benchmarking.papers.row import Row, build_example_row, get_last_digit, get_published_beta
from jaxrel.benchmarking.papers.runs import build_median_row, get_betas, run_unpolished_search
from jaxrel.design_point.search.method import search
from jaxrel.design_point.search.penalty import Penalty
from jaxrel.optimizers import PSO

TITLE = "Elegbede (2005): particle swarm"
EXAMPLES = ("parabola", "exponential-1", "exponential-2", "cantilever", "axial-bar", "cone")

# The paper's own design points, whose lengths check its betas.
_POINTS = {
    "parabola": (-2.74163, 0.962577),
    "exponential-1": (-2.54776, 0.92355),
    "exponential-2": (-1.688257, 2.893157),
    "cantilever": (0.594605, -2.252998),
    "axial-bar": (-1.483109, 0.8773503, -1.47722539),
    "cone": (-1.7983144, -4.13748603, 0.043717421, -0.55844645, 1.60862529, 0.768704877),
}
_ASSUMED = {"cone": "Poisson's ratio, as 0.3"}
# Sections 5.5.2 and 5.5.3, rounded. They are held to the four decimals of the main result.
_SIZES = {
    "population": {10: 2.27948, 20: 2.27008, 30: 2.26987, 40: 2.26983, 60: 2.26978},
    "iterations": {100: 2.26967, 200: 2.26967, 300: 2.26970, 400: 2.26970, 900: 2.26970},
}
_PENALTY = Penalty("absolute", restart=True, scale=1)  # as published: g in its own units, and every stage afresh


def rows(full: bool, seed: int) -> Iterator[Row]:
    options: Any = {"penalty": _PENALTY, "runs": 30 if full else 5, "seed": seed}
    for name in EXAMPLES:
        problem, published = examples.load(name), get_published_beta(name)
        checks: Any = {"corrected": math.hypot(*_POINTS[name]), "assumed_model": _ASSUMED.get(name, "")}
        result = search(problem, PSO.paper(), polish=False, strict=False, **options)
        yield build_median_row(name, "PSO", get_betas(result), published, **checks)
        yield _build_point_row(name, result.u, published)
        if full or name == EXAMPLES[0]:
            betas = run_unpolished_search(problem, PSO.paper("ring"), **options)
            yield build_median_row(name, "PSO, ring", betas, published, **checks)

    problem, tolerance = examples.load("axial-bar"), get_last_digit(get_published_beta("axial-bar"))
    for setting, table in _SIZES.items():
        for size in table if full else [min(table)]:
            betas = run_unpolished_search(problem, PSO.paper().replace(**{setting: size}), **options)
            yield build_median_row("axial-bar", f"PSO, {setting} {size}", betas, table[size], tolerance=tolerance)


def _build_point_row(name: str, u: Any, beta: float) -> Row:
    """Compare the best run's point `u` with the paper's, by their distance in standard normal space."""
    return build_example_row(
        name,
        "distance between u*",
        published=0,
        computed=math.dist(u, _POINTS[name]),
        # A step s along a plane raises beta by s^2 / (2 beta): this step changes the last published digit.
        tolerance=math.sqrt(2 * beta * get_last_digit(beta)),
        assumed_model=_ASSUMED.get(name, ""),
        detail=f"ours is ({', '.join(f'{each:.4f}' for each in u)})",
    )
