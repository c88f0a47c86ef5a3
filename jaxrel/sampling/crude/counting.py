"""Counting failures among the seeded samples, streamed in constant memory, and the estimate from those counts."""

import contextlib
import functools
import itertools
import math
from collections.abc import Generator

import numpy as np
from scipy.special import ndtri

from jaxrel.engine.evaluation import Evaluator
from jaxrel.engine.hardware.distributed import ProcessGroup
from jaxrel.engine.progress import show_progress
from jaxrel.engine.running import set_partial_estimate
from jaxrel.engine.seeded_samples import Tally
from jaxrel.model.over_time import get_over_time
from jaxrel.model.problem import Problem
from jaxrel.results.diagnostics import Diagnostic
from jaxrel.results.estimate import Estimate
from jaxrel.sampling.crude.checkpoint import Checkpoint
from jaxrel.sampling.crude.timed_samples import TimedSamples
from jaxrel.sampling.moments import compute_binomial_limits

_STOPS_PER_DECADE = 8  # checkpoints store the counts at these stops, so it must not change
_MIN_FAILURES = 10  # with fewer, a warning calls pf rough
_FLOAT32_ERROR = 3e-3  # of g's spread; at beta 4 this can move pf by 2 %


def count_failures(
    problem: Problem,
    samples: int,
    seed: int,
    target_cov: float | None,
    dtype: str = "float64",
    processes: ProcessGroup | None = None,
    checkpoint_file: Checkpoint | None = None,
) -> Estimate:
    """Without `processes` it runs in this process only, for a method that the others may not run by the same route."""
    processes = processes or ProcessGroup(alone=True)
    evaluator, stops = problem.model.build_evaluator(), list_stops(samples)
    known = {
        row[0]: Tally(*row) for row in processes.broadcast_first(checkpoint_file.totals if checkpoint_file else [])
    }
    over_time = get_over_time(problem.model) if processes.size == 1 and not checkpoint_file else None
    timed = over_time and TimedSamples(problem.model, over_time, seed, dtype)

    def iterate_tallies() -> Generator[Tally, None, None]:
        stored = list(itertools.takewhile(known.__contains__, stops))
        yield from (known[stop] for stop in stored)
        if remaining := stops[len(stored) :]:
            start = max((total for total in known.values() if total.samples < remaining[0]), default=Tally())
            yield from processes.iterate_tallies(
                evaluator.create_samples(seed, dtype), remaining, look_ahead=target_cov is None, start=start
            )

    history: list[Tally] = []
    totals = timed.iterate_tallies(stops, look_ahead=target_cov is None) if timed else iterate_tallies()
    model_warnings = problem.model.list_warnings()
    with show_progress(samples, "samples") as report, contextlib.closing(totals):
        for tally in totals:
            report(tally.samples)
            set_partial_estimate(
                problem, functools.partial(build_count_estimate, [*history, tally], None, model_warnings)
            )
            at_stop = tally.samples == stops[len(history)]
            if checkpoint_file:
                checkpoint_file.add(tally, lasting=at_stop)
            if at_stop:
                history.append(tally)
                if target_cov is not None:
                    if _meets_target(tally, target_cov):
                        break
                    evaluator.expected_calls = min(_predict_samples(tally, target_cov), samples) - tally.samples
    estimate = build_count_estimate(
        history, target_cov, problem.model.list_warnings() + check_float32(evaluator, history[-1], dtype)
    )
    return estimate.with_passages(timed.passages) if timed else estimate


def check_float32(evaluator: Evaluator, tally: Tally, dtype: str) -> tuple[str, ...]:
    if dtype != "float32":
        return ()
    if evaluator.estimate_float32_error() > _FLOAT32_ERROR:
        text = "float32 is too coarse for this g: its values differ visibly from float64's. Use float64."
    elif tally.extreme > max(3, 1e-3 * tally.failed):
        text = (
            f"g was exactly 0 or infinite in {tally.extreme:,} samples. float32 may be running out of digits or "
            "range: compare with float64."
        )
    else:
        return ()
    return (Diagnostic("float32_too_coarse", text),)


def list_stops(samples: int) -> list[int]:
    """The sample counts at which the history is recorded."""
    counts = (round(10 ** (2 + step / _STOPS_PER_DECADE)) for step in itertools.count())
    return [*itertools.takewhile(lambda count: count < samples, counts), samples]


def _compute_cov(tally: Tally) -> float:
    failures = tally.failed + tally.undefined
    return math.sqrt(1 / failures - 1 / tally.samples) if failures else math.inf


def _meets_target(tally: Tally, target_cov: float) -> bool:
    # Near pf = 1 the c.o.v. is small from the start, so never draw fewer samples than pf = 1/2 would need.
    return _compute_cov(tally) <= target_cov and tally.samples >= target_cov**-2


def _predict_samples(tally: Tally, target_cov: float) -> float:
    """The samples that `target_cov` needs. It errs low while failures are few."""
    return (tally.samples / (tally.failed + tally.undefined + 1) - 1) / target_cov**2


def build_count_estimate(
    history: list[Tally],
    target_cov: float | None,
    warnings: tuple[str, ...],
    false_failures: float = 0,
    missed_failures: float = 0,
) -> Estimate:
    """`false_failures` and `missed_failures` bound the shares of the samples that may have been misclassified."""
    samples, failed, undefined, _ = np.array(history).T
    pf = (failed + undefined) / samples
    min_count = np.maximum(failed - np.ceil(false_failures * samples[-1]), 0)
    max_count = np.minimum(failed + undefined + np.ceil(missed_failures * samples[-1]), samples)
    low, high = compute_binomial_limits(min_count, max_count, samples)
    last = history[-1]
    converged = last.failed > 0 and (target_cov is None or _meets_target(last, target_cov))
    return Estimate(
        method="monte_carlo",
        pf=float(pf[-1]),
        beta=float(-ndtri(pf[-1])),
        calls=last.samples,
        converged=converged,
        warnings=warnings + tuple(_list_warnings(last, float(high[-1]), target_cov)),
        ci=(float(low[-1]), float(high[-1])),
        cov=_compute_cov(last),
        samples=last.samples,
        undefined=last.undefined,
        history={"samples": samples, "pf": pf, "low": low, "high": high},
    )


def _list_warnings(tally: Tally, upper_bound: float, target_cov: float | None) -> list[str]:
    failures, texts = tally.failed + tally.undefined, {}
    if tally.undefined:
        texts["undefined_samples"] = (
            f"g was undefined (NaN) in {tally.undefined:,} of {tally.samples:,} samples. pf counts them as "
            f"failures; counted as safe it is {tally.failed / tally.samples:.3e}. The interval spans both."
        )
    if failures == 0:
        texts["no_failure"] = (
            f"No failure in {tally.samples:,} samples. This shows only an upper bound: pf is below {upper_bound:.2e}."
        )
    elif target_cov is not None and not _meets_target(tally, target_cov):
        needed = max(tally.samples * (_compute_cov(tally) / target_cov) ** 2, target_cov**-2)
        texts["target_not_reached"] = (
            f"The target c.o.v. of {target_cov:.2%} was not reached in {tally.samples:,} samples; it needs about "
            f"{needed:.1e}. Rely on the interval."
        )
    elif failures < _MIN_FAILURES:
        texts["few_failures"] = f"Only {failures} of the samples failed, so pf is rough. Rely on the interval."
    if tally.failed == tally.samples:
        texts["most_samples_fail"] = "Every sample failed. Check the sign of g: failure is g <= 0."
    return [Diagnostic(code, text) for code, text in texts.items()]
