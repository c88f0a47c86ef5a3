"""Crude Monte Carlo: its arguments, and the choice among its plain, screened and weighted runs."""

import contextlib
import dataclasses
import os
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxrel.engine.hardware.distributed import ProcessGroup
from jaxrel.engine.kernels.threefry import check_seed
from jaxrel.engine.messages import format_names
from jaxrel.engine.options import check_fraction, check_integer, check_max_calls
from jaxrel.engine.progress import show_progress
from jaxrel.model.methods import public_method, takes_observations
from jaxrel.model.problem import Problem, check_no_observations, check_problem
from jaxrel.results.diagnostics import Diagnostic
from jaxrel.results.estimate import Estimate
from jaxrel.sampling.crude.checkpoint import Checkpoint
from jaxrel.sampling.crude.counting import build_count_estimate, check_float32, count_failures, list_stops
from jaxrel.sampling.crude.fingerprint import Fingerprint
from jaxrel.sampling.crude.screening import Screening
from jaxrel.sampling.crude.weighting import weigh_prior_samples


@public_method
@takes_observations
def monte_carlo(
    problem: Problem,
    samples: float,
    *,
    seed: int = 0,
    dtype: Any = "float64",
    target_cov: float | None = None,
    max_calls: float | None = None,
    screen: Any = None,
    checkpoint: str | os.PathLike[str] | None = None,
    reuse_checkpoint: bool = False,
) -> Estimate:
    """Estimate pf as the share of samples with g <= 0, with an exact (Clopper-Pearson) 95 % interval.

        pf = failures / n,  with a coefficient of variation of sqrt((1 - pf) / (n pf))

    It uses every local device. Under `jax.distributed` the processes share the samples: all must make the same call,
    and all get the result. After `Problem.given`, each sample is weighed by the likelihood of the observations.

    Args:
        problem: What to sample.
        samples: How many to draw, or with `target_cov` the most to draw. May be written `1e7`.
        seed: Decides the samples, whatever the number of threads, devices or processes. A longer run extends a
            shorter one.
        dtype: "float64" or "float32": the type in which g is evaluated, on the same samples.
        target_cov: Stop once the coefficient of variation of pf is this small. It is checked at eight
            fixed sample counts per decade.
        max_calls: The most evaluations of g. It lowers `samples`.
        screen: A `Surrogate`, or any cheaper `Problem` on the same variables. It classifies every sample, and the true
            model evaluates only those near g = 0 and an audit of the rest. A poor screen costs time, not correctness.
        checkpoint: A file in which the counts are kept, every few seconds. The same call resumes from it, and one with
            more samples extends it. A file of another problem, seed or dtype is refused.
        reuse_checkpoint: Resume although the source code of g was edited. Its values are still compared.

    Returns:
        An `Estimate` of pf. With no failure, its interval is an upper bound and `converged` is false.

    Raises:
        ValueError: If `screen` comes with `target_cov` or `checkpoint`, or the checkpoint is damaged or another run's.

    Example:
        >>> import jaxrel as rel
        >>> variables = {"R": rel.Normal(mean=25, std=4), "S": rel.Normal(mean=10, std=3)}
        >>> estimate = rel.monte_carlo(rel.Problem(lambda R, S: R - S, variables), 1e6)
        >>> round(estimate.beta, 1)  # exactly (25 - 10) / 5
        3.0
    """
    with ProcessGroup() as processes:
        check_problem(problem, may_be_observed=True)
        samples, seed, dtype = check_integer("samples", samples), check_seed(seed), _check_dtype(dtype)
        samples = int(min(samples, check_max_calls(max_calls)))
        target = None if target_cov is None else check_fraction("target_cov", target_cov)
        _check_combination(target, screen, checkpoint)
        if problem.model.observations:
            if screen is not None or checkpoint is not None or dtype != "float64" or processes.size > 1:
                raise ValueError(
                    "With observations, monte_carlo runs in one process and in float64, without a screen or a "
                    "checkpoint. Leave those out, or use analyze."
                )
            return weigh_prior_samples(problem, list_stops(samples), seed, target)
        processes.check_equal(samples=samples, seed=seed, dtype=dtype, target_cov=target)
        processes.check_equal(screen=screen is not None, checkpoint=checkpoint is not None)
        _check_same_problem(processes, problem)
        if screen is not None:
            return _sample_with_screen(problem, screen, seed, list_stops(samples), dtype)
        if checkpoint is None or processes.index > 0:
            return count_failures(problem, samples, seed, target, dtype, processes)
        with contextlib.closing(Checkpoint(checkpoint, problem, seed, dtype, reuse_checkpoint)) as file:
            estimate = count_failures(problem, samples, seed, target, dtype, processes, file)
        return dataclasses.replace(estimate, warnings=estimate.warnings + file.warnings)


def _check_combination(target: float | None, screen: Any, checkpoint: Any) -> None:
    if checkpoint is not None and not isinstance(checkpoint, str | os.PathLike):
        raise TypeError(f"checkpoint must be the path of a file, such as 'run.json', not {checkpoint!r}.")
    if screen is not None and target is not None:
        raise ValueError("A screened run draws a fixed number of samples, and does not use target_cov.")
    if screen is not None and checkpoint is not None:
        raise ValueError(
            "A screened run cannot keep a checkpoint, because it revises its earlier counts. Leave out screen or "
            "checkpoint."
        )


def _check_same_problem(processes: ProcessGroup, problem: Problem) -> None:
    if processes.size == 1:
        return
    own = Fingerprint(problem)
    for index, difference in enumerate(processes.gather(own.difference(processes.broadcast_first(own.record)))):
        if difference:
            raise ValueError(
                f"Process 0 has another problem than process {index}: {difference}. The processes share one run, "
                "so all must build the same problem."
            )


def _sample_with_screen(problem: Problem, screen: Any, seed: int, stops: list[int], dtype: str) -> Estimate:
    evaluator, cheap = problem.model.build_evaluator(), getattr(screen, "problem", screen)
    if not isinstance(cheap, Problem):
        raise TypeError(f"screen must be a Surrogate of this problem, or a cheaper Problem, not {screen!r}.")
    check_no_observations(cheap, "A screen")
    if cheap.model.layout.labels != problem.model.layout.labels:
        raise ValueError(
            f"The screen has the variables {format_names(cheap.model.layout.labels)}, but the problem has "
            f"{format_names(problem.model.layout.labels)}. They must match, in order."
        )
    with show_progress(stops[-1], "samples") as report:
        history, false_failures, missed_failures = Screening(
            evaluator, cheap.model.build_evaluator(), seed, stops, dtype
        ).run(report)
    warnings = problem.model.list_warnings() + check_float32(evaluator, history[-1], dtype)
    if evaluator.calls > stops[-1] / 2 > 10**4:
        text = f"The screen is poor: the true model had to evaluate {evaluator.calls / stops[-1]:.0%} of the samples."
        warnings += (Diagnostic("poor_screen", text),)
    estimate = build_count_estimate(history, None, warnings, false_failures, missed_failures)
    return dataclasses.replace(estimate, calls=evaluator.calls)


def _check_dtype(dtype: Any) -> str:
    for name in ("float64", "float32"):
        if dtype is not None and any(dtype == form for form in (name, getattr(np, name), getattr(jnp, name))):
            return name
    raise ValueError(f"dtype must be 'float64' or 'float32', not {dtype!r}.")
