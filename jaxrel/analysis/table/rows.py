"""The result of each row, in order: from a batch if the row passes its checks, and else from `form` or `analyze`."""

import dataclasses
import functools
import math
from collections.abc import Generator, Iterator, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import ndtr, ndtri

from jaxrel.analysis.analyze import analyze
from jaxrel.analysis.table import batched_form, batched_sampling
from jaxrel.analysis.table.batched_form import DesignPoints
from jaxrel.analysis.table.cases import Cases, Stack, record_warnings
from jaxrel.analysis.table.evaluation import CaseEvaluator
from jaxrel.design_point import reporting
from jaxrel.design_point.form import branch, in_trace, jumps
from jaxrel.design_point.form.method import SIGN_HINT, form, get_default_starts
from jaxrel.engine.hardware.workers import Workers
from jaxrel.inputs.fitting.record import find_fits
from jaxrel.model.components import Components
from jaxrel.model.limit_state import DerivedLimitState
from jaxrel.model.margins import compute_marked_margins
from jaxrel.model.problem import Problem
from jaxrel.results.diagnostics import Diagnostic
from jaxrel.sampling.simulation import Simulation


class _Settings(NamedTuple):
    max_form_dimension: int = 100  # beyond it one search is already a large batch
    max_sampled_dimension: int = 30  # beyond it `analyze` has searches that a batch lacks
    min_calls: int = 500_000  # a smaller budget may not cover the searches of a batch, which count no calls
    stack_numbers: int = 2**21  # of the inputs of the rows that are stacked at once, which bounds the memory
    stack_rows: tuple[int, int] = (16, 2048)  # the limits of their count
    batch_operations: int = 4 * 10**9  # more spread the overhead of a batch, and make Ctrl-C wait
    batch_searches: int = 256  # cases times components: more spread that overhead, and leave the cache
    form_calls: tuple[int, int] = (400, 200)  # the usual values and gradients of one search, besides its grid


_SETTINGS = _Settings()


class Options(NamedTuple):
    method: str
    target_cov: float
    max_calls: float | None
    seed: int


class Outcome(NamedTuple):
    """Of one row. `x` holds the design values."""

    beta: float = math.nan
    pf: float = math.nan
    low: float = math.nan
    high: float = math.nan
    converged: bool = False
    warnings: tuple[str, ...] = ()
    x: Mapping[str, Any] | None = None
    is_batched: bool = False


def iterate_outcomes(cases: Cases, options: Options) -> Generator[Outcome]:
    """Yield the outcome of each row. Close it to stop its threads."""
    batches = _Batches.create(cases, options)
    for row, outcome in batches.iterate_rows() if batches else dict.fromkeys(range(cases.row_count)).items():
        yield outcome or _analyze_row(cases, row, options)


def derive_row_seed(seed: int, row: int) -> int:
    return int(np.random.SeedSequence(seed, spawn_key=(row,)).generate_state(1, np.uint64)[0])


def _analyze_row(cases: Cases, row: int, options: Options) -> Outcome:
    with record_warnings() as raised:
        try:
            outcome = _run_method(cases.build_problem(row), row, options)
        except (OSError, MemoryError):  # which every row would meet
            raise
        except Exception as error:
            reason = str(error) if isinstance(error, ValueError | TypeError) else f"{type(error).__name__}: {error}"
            outcome = Outcome(warnings=(Diagnostic("invalid_row", f"This row was not analysed. {reason}"),))
    texts = [next(iter(each.message.args), "") for each in raised]
    texts = [each if isinstance(each, Diagnostic) else Diagnostic("python_warning", str(each)) for each in texts]
    return outcome._replace(warnings=tuple(dict.fromkeys([*texts, *outcome.warnings])))


