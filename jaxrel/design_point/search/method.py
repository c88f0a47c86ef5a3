"""The design point by a population method."""

import functools
from typing import Any

import numpy as np

from jaxrel.design_point import local_search, reporting
from jaxrel.design_point.reporting import build_design_point, build_result, check_multiple_points, select_distinct
from jaxrel.design_point.search.ends import TOLERANCE, Ends, check_ends, move_onto_surface, polish_ends, snap_to_surface
from jaxrel.design_point.search.penalty import Directions, Penalty
from jaxrel.design_point.search.stages import run_stages, wrap_optimizer
from jaxrel.design_point.search.stepwise import StepwiseOptimizerBatch
from jaxrel.engine.kernels.threefry import check_seed, derive_row_keys
from jaxrel.engine.options import check_integer, check_max_calls, is_number
from jaxrel.model.methods import public_method
from jaxrel.model.problem import Problem, check_problem
from jaxrel.optimizers.protocol import as_optimizer
from jaxrel.results.design_point import SearchResult

MAX_RUNS = 10**5  # bounds the memory of a result
BOUND = 10.0  # the default box; wider reaches rarer failures, and slows the optimiser
_SAME_UNPOLISHED_POINT = 0.1  # relative; the scatter of runs about one design point


@public_method
def search(
    problem: Problem,
    optimizer: Any,
    *,
    runs: int = 1,
    penalty: Penalty | str | None = None,
    polish: bool = True,
    bound: float = BOUND,
    max_calls: float | None = None,
    strict: bool | None = None,
    seed: int = 0,
) -> SearchResult:
    """Find the design point with a population method.

    1. The optimiser proposes directions, and each one's fitness is the distance to g = 0 that way. With a `penalty`
       it proposes points instead, and minimises |u|^2 + weight * |g / scale|^power.
    2. Each run's best point is polished by FORM's steps.
    3. The nearest point is accepted if it lies on g = 0 and is stationary there.

    Args:
        problem: What to analyse.
        optimizer: Such as `PSO()`, or any object with `population`, `iterations`, `init`, `ask` and `tell`.
        runs: Independent runs. On a given device, a run's result does not depend on how many others there are.
        penalty: None searches over directions, which needs no tuning. "quadratic", "absolute" or a `Penalty` uses
            the papers' penalties.
        polish: Finish each run with FORM's gradient steps. If false, a gradient only judges the result.
        bound: The optimiser works in the box from -bound to bound in standard normal space.
        max_calls: The most evaluations of g. Runs or a polish that would take more raise `ConvergenceError` at once.
        strict: Whether a failure raises `ConvergenceError` or is returned flagged. By default it raises, except that
            with `polish=False` a point on g = 0 that is not stationary is returned flagged.
        seed: Decides the runs.

    Returns:
        What `form` gives, with each run's `betas`, `unpolished_betas`, `on_surface` and `history`.

    Raises:
        ConvergenceError: See `strict`.

    References:
        Elegbede (2005). Structural reliability assessment based on particles swarm optimization. Structural Safety
        27(2), 171-186.

    Example:
        >>> import jaxrel as rel
        >>> variables = {"R": rel.Normal(mean=30, std=4), "S": rel.Normal(mean=15, std=3)}
        >>> problem = rel.Problem(lambda R, S: R - S, variables)
        >>> print(f"{rel.search(problem, rel.PSO(iterations=20)).beta:.3f}")
        3.000
    """
    check_problem(problem)
    runs, penalty, seed = check_integer("runs", runs, maximum=MAX_RUNS), as_penalty(penalty), check_seed(seed)
    check_bound(bound)
    evaluator = problem.model.build_evaluator()
    evaluator.max_calls = check_max_calls(max_calls)
    run_batch = StepwiseOptimizerBatch(evaluator, wrap_optimizer(as_optimizer(optimizer), penalty), runs, bound)
    at_origin = reporting.evaluate_origin(evaluator)
    if np.isnan(at_origin) or at_origin == 0:
        point, failure = reporting.solve_at_origin(problem, evaluator, at_origin)
        betas, caveats = np.full(runs, point.beta), problem.model.list_warnings()
        build = _bind_result_fields(at_origin, betas, betas, betas == 0, betas[:, None], np.zeros(runs, int), 0)
        return build_result("search", [point], evaluator.calls, caveats, failure, strict is not False, build)

    side = float(np.sign(at_origin))
    if penalty is None:
        outcome = run_batch.run(Directions(at_origin), derive_row_keys(seed, runs, stream=1).T)
        found = move_onto_surface(evaluator, outcome.u, outcome.g, at_origin)
        ends = check_ends(evaluator, found, side, proven=True)
    else:
        outcome = run_stages(run_batch, evaluator, penalty, at_origin, runs, seed)
        found = outcome.u
        ends = snap_to_surface(evaluator, check_ends(evaluator, found, side, proven=False), outcome.g, at_origin)
    unpolished = side * np.linalg.norm(found, axis=1)
    if polish:
        ends = polish_ends(evaluator, ends, side, np.random.default_rng(seed))

    distances = np.linalg.norm(ends.u, axis=1)
    chosen, failure = _select_runs(ends, distances, polish, bound)
    points = [build_design_point(problem, ends.u[index], side) for index in chosen]
    warnings = [*problem.model.list_warnings(), *local_search.check_roughness(evaluator, problem.model.layout.labels)]
    if not failure:
        warnings += [*problem.model.list_warnings_at(points[0].x), *check_multiple_points(distances[chosen])]
    residual = evaluator.evaluate(ends.u[chosen[:1]])[0] if np.isfinite(distances[chosen[0]]) else np.nan
    history = outcome.distances if side > 0 else -outcome.distances  # a copy may take longer than the runs
    build = _bind_result_fields(
        residual, side * distances, unpolished, ends.on_surface, history, outcome.round_counts, run_batch.batch
    )
    strict = (polish or not ends.on_surface.any()) if strict is None else strict
    return build_result("search", points, evaluator.calls, warnings, failure, strict, build)


