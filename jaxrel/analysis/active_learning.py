"""pf from few runs of a costly model, through a surrogate that is enriched where failure is uncertain."""

from jaxrel.analysis.analyze import analyze
from jaxrel.engine.kernels.threefry import check_seed
from jaxrel.engine.options import check_fraction, check_integer
from jaxrel.learning.learner import SolverLearner
from jaxrel.learning.settings import MAX_CALLS, MAX_INPUTS, count_solver_inputs, get_default_budget, get_min_calls
from jaxrel.model.methods import public_method, takes_observations
from jaxrel.model.problem import Problem, check_problem
from jaxrel.results.estimate import Estimate


@public_method
@takes_observations
def active_learning(
    problem: Problem,
    *,
    max_calls: float | None = None,
    batch: int | None = None,
    tolerance: float = 0.05,
    seed: int = 0,
) -> Estimate:
    """Estimate pf from tens to hundreds of runs of a solver, with no gradients, for up to 100 inputs.

    A Gaussian process (Kriging model) stands in for each output of the problem's `solver`, in the inputs that the
    solver takes. Without a solver, g is the one output.

    1. Take the runs that the box has stored, and complete an initial design of n + 5 points for n inputs.
    2. Fit the processes, and sample the problem on them by importance sampling.
    3. Draw functions from the posterior. Each gives one pf, and their scatter is the surrogate's uncertainty.
    4. Run the solver where that removes the most uncertainty, and go back to step 2.

    It stops once the uncertainty has stayed within `tolerance`, and far runs in all directions have shown no failure
    mode that the surrogate lacks. `analyze` of the surrogate then gives pf. A failure region of which no run shows a
    trace can be missed.

    Args:
        problem: What to analyse.
        max_calls: The most new runs, up to 1,000. The default is 160 and 20 for each input, but at most 390, or 7 for
            each input if that is more. If they run out, `converged` is false.
        batch: How many points a round runs at once. The default is the number of the box's parallel workers, but small
            enough to leave several rounds.
        tolerance: Stop once the surrogate's uncertainty moves pf by less than this share, at 95 %. Above a pf of about
            0.5 it is a share of 1 - pf.
        seed: Decides the points and the result, together with the stored runs.

    Returns:
        An `Estimate` whose interval holds the surrogate's uncertainty and the error of sampling it. Its `design_points`
        are the surrogate's, and are given only on convergence. Its `learning` holds the runs and the surrogate.

    Raises:
        ValueError: If the solver has over 100 inputs, `max_calls` is out of range, or nearly all runs of the initial
            design are undefined.

    References:
        Echard, Gayton and Lemaire (2011), AK-MCS, Structural Safety 33, 145-154, for the loop.

    Example:
        >>> import jaxrel as rel
        >>> result = rel.active_learning(rel.examples.load("r-s"))
        >>> print(f"{result.beta:.1f}", result.calls < 50)
        1.4 True
    """
    check_problem(problem, may_be_observed=True)
    budget, tolerance = _check_budget(problem, max_calls), check_fraction("tolerance", tolerance)
    batch = None if batch is None else check_integer("batch", batch, 1, budget)
    learner = SolverLearner(problem, analyze, seed=check_seed(seed), batch=batch)
    return learner.refine(problem, tolerance=tolerance, max_calls=budget)


def _check_budget(problem: Problem, max_calls: float | None) -> int:
    if (input_count := count_solver_inputs(problem)) > MAX_INPUTS:
        raise ValueError(
            f"active_learning takes up to {MAX_INPUTS} random inputs, and this model has {input_count}. Fix those that "
            "matter least as parameters, or use form or subset_simulation."
        )
    budget = get_default_budget(problem) if max_calls is None else check_integer("max_calls", max_calls)
    if budget > MAX_CALLS:
        raise ValueError(
            f"active_learning takes a max_calls of up to {MAX_CALLS:,}, not {budget:,}: its own work grows with the "
            "cube of the calls. Lower it, or spend that many calls on importance_sampling or subset_simulation."
        )
    if budget < get_min_calls(problem):
        raise ValueError(
            f"max_calls={budget} is less than the first {get_min_calls(problem)} calls that active_learning needs for "
            f"{input_count} inputs. Raise it, or leave it out to allow {get_default_budget(problem)}."
        )
    return budget