def _run_method(problem: Problem, row: int, options: Options) -> Outcome:
    if options.method == "analyze":
        seed = derive_row_seed(options.seed, row)
        estimate = analyze(problem, target_cov=options.target_cov, max_calls=options.max_calls, seed=seed)
        return Outcome(estimate.beta, estimate.pf, *estimate.ci, estimate.converged, estimate.warnings)
    result = form(problem, max_calls=options.max_calls, strict=False, seed=options.seed)
    if not result.converged:
        return Outcome(warnings=result.warnings)
    return Outcome(result.beta, result.pf, converged=True, warnings=result.warnings, x=result.x)


class _Batches:
    """`component_count` is that of a series system, whose components are searched one by one, and else 1."""

    def __init__(self, cases: Cases, options: Options, component_count: int, sim: Simulation | None) -> None:
        self._cases, self._options, self._component_count = cases, options, component_count
        model, self._sampler = cases.problem.model, sim and batched_sampling.BatchSampler(sim)
        self._plan = in_trace.draw_plan(model.dimension, get_default_starts(cases.problem), options.seed)
        self._warnings = model.list_warnings()
        # Only fits and surrogates have warnings that depend on the design point, and a surrogate always has one.
        self._may_warn_at_point = bool(self._warnings) or any(map(find_fits, model.joint.marginals.values()))
        calls = self._plan.rays.radii.size * component_count + (self._sampler.expected_calls if self._sampler else 0)
        max_size = max(_SETTINGS.batch_searches // component_count, 1)
        max_size = min(max_size, self._sampler.batch_size) if self._sampler else max_size
        self._batch_size = int(np.clip(_SETTINGS.batch_operations // (calls * model.cost.operations), 1, max_size))

    @classmethod
    def create(cls, cases: Cases, options: Options) -> "_Batches | None":
        """Return None for a problem that needs a search which a batch lacks."""
        problem, is_sampled = cases.problem, options.method == "analyze"
        max_dimension = _SETTINGS.max_sampled_dimension if is_sampled else _SETTINGS.max_form_dimension
        if problem.observations or problem.dimension > max_dimension or not problem.is_compiled:
            return None
        evaluator = problem.model.build_evaluator()
        if not evaluator.is_fused or not hasattr(problem.model.limit_state, "program"):
            return None
        if jumps.has_and_gate(problem.model.limit_state):
            return None
        # Conditions on parameters alone make no jump in u.
        if jumps.may_jump(evaluator) and len(branch.read_outcomes(evaluator, np.zeros((1, problem.dimension)))[1]):
            return None
        components = Components.from_evaluator(evaluator)
        if components and components.is_large and (is_sampled or components.system):
            return None
        sim = Simulation(problem, options.target_cov, options.max_calls, options.seed, 1) if is_sampled else None
        if (options.max_calls or (sim.max_calls if sim else math.inf)) < _SETTINGS.min_calls:
            return None
        return cls(cases, options, components.count if components and components.system else 1, sim)

    def iterate_rows(self) -> Iterator[tuple[int, Outcome | None]]:
        """Yield each row with its outcome, or with None if it needs an analysis of its own."""
        model, row_count = self._cases.problem.model, self._cases.row_count
        numbers = sum(map(np.size, jax.tree.leaves((model.joint, model.parameters))))
        size = int(np.clip(_SETTINGS.stack_numbers // numbers, *_SETTINGS.stack_rows))
        for first in range(0, row_count, size):
            next_row, stop = first, min(first + size, row_count)
            for row, outcome in self._iterate_stack(self._cases.stack_rows(np.arange(first, stop))):
                yield from dict.fromkeys(range(next_row, row)).items()
                yield row, outcome and self._add_model_warnings(row, outcome)
                next_row = row + 1
            yield from dict.fromkeys(range(next_row, stop)).items()

    def _iterate_stack(self, stack: Stack) -> Iterator[tuple[int, Outcome | None]]:
        if not len(stack.rows):
            return
        row_count, count = self._cases.row_count, self._component_count
        value_count, gradient_count = (row_count * count * each for each in _SETTINGS.form_calls)
        sample_count = row_count * self._sampler.expected_calls if self._sampler else 0
        searched = whole = CaseEvaluator(
            stack.model, stack.leaves, value_count * (count == 1) + sample_count, gradient_count
        )
        if count > 1:
            limit_state = DerivedLimitState(stack.model.limit_state, _select_component, np.zeros(()))
            model = dataclasses.replace(stack.model, limit_state=limit_state)
            leaves = {index: np.repeat(each, count, axis=0) for index, each in stack.leaves.items()}
            leaves[len(jax.tree.leaves(model)) - 1] = np.tile(np.arange(count, dtype=float), len(stack.rows))
            searched = CaseEvaluator(model, leaves, value_count, gradient_count)
        thread_count = searched.build_kernels(has_gradients=True)
        whole.build_kernels(has_gradients=False)
        task = functools.partial(self._run_batch, stack.rows, whole, searched)
        with Workers(task, thread_count, self._batch_size, self._batch_size) as workers:
            try:
                for stop, outcomes in workers.run(0, [len(stack.rows)]):
                    yield from zip(stack.rows[stop - len(outcomes) : stop].tolist(), outcomes, strict=True)
            finally:
                whole.is_cancelled = searched.is_cancelled = True

    def _run_batch(
        self, rows: np.ndarray, whole: CaseEvaluator, searched: CaseEvaluator, start: int, stop: int
    ) -> list[Outcome | None]:
        count = self._component_count
        found = batched_form.find_design_points(searched, np.arange(start * count, stop * count), self._plan)
        if count > 1:
            found = [batched_form.join_in_series(found[at : at + count]) for at in range(0, len(found), count)]
        outcomes: list[Outcome | None] = [None] * len(found)
        if not (points := [each for each in found if each]):
            return outcomes
        indices = start + np.flatnonzero([each is not None for each in found])
        x = whole.to_physical(indices, np.array([each.u[0] for each in points]))
        results = (
            self._estimate_cases(whole, indices, points, rows) if self._sampler else map(_build_form_outcome, points)
        )
        for at, (index, result) in enumerate(zip(indices.tolist(), results, strict=True)):
            own = {name: values[at] for name, values in x.items()}
            outcomes[index - start] = result and result._replace(x=own, is_batched=True)
        return outcomes

    def _estimate_cases(
        self, evaluator: CaseEvaluator, indices: np.ndarray, points: list[DesignPoints], rows: np.ndarray
    ) -> Iterator[Outcome | None]:
        assert self._sampler
        seeds = [derive_row_seed(self._options.seed, row) for row in rows[indices].tolist()]
        for each in self._sampler.estimate_cases(evaluator, indices, points, seeds):
            yield each and Outcome(float(-ndtri(each.interval.value)), *each.interval, True, each.warnings)

    def _add_model_warnings(self, row: int, outcome: Outcome) -> Outcome:
        if not (self._may_warn_at_point and outcome.x):
            return outcome
        at_point = self._cases.build_problem(row).model.list_warnings_at(outcome.x)
        return outcome._replace(warnings=(*self._warnings, *at_point, *outcome.warnings))


def _select_component(system: Any, dtype: Any, values: Mapping[str, Any], index: jax.Array) -> jax.Array:
    margins = compute_marked_margins(system, dtype, values)
    return jnp.where(np.arange(len(margins)) == index, margins, 0).sum()


def _build_form_outcome(found: DesignPoints) -> Outcome:
    beta, warnings = found.beta, list[str]([SIGN_HINT] * (found.side < 0))
    if len(found.u) > 1:
        warnings += reporting.check_multiple_points(np.linalg.norm(found.u, axis=1))
    if found.nearest_undefined < math.inf:
        warnings += reporting.check_undefined_region(abs(beta), found.nearest_undefined)
    return Outcome(beta, float(ndtr(-beta)), converged=True, warnings=tuple(warnings))