def check_bound(bound: Any) -> None:
    if not is_number(bound) or not 0 < float(bound) < 1e6:
        raise ValueError(f"bound must be a positive number of standard deviations, not {bound!r}.")


def as_penalty(penalty: Any) -> Penalty | None:
    return penalty if penalty is None or isinstance(penalty, Penalty) else Penalty(penalty)


def _bind_result_fields(
    residual: float, betas: Any, unpolished: Any, on_surface: Any, history: Any, round_counts: Any, batch: int
) -> Any:
    return functools.partial(
        SearchResult,
        residual=float(residual),
        betas=betas,
        unpolished_betas=unpolished,
        on_surface=on_surface,
        history=history,
        history_calls=batch * np.arange(1, history.shape[1] + 1),
        run_calls=batch * round_counts,
    )


def _select_runs(ends: Ends, distances: np.ndarray, polished: bool, bound: float) -> tuple[list[int], str | None]:
    """The runs that hold distinct design points, nearest first; or the best run, and why it is none."""
    if not ends.on_surface.any():
        return [int(np.argmin(np.nan_to_num(distances, nan=np.inf)))], (
            f"The search found no design point: no run ended on g = 0, in a box of +-{bound:g}. There may be no "
            "failure region. Check g, or raise bound, the iterations or the penalty's weight."
        )
    best = int(np.argmin(np.where(ends.on_surface, distances, np.inf)))
    (stationary,) = np.nonzero(ends.gain <= TOLERANCE)
    if not len(stationary) or distances[stationary].min() > distances[best] + TOLERANCE:
        return [best], (
            "The best point is on g = 0 but is not a stationary point. Unless g has a corner or a jump there, it "
            "comes from a stalled search, and beta is overstated, which is unsafe. Raise the iterations, or use "
            + ("form or monte_carlo." if polished else "polish=True.")
        )
    kept = select_distinct(ends.u[stationary], 0.0 if polished else _SAME_UNPOLISHED_POINT)
    return stationary[kept].tolist(), None
