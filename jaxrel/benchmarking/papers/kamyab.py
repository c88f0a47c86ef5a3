"""ANN-MCS: a sampled local network for each design of a truss, and a global network from the design to pf."""

import dataclasses
import itertools
import math
import statistics
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from jaxrel import examples
from jaxrel.benchmarking.papers.row import Row, build_example_row, compute_tolerance
from jaxrel.model.problem import Problem
from jaxrel.results.estimate import Estimate
from jaxrel.sampling.crude.monte_carlo import monte_carlo
from jaxrel.surrogates.of_limit_state import fit_surrogate
from jaxrel.surrogates.of_table import fit_probability

TITLE = "Kamyab Moghadas and Fadaee (2011): networks and Monte Carlo"
SAMPLES, DESIGN_COUNT = 16_000_000, 50  # as in the paper

_TRUSS = "truss-10-bar"
_GROUPS = "Ah", "Av", "Ad"
_UNSEEN_COUNT = 200
_CATALOGUE = [1.74, 2.27, 2.67, 3.08, 3.79, 3.90, 4.80, 5.69, 6.91, 8.13, 8.70, 9.03, 9.40, 10.10, 10.57, 11.40, 11.79,
              12.20, 13.90, 15.10, 15.50, 17.10, 18.70, 19.20, 20.30]  # fmt: skip
_PF_RANGE = (1e-3, 7e-2)  # of table 3; the designs themselves are not listed
# Errors in per cent: of the six local networks that table 2 shows, and of the global one on table 4's test designs.
_LOCAL_ERRORS = (0.0082, 0.1244, 0.2900, 0.4451, 0.7858, 1.1838)
_GLOBAL_ERRORS = (5.7764, 8.0334, 1.9482, 11.8513, 5.2233, 4.2239, 2.2437, 5.7015, 3.2201, 0.8966)
_LOCAL_MEAN = 0.5216
_GLOBAL_MEAN = 4.9119
_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(8)


class LocalStage(NamedTuple):
    """The sampled local networks. Errors are relative, in per cent."""

    results: dict[tuple[float, ...], Estimate]  # by the design's areas
    load_error: float  # their mean, in the ultimate load
    pf_error: float  # their worst, against the true model


def rows(full: bool, seed: int) -> Iterator[Row]:
    local = run_local_stage(DESIGN_COUNT, SAMPLES, seed) if full else run_local_stage(5, 10**6, seed)
    yield build_example_row(
        _TRUSS,
        "local, % error in load",
        published=_LOCAL_MEAN,
        computed=local.load_error,
        tolerance=compute_tolerance(statistics.stdev(_LOCAL_ERRORS) / math.sqrt(DESIGN_COUNT)),
        detail=f"{len(local.results)} designs; pf within {local.pf_error:.1f} %",
    )
    if not full:  # the global network cannot be trained on so few designs
        return
    for figure, gradients in {"global, % error in pf": False, "global, derivatives, %": None}.items():
        test_error, unseen_error = run_global_stage(local, gradients, seed)
        yield build_example_row(
            _TRUSS,
            figure,
            published=_GLOBAL_MEAN,
            computed=test_error,
            tolerance=compute_tolerance(statistics.stdev(_GLOBAL_ERRORS) / math.sqrt(len(_GLOBAL_ERRORS))),
            detail=f"{unseen_error:.1f} % on {_UNSEEN_COUNT} more designs",
        )


def run_local_stage(design_count: int, samples: int, seed: int) -> LocalStage:
    """Train a network for each of `design_count` designs, and sample it."""
    problem, results, load_errors, pf_errors = examples.load(_TRUSS), {}, [], []
    points = np.random.default_rng(seed).standard_normal((100, problem.dimension))
    for areas, pf in itertools.islice(_draw_designs(problem, seed), design_count):
        design = _apply_areas(problem, areas)
        network = fit_surrogate(
            design, samples=750, test_fraction=100 / 750, hidden=6, design="random", gradients=False, seed=seed
        )
        result = monte_carlo(network.problem, samples, dtype="float32", seed=seed)
        x, g = design.to_physical(points), design.g(points)
        load_errors.append(np.mean(abs(network(**x) - g) / (g + x["P"])))
        pf_errors.append(abs(result.pf / pf - 1))
        results[tuple(areas)] = dataclasses.replace(result, warnings=())  # they describe the error measured here
    return LocalStage(results, 100 * float(np.mean(load_errors)), 100 * max(pf_errors))


def run_global_stage(local: LocalStage, gradients: bool | None, seed: int) -> tuple[float, float]:
    """Return the global network's mean error in per cent, on its test designs from `local` and on new designs."""

    def get_result(design: Problem) -> Estimate:
        return local.results[tuple(float(design.parameters[name]) for name in _GROUPS)]

    problem, table = examples.load(_TRUSS), _tabulate_areas(list(local.results))
    further = itertools.islice(_draw_designs(problem, seed), DESIGN_COUNT, DESIGN_COUNT + _UNSEEN_COUNT)
    unseen, exact = zip(*further, strict=True)
    pf = fit_probability(problem, table, method=get_result, ensemble=5, hidden=10, gradients=gradients, seed=seed)
    unseen_error = np.mean(abs(pf(**_tabulate_areas(unseen)) / np.array(exact) - 1))
    return 100 * float(pf.errors["relative"]), 100 * float(unseen_error)


def _draw_designs(problem: Problem, seed: int) -> Iterator[tuple[np.ndarray, float]]:
    """Areas from the catalogue in random order, with their true pf, where that is in the paper's range."""
    for areas in np.random.default_rng(seed).permutation(list(itertools.product(_CATALOGUE, repeat=len(_GROUPS)))):
        pf = _integrate_pf(_apply_areas(problem, areas))
        if _PF_RANGE[0] <= pf <= _PF_RANGE[1]:
            yield areas, pf


def _apply_areas(problem: Problem, areas: np.ndarray) -> Problem:
    return problem.replace(parameters=dict(zip(_GROUPS, areas, strict=True)))


def _tabulate_areas(designs: Sequence[Sequence[float]]) -> dict[str, np.ndarray]:
    return dict(zip(_GROUPS, np.transpose(designs), strict=True))


def _integrate_pf(design: Problem) -> float:
    """The load is normal and enters g linearly; E and fy are integrated by Gauss-Hermite."""
    margins = design.g(np.array([(a, b, 0) for a in _NODES for b in _NODES]))
    std = design.variables["P"].std  # type: ignore[union-attr]
    return float(np.outer(_WEIGHTS, _WEIGHTS).ravel() @ ndtr(-margins / std) / (2 * np.pi))
