"""Problems by optimisers by runs, at equal call budgets: the papers' statistics tables."""

import time
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxrel import examples
from jaxrel.benchmarking.statistics import Runs, adjust_by_holm, run_mann_whitney_test, score_runs
from jaxrel.design_point.form.method import form
from jaxrel.design_point.search.ends import Ends, polish_ends
from jaxrel.design_point.search.method import BOUND, MAX_RUNS, as_penalty, check_bound, search
from jaxrel.design_point.search.penalty import Directions, Penalty
from jaxrel.design_point.search.population import OptimizerBatch
from jaxrel.design_point.search.rounds import inspect_optimizer
from jaxrel.design_point.search.stages import wrap_optimizer
from jaxrel.engine.options import check_fraction, check_integer
from jaxrel.examples.suite import get_exact_beta
from jaxrel.model.methods import public_method
from jaxrel.model.problem import Problem, check_problem
from jaxrel.optimizers import MDM, Evosax, Optimizer
from jaxrel.optimizers.protocol import as_optimizer
from jaxrel.results.design_point import SearchResult

if TYPE_CHECKING:
    from jaxrel.benchmarking.comparison import Comparison


@public_method
def compare(
    problems: Any,
    optimizers: Any,
    *,
    runs: int = 30,
    calls: float | None = None,
    penalty: Penalty | str | None = None,
    tolerance: float = 1e-3,
    bound: float = BOUND,
    seed: int = 0,
) -> "Comparison":
    """Run every optimiser on every problem, unpolished, and tabulate.

    The reference beta is the nearest on g = 0 that FORM or any optimiser's polished best run found; for a problem of
    `examples.build_suite` it is exact. Successful runs are ranked by the calls that they needed, and the others follow
    by their error. `p_value` is from a Mann-Whitney test against the leader, with Holm's correction.

    Args:
        problems: Problems or examples' names: one, a list, or a dictionary by label.
        optimizers: One, a list, or a dictionary by label.
        runs: Independent runs of each pair.
        calls: The budget of one run, to which every optimiser's `iterations` are set. The default is the smallest of
            their own budgets. With a rising `Penalty` it is the budget of each stage.
        penalty: As for `search`.
        tolerance: A run succeeds if its beta is this close to the reference.
        bound: As for `search`.
        seed: Decides the runs.

    Returns:
        A DataFrame with a row for each pair. Its `results[problem, optimizer]` are the results of `search`, with every
        run's beta and history. See its `run_friedman_test` and `compare_pairs`, and `plot.ecdf` and `plot.ranks`.

    Raises:
        ValueError: If there is nothing to compare, or `calls` is too few for one iteration of some optimiser.

    Example:
        >>> import jaxrel as rel
        >>> table = rel.compare("r-s", rel.PSO(population=10), runs=2, calls=500)
        >>> print(table["optimizer"][0], f"{table['reference'][0]:.2f}")
        PSO 1.41
    """
    from jaxrel.benchmarking.comparison import Comparison

    runs, tolerance = check_integer("runs", runs, maximum=MAX_RUNS), check_fraction("tolerance", tolerance)
    penalty = as_penalty(penalty)
    check_bound(bound)
    named = _label_items(problems, lambda each: each if isinstance(each, str) else "problem")
    problems = {label: examples.load(each) if isinstance(each, str) else each for label, each in named.items()}
    optimizers = {label: as_optimizer(each) for label, each in _label_items(optimizers, _get_optimizer_name).items()}
    for problem in problems.values():
        check_problem(problem)
    plans = {label: _equalise_budgets(optimizers, problem.dimension, calls) for label, problem in problems.items()}

    rows, all_runs = [], {}
    for problem_label, problem in problems.items():
        plan = plans[problem_label]
        timed = {label: _time_search(problem, each, runs, penalty, bound, seed) for label, each in plan.items()}
        reference = _find_reference(problem, [result for result, _ in timed.values()], seed)
        judged = {label: Runs(result, reference, tolerance) for label, (result, _) in timed.items()}
        for label, statistics in zip(judged, _build_rows(judged), strict=True):
            all_runs[problem_label, label] = judged[label]
            rows.append({"problem": problem_label, "optimizer": label, **statistics, **timed[label][1]})
    return Comparison.from_runs(rows, all_runs)


def _get_optimizer_name(optimizer: Any) -> str:
    if isinstance(optimizer, MDM):
        return f"MDM({_get_optimizer_name(optimizer.optimizer)})"
    return optimizer.name if isinstance(optimizer, Evosax) else type(optimizer).__name__


