"""`sobol`: which uncertainty is worth reducing."""

import math
from typing import Any

import numpy as np

from jaxrel.design.diagnostics import select_warnings
from jaxrel.design.failure_proposal import run_initial_analysis
from jaxrel.design.learned.study import SurrogateStudy, add_surrogate_error, uses_surrogate
from jaxrel.design.sobol.groups import Groups, find_independent_groups
from jaxrel.design.sobol.of_failure import estimate_failure_indices
from jaxrel.design.sobol.of_g import RING_COUNT, estimate_g_indices
from jaxrel.design.sobol.result import Indices, Sobol
from jaxrel.engine.messages import format_names
from jaxrel.engine.options import MAX_SAMPLES, check_fraction, check_integer
from jaxrel.model.methods import public_method, takes_observations
from jaxrel.model.problem import Problem, check_problem
from jaxrel.sampling.simulation import Simulation

_MIN_SAMPLES = 2 * RING_COUNT
_PF_TARGET_COV = 0.02  # pf only guides the samples: finer costs calls, and coarser searches less for other modes
_FREE_OPERATIONS = 2 * 10**8  # are spent whatever the tolerance, to resolve the small indices of a cheap g
_FREE_SAMPLES = {"g": (1024, 2**18), "failure": (1024, 2**17)}  # the range of samples that those may buy
_MAX_SCALED_SAMPLES = {"g": 400, "failure": 100}  # times the tolerance squared; a light tail needs about 10


@public_method
@takes_observations
def sobol(
    problem: Problem,
    *,
    of: str = "g",
    samples: float | None = None,
    tolerance: float = 0.01,
    max_calls: float | None = None,
    seed: int = 0,
) -> Sobol:
    """Share the variance of g, or of the event of failure, among the inputs. With Y for either:

        first = Var(E[Y | the input]) / Var(Y),    total = E[Var(Y | all the other inputs)] / Var(Y)

    A vector or a field is one input. So are variables that depend on each other, under a name such as "R+S".

    Args:
        problem: What to analyse.
        of: "g", or "failure", which may be as rare as `analyze` can find. A solver's surrogate gives the indices
            of failure, and their intervals leave out its error.
        samples: How many to draw, rounded down to a multiple of 32 for g. By default, as many as `tolerance` needs.
        tolerance: The required half-width of every 95 % interval, unless `samples` is given.
        max_calls: The most evaluations of g. For g, a `BlackBox` that is not vectorised needs this or `samples`.
        seed: Decides the result.

    Returns:
        `first` and `total` by name, with the intervals `first_ci` and `total_ci`.

    Raises:
        ValueError: If there is no variance to share: g is constant, undefined or infinite, or nothing fails.

    References:
        Sobol' (1993); Jansen (1999); Saltelli et al. (2010).

    Example:
        >>> import jaxrel as rel
        >>> variables = {"R": rel.Normal(mean=30, std=4), "S": rel.Normal(mean=15, std=3)}
        >>> round(rel.sobol(rel.Problem(lambda R, S: R - S, variables)).first["R"], 1)  # exactly 16 / 25
        0.6
    """
    check_problem(problem, may_be_observed=True)
    if problem.model.observations:
        raise ValueError(
            "Sobol' indices need independent inputs, and observations make them depend on each other. Use "
            "sobol(problem.prior) for the indices before them, or sensitivity with method='analyze'."
        )
    if not isinstance(of, str) or of not in ("g", "failure"):
        raise ValueError(f"of must be 'g' or 'failure', not {of!r}.")
    count = None if samples is None else check_integer("samples", samples, _MIN_SAMPLES)
    groups, tolerance = find_independent_groups(problem.model.joint), check_fraction("tolerance", tolerance)
    if of == "failure" and uses_surrogate(problem, max_calls):
        study = SurrogateStudy(problem, _PF_TARGET_COV, max_calls, seed)
        study.set_spans({})
        learnt = study.refine(problem)
        result = sobol(study.emulate(problem), of=of, samples=samples, tolerance=tolerance, seed=seed)
        return add_surrogate_error(result, learnt, study.calls)
    calls_per_sample = len(groups) * (1 if of == "g" else 2) + 1
    sim = _create_simulation(problem, calls_per_sample, count, max_calls, seed)
    operations = problem.model.cost.operations * (1 if of == "g" else calls_per_sample)
    min_samples = count or int(
        np.clip(sim.evaluator.has_spare_calls * _FREE_OPERATIONS // operations, *_FREE_SAMPLES[of])
    )
    max_samples = count or max(int(_MAX_SCALED_SAMPLES[of] / tolerance**2), min_samples)
    if estimate := run_initial_analysis(sim, max_calls and 1 / 3) if of == "failure" else None:
        indices = estimate_failure_indices(sim, estimate, groups, min_samples, max_samples, tolerance)
    else:
        indices = estimate_g_indices(sim, groups, min_samples, max_samples, tolerance)
    faults = indices.warnings or _check_precision(indices, count, tolerance)
    notes = [*_list_group_warnings(groups), *(estimate.warnings if estimate else ()), *problem.model.list_warnings()]
    return Sobol(
        **_build_index_fields(groups, indices),
        of=of,
        groups=groups,
        samples=indices.samples,
        method="sobol",
        pf=estimate.pf if estimate else math.nan,
        beta=estimate.beta if estimate else math.nan,
        calls=sim.evaluator.calls,
        converged=not faults and (estimate is None or estimate.converged),
        warnings=tuple(dict.fromkeys([*faults, *notes])),
    )


def _create_simulation(
    problem: Problem, calls_per_sample: int, samples: int | None, max_calls: float | None, seed: int
) -> Simulation:
    budget = problem.model.limit_state.budget
    if max_calls is None and samples is None and not (budget.has_spare_calls or budget.is_batched):
        raise ValueError(
            f"sobol calls g {calls_per_sample} times for each sample, and needs thousands of samples. Give samples or "
            "max_calls to allow that, or fit_surrogate and take the indices of its problem."
        )
    max_calls = MAX_SAMPLES if max_calls is None and samples else max_calls
    return Simulation(problem, _PF_TARGET_COV, max_calls, seed, calls_per_sample * _MIN_SAMPLES)


def _build_index_fields(groups: Groups, indices: Indices) -> dict[str, Any]:
    fields: dict[str, Any] = {}
    for row, kind in enumerate(("first", "total")):
        values, low, high = indices.values[:, row].tolist()
        fields[kind] = dict(zip(groups, values, strict=True))
        fields[f"{kind}_ci"] = dict(zip(groups, zip(low, high, strict=True), strict=True))
    return fields


def _check_precision(indices: Indices, samples: int | None, tolerance: float) -> list[str]:
    if samples:
        text = f"max_calls allowed only {indices.samples:,} of the {samples:,} samples. Rely on the intervals."
        return select_warnings(samples_not_reached=(indices.samples <= samples - RING_COUNT, text))
    text = f"The widest interval is +/- {indices.half_width:.2g}, not {tolerance:g}. Rely on the intervals."
    return select_warnings(tolerance_not_reached=(indices.half_width > tolerance, text))


def _list_group_warnings(groups: Groups) -> list[str]:
    joined = [name for name, group in groups.items() if len(group) > 1]
    text = (
        "Sobol' indices need independent inputs, so variables that depend on each other are taken as one group: "
        f"{format_names(joined)}. Its indices are those of all its variables together."
    )
    return select_warnings(dependent_inputs_grouped=(joined, text))
