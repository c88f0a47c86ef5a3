"""Warnings about the observations themselves: that they contradict the prior, or are undefined."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from jaxrel.design_point.form.updating import check_contradiction
from jaxrel.engine.evaluation import Evaluator
from jaxrel.model.likelihood import Likelihood
from jaxrel.results.diagnostics import Diagnostic
from jaxrel.results.estimate import Estimate
from jaxrel.sampling.integration import add_warning

_MAX_WIDENING = 1.1  # the factor by which undefined observations may widen an interval that still counts as converged
_MOSTLY_FAILED = Diagnostic(
    "most_samples_fail", "Most of the posterior fails. If that is a surprise, check the units and the sign of g."
)


def add_observation_warnings(estimate: Estimate, likelihood: Likelihood, log_volume: float) -> Estimate:
    found = check_contradiction(likelihood, (estimate.log_evidence or 0.0) - likelihood.log_peak, log_volume)
    warnings = (*likelihood.list_warnings(), *estimate.warnings, *[_MOSTLY_FAILED] * (estimate.ci[0] > 0.5), *found)
    return dataclasses.replace(estimate, warnings=tuple(dict.fromkeys(warnings)))


def widen_for_undefined(
    estimate: Estimate, evaluator: Evaluator, undefined: Sequence[tuple[np.ndarray, np.ndarray]], max_calls: int
) -> Estimate:
    """pf leaves out the points at which an observation is NaN. Make the interval allow for keeping them.

    `undefined` holds rows of such points, with the probability under the prior that each stands for.
    """
    u, probabilities = map(np.concatenate, zip(*undefined, strict=True))
    if not len(u):
        return estimate
    share = min(float(probabilities.sum()), 1.0)
    tried = np.argsort(-probabilities, kind="stable")[: max(max_calls, 0)]
    is_safe = evaluator.evaluate(u[tried]) > 0
    failing = max(share - float(probabilities[tried][is_safe].sum()), 0.0)  # with all that were not tried
    low, high = (min((1 - share) * each + failing, 1.0) for each in estimate.ci)
    ci = min(low, estimate.ci[0]), max(high, estimate.ci[1])
    text = (
        f"An observation was undefined (NaN) in {len(u):,} samples, about {share:.1e} of the prior. pf takes them as "
        f"ruled out; if the observations say nothing of them it is {(1 - share) * estimate.pf + failing:.3e}. The "
        "interval spans both. Return inf, or a margin below 0, where a sample is ruled out."
    )
    is_close = ci[1] <= _MAX_WIDENING * estimate.ci[1] and _MAX_WIDENING * ci[0] >= estimate.ci[0]
    changes = {"calls": estimate.calls + len(tried), "undefined": estimate.undefined + len(u)}
    return add_warning(
        estimate, "undefined_observation", text, ci=ci, converged=estimate.converged and is_close, **changes
    )