def _label_items(items: Any, get_name: Any) -> dict[Any, Any]:
    if not isinstance(items, Mapping):
        items = list(items) if isinstance(items, Iterable) and not isinstance(items, str) else [items]
        names = [get_name(item) for item in items]
        labels = [f"{n} {names[: i + 1].count(n)}" if names.count(n) > 1 else n for i, n in enumerate(names)]
        items = dict(zip(labels, items, strict=True))
    if not items:
        raise ValueError("compare needs at least one problem and one optimiser.")
    return dict(items)


def _equalise_budgets(optimizers: dict[Any, Optimizer], dimension: int, calls: float | None) -> dict[Any, Optimizer]:
    batches = {label: inspect_optimizer(each, dimension)[0] for label, each in optimizers.items()}
    own = {label: batches[label] * each.rounds for label, each in optimizers.items()}
    budget = min(own.values()) if calls is None else check_integer("calls", calls)
    fitted = {}
    for label, each in optimizers.items():
        one, two = (each.replace(iterations=count).rounds for count in (1, 2))
        iterations = 1 + (budget // batches[label] - one) // (two - one)
        if iterations < 1:
            raise ValueError(f"{label} needs at least {one * batches[label]} calls, but the budget is {budget}.")
        fitted[label] = each.replace(iterations=iterations)
    return fitted


def _time_search(
    problem: Problem, optimizer: Optimizer, runs: int, penalty: Penalty | None, bound: float, seed: int
) -> tuple[SearchResult, dict[str, float]]:
    began, evaluator = time.perf_counter(), problem.model.build_evaluator()
    origin = np.zeros((1, problem.dimension))
    formulation = penalty.build_stage(0) if penalty else Directions(evaluator.evaluate(origin)[0])
    if problem.model.limit_state.is_traceable:
        OptimizerBatch(evaluator, wrap_optimizer(optimizer, penalty), runs, bound).compile(formulation)
        evaluator.evaluate_with_gradients(origin)
    compiled = time.perf_counter()
    result = search(problem, optimizer, runs=runs, penalty=penalty, polish=False, bound=bound, strict=False, seed=seed)
    return result, {"seconds": (time.perf_counter() - compiled) / runs, "compile_seconds": compiled - began}


def _find_reference(problem: Problem, results: Iterable[SearchResult], seed: int) -> float:
    """The beta of the nearest point on g = 0 among FORM's and each optimiser's best, polished; NaN if there is none."""
    if (exact := get_exact_beta(problem)) is not None:
        return exact
    betas = [point.beta for point in form(problem, strict=False, seed=seed).design_points]
    if best := [result for result in results if result.on_surface.any()]:
        u, side = np.array([result.u for result in best]), float(np.sign(best[0].beta))
        ends = Ends(u, np.ones(len(u), bool), np.zeros(len(u)))
        polished = (
            polish_ends(problem.model.build_evaluator(), ends, side, np.random.default_rng(seed)) if side else ends
        )
        betas += [*(side * np.linalg.norm(polished.u, axis=1)), *(result.beta for result in best)]
    return min(betas, key=abs, default=np.nan)


def _build_rows(runs_by_optimizer: dict[Any, Runs]) -> list[dict[str, Any]]:
    scores = score_runs(runs_by_optimizer)
    mean_scores = scores.mean(axis=1)
    leader = int(np.argmin(mean_scores))
    p_values = adjust_by_holm([run_mann_whitney_test(each, scores[leader])[1] for each in np.delete(scores, leader, 0)])
    rows, p_values = [], np.insert(p_values, leader, 1.0)
    for runs, mean_score, p_value in zip(runs_by_optimizer.values(), mean_scores, p_values, strict=True):
        result, calls = runs.result, runs.count_calls()
        betas = np.array(sorted(result.betas[result.on_surface], key=abs) or [np.nan])
        succeeded = np.isfinite(calls)
        rows.append(
            {
                "reference": runs.reference,
                "best": betas[0],
                "median": np.median(betas),
                "mean": betas.mean(),
                "worst": betas[-1],
                "std": betas.std(ddof=1) if len(betas) > 1 else np.nan,
                "on_surface": result.on_surface.mean(),
                "success_rate": succeeded.mean(),
                "calls": result.calls / len(result.betas),
                "calls_to_tolerance": np.median(calls[succeeded]) if succeeded.any() else np.nan,
                "expected_calls": runs.compute_expected_calls(),
                "rank": 1 + int((mean_scores < mean_score).sum()),
                "p_value": p_value,
            }
        )
    return rows
