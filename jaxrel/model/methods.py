"""The decorator of every public method."""

import contextlib
import dataclasses
import functools
import inspect
from collections.abc import Callable
from typing import Any

from jaxrel.engine.hardware import blas, placement
from jaxrel.engine.hardware.forks import check_not_forked
from jaxrel.engine.hardware.precision import is_traced
from jaxrel.engine.options import check_integer
from jaxrel.engine.running import track_run
from jaxrel.model.problem import Problem, check_no_observations
from jaxrel.results.base import Provenance, Reported
from jaxrel.results.estimate import Estimate


def takes_observations[**P, T](method: Callable[P, T]) -> Callable[P, T]:
    """Mark a method, below `public_method`, that handles a problem with observations or refuses it by itself."""
    method.takes_observations = True  # type: ignore[attr-defined]
    return method


def public_method[**P, T](method: Callable[P, T]) -> Callable[P, T]:
    """Raise in a forked process, limit BLAS to one thread, and attach the provenance to the result.

    It also refuses a problem with observations, unless the method is marked with `takes_observations`.
    """
    signature = inspect.signature(method)

    @functools.wraps(method)
    def call_on_host(*args: P.args, **kwargs: P.kwargs) -> T:
        check_not_forked()
        with contextlib.nullcontext() if is_traced(args[:1]) else placement.host_by_default():
            return run_method(*args, **kwargs)

    def run_method(*args: P.args, **kwargs: P.kwargs) -> T:
        problem = args[0] if args else kwargs.get("problem")
        if isinstance(problem, Problem) and not hasattr(method, "takes_observations"):
            check_no_observations(problem, method.__name__)
        # A traced g that calls LAPACK shares SciPy's BLAS, and keeps its threads. A black box gets them call by call.
        model = problem.model if isinstance(problem, Problem) else None
        needs_threads = model and model.limit_state.is_traceable and not model.cost.thread_safe
        given = signature.bind(*args, **kwargs)
        given.apply_defaults()
        default_calls, budgeted = model and model.limit_state.budget.default_calls, problem
        if default_calls and given.arguments.get("max_calls") is not None:
            budgeted = given.arguments["problem"] = _apply_max_calls(problem, given.arguments["max_calls"])
        with (
            track_run(method.__name__, budgeted),
            contextlib.nullcontext() if needs_threads else blas.limit_to_one_thread(),
        ):
            result = method(*given.args, **given.kwargs)
        if not isinstance(result, Reported):
            return result
        notes = [*result.notes, *(model.list_notes() if model else ())]
        has_default = default_calls and given.arguments.get("max_calls", 0) is None
        if has_default and isinstance(result, Estimate) and result.method != "active_learning":  # which has its own
            notes.append(f"From the time that a call takes, the default budget is max_calls={default_calls:_}.")
        settings = list(given.arguments.items())[1:]
        texts = {name: "default" if value is None else " ".join(str(value).split()) for name, value in settings}
        kept = {name: float(each.variance_kept) for name, each in model.joint.fields.items()} if model else {}
        reported: Any = result
        reported = dataclasses.replace(reported, variance_kept=kept, notes=tuple(dict.fromkeys(notes)))
        return reported.with_provenance(Provenance(problem, method.__name__, texts))

    return call_on_host


def _apply_max_calls(problem: Any, max_calls: Any) -> Problem:
    """Return a copy whose route follows from `max_calls`, and not from the time that its uncompiled g takes."""
    limit_state = problem.model.limit_state.with_max_calls(check_integer("max_calls", max_calls))
    return Problem.tree_unflatten(None, (dataclasses.replace(problem.model, limit_state=limit_state),))
