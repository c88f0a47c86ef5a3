"""Vibrating particles, with and without dolphin monitoring, and Monte Carlo, on three steel frames."""

import functools
import math
from collections.abc import Iterator
from statistics import NormalDist

import numpy as np

from jaxrel import examples
from jaxrel.benchmarking.papers.row import Row, build_example_row, compute_tolerance
from jaxrel.benchmarking.papers.runs import EXACT_PENALTY, build_exact_penalty, run_unpolished_search
from jaxrel.optimizers import EVPS, MDM, VPS
from jaxrel.sampling.crude.monte_carlo import monte_carlo

TITLE = "Kaveh, Hoseini Vaez, Hosseini and Fathali (2021): VPS, EVPS and MDM"
OPTIMIZERS = {"EVPS": EVPS.paper(), "EVPS + MDM": MDM(EVPS.paper()), "VPS": VPS.paper(), "VPS + MDM": MDM(VPS.paper())}
FRAMES = ("frame-10-storey", "frame-15-storey", "frame-24-storey")

_RUNS = 30  # the paper's, of each method
_SAMPLES = 200_000  # in each of its Monte Carlo runs
_ASSUMED = f"{EXACT_PENALTY}; the optimisers' equations and weights"
# Tables 3, 6 and 9, with a column for each frame: the mean and standard deviation of beta over the runs,
_SAMPLED = [(2.4174, 0.0186), (2.6366, 0.0115), (1.5125, 0.0051)]
# and for an optimiser its best, mean, worst and standard deviation.
_SEARCHED = {
    "EVPS": [(2.4581, 2.5140, 2.6658, 0.0571), (2.7144, 2.8086, 3.2652, 0.1263), (1.5636, 1.7093, 2.1412, 0.15434)],
    "EVPS + MDM": [
        (2.4491, 2.4929, 2.6190, 0.0402), (2.7071, 2.8512, 3.2230, 0.1298), (1.5599, 1.6861, 2.3381, 0.17093)
    ],
    "VPS": [(2.5946, 2.7548, 2.9265, 0.0821), (2.8841, 2.9744, 3.1513, 0.0733), (2.4540, 2.7002, 2.9753, 0.1436)],
    "VPS + MDM": [(2.5926, 2.7105, 2.9146, 0.0788), (2.7971, 2.9526, 3.0567, 0.0494), (2.2322, 2.5697, 3.0894, 0.2121)],
}  # fmt: skip


def rows(full: bool, seed: int) -> Iterator[Row]:
    for column, name in enumerate(FRAMES):
        yield _build_sampling_row(name, *_SAMPLED[column], _RUNS if full else 2, seed)
        if full or column == 0:  # each pair of frame and optimiser compiles anew
            problem = examples.load(name)
            options = {"penalty": build_exact_penalty(problem), "runs": _RUNS if full else 4, "seed": seed}
            betas = {label: run_unpolished_search(problem, each, **options) for label, each in OPTIMIZERS.items()}
            yield from build_search_rows(name, betas)


def _build_sampling_row(name: str, mean: float, std: float, runs: int, seed: int) -> Row:
    result = monte_carlo(examples.load(name), runs * _SAMPLES, seed=seed)  # the runs, pooled
    error = result.cov * result.pf / NormalDist().pdf(result.beta)
    tolerance = compute_tolerance(std / math.sqrt(_RUNS), error)
    return build_example_row(name, "Monte Carlo", published=mean, computed=result.beta, tolerance=tolerance)


def build_search_rows(name: str, betas: dict[str, np.ndarray]) -> Iterator[Row]:
    """Yield each optimiser's statistics over its runs that ended on g = 0, and its rank by the mean."""
    published = {label: columns[FRAMES.index(name)] for label, columns in _SEARCHED.items()}
    on_surface = {label: each[np.isfinite(each)] for label, each in betas.items()}
    means = {label: float(each.mean()) if len(each) else math.inf for label, each in on_surface.items()}
    for label, found in on_surface.items():
        best, mean, worst, std = published[label]
        rank = 1 + sum(other < means[label] for other in means.values())
        detail = f"rank {rank}; published {1 + sum(other[1] < mean for other in published.values())}"
        if len(found) < len(betas[label]):
            detail += f"; {len(found)} of {len(betas[label])} runs on g = 0"
        row = functools.partial(build_example_row, name, bound_on=examples.info(name).beta, assumed_method=_ASSUMED)
        # The paper's scatter alone: our own would let an erratic search agree with anything.
        of_mean, of_std = (compute_tolerance(std / math.sqrt(count)) for count in (_RUNS, 2 * (_RUNS - 1)))
        scatter = float(found.std(ddof=1)) if len(found) > 1 else math.inf
        yield row(f"{label}, best", published=best, computed=float(min(found, default=math.inf)), tolerance=1e-4)
        yield row(f"{label}, mean", published=mean, computed=means[label], tolerance=of_mean, detail=detail)
        yield row(f"{label}, worst", published=worst, computed=float(max(found, default=math.inf)), tolerance=1e-4)
        yield row(f"{label}, deviation", published=std, computed=scatter, tolerance=of_std, bound_on=None)
