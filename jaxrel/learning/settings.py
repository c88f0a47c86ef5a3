"""The tuning and the limits of active learning. Distances are in standard normal space."""

from typing import NamedTuple

import numpy as np

from jaxrel.model.problem import Problem

MAX_INPUTS = 100  # a Gaussian process needs too many runs in more
MAX_CALLS = 1000  # its work grows with the cube of the runs


class Settings(NamedTuple):
    # The loop.
    retune: float = 1.1  # growth in the runs before the hyperparameters are tuned again: sooner is slower
    restart: float = 1.3  # likewise from scratch, which escapes a poor optimum at five times the work
    outlier: float = 3.0  # a standardised residual that forces tuning: lower reacts sooner, and tunes more often
    residuals: int = 12  # that set the inflation of the deviations: more are steadier, but recall old errors
    min_inflation: float = 1.5  # a smooth, tuned process is too sure of itself near a kink; more costs runs
    confirmations: int = 3  # runs across which the tolerance must hold, against stopping on a lucky fit
    runs_per_step: int = 80  # a batch has one point for so many runs, at least: fewer refit less often
    directions: int = 512  # candidates for a space-filling point: more spread better, and take longer
    farthest: float = 10.0  # solvers are seldom valid farther out

    # Stored runs.
    max_stored: int = 400  # that are taken from the store: more fit better, and slow every step
    max_leverage: float = 0.7  # of a point of the initial design that stored runs replace: more skips more of them
    training_radius: float = 1.2  # in units of the failure region's: runs beyond it would strain the process

    # Noise.
    replicates: int = 3  # runs beside earlier ones, which tell noise from a response that is not yet resolved
    replicate_offset: float = 0.01  # longer shows a response that varies quickly as noise

    # The audit of a surrogate that is within the tolerance.
    audit_from: int = 4  # inputs: in fewer, points on a sphere leave no gap that could hold a half-space
    overshoot: float = 0.5  # past the distance that matters, so that a small change of pf needs no second audit
    audit_residual: float = 3.0  # in deviations: a failure that was missed by so much is followed up
    audit_depth: float = 5.0  # likewise one that is so many times deeper than predicted
    audit_searches: int = 2  # failures that are followed up, at about one run for each input
    audit_bisections: int = 4  # more find the limit state more closely
    audit_confirmations: int = 6  # runs in a suspected mode: more tell it better from a surface that curves away
    audit_step: float = 0.05  # of its differences: longer suits rounded output, but may leave the mode

    # The learning function.
    rough_points: int = 192  # at which the posterior is drawn in each round; the work grows with their cube
    fine_points: int = 512  # likewise for the reported interval
    realisations: int = 256  # of the posterior: more steady the interval's ends
    cancellation: float = 2.5  # tolerances of misclassified probability that may cancel: more stops sooner, on trust
    min_error: float = 0.4  # of the tolerance, in the interval: less covers less often where an output has kinks
    screening: tuple[float, ...] = 1.0, 2.0, 3.2  # deviations at which a sample is tested for another outcome

    # Importance sampling on the surrogate, which costs time but no runs.
    samples: int = 3072  # in one draw
    fine_draws: int = 6  # for the reported interval
    max_surrogate_calls: int = 10**6  # of the final analysis: more reach a tighter tolerance
    sampling_share: float = 1 / 6  # of the tolerance, as its c.o.v.: halving it takes four times the samples
    rough_cov: float = 0.03  # of the analysis of a surrogate that has not converged
    wide_share: float = 0.25  # of the proposal: finds new regions, at the expense of known ones
    anchor_share: float = 0.15  # likewise for the regions that an analysis found, and for rare discrete values
    max_levels: int = 12  # of cross-entropy in one round: more reach a remoter region
    elite: float = 0.1  # the share that leads to the next level: fewer move faster, and lose regions
    min_effective: int = 100  # samples for fitting a proposal: more fit better, but need more levels
    clustered: int = 768  # the most points to which the mixture is fitted: more resolve small regions
    side_switch: float = 0.6  # the probability at which the other outcome is sampled; 0.5 would swap at every step

    # Undefined runs.
    retry_offset: float = 2e-3  # of a retry: far enough to escape a crash, near enough to stay in a region
    retries: int = 3  # more tell crashes from regions better, at a run each
    max_retried_points: int = 2  # points that stayed undefined, with no crash seen, after which retries are saved

    # The Gaussian process. Wider bounds fit more kinds of output, and overfit few runs more easily.
    lengths: tuple[float, float] = 0.1, 300.0
    trend: tuple[float, float] = 1e-6, 1e6  # the variance of a trend's coefficients, as a share of the field's
    noise: tuple[float, float] = 1e-11, 10.0  # likewise
    knee: tuple[float, float] = 0.1, 100.0  # the size of an output at which the warp turns from linear to logarithmic
    max_center: float = 10.0  # the asinh of the warp's center, in spreads of the output
    noise_penalty: float = 0.25  # for each factor e: keeps a kink from passing as noise, but follows real noise
    max_ridges: int = 2  # more follow more oblique directions, and make every search longer
    ridge_variance: float = 9.0  # the prior of a ridge's rates: less prefers gentler ridges
    ridge_penalty: float = 1.0  # log likelihood that each number of a ridge must gain: less overfits
    tuning_steps: int = 45  # of one search: more find the optimum more closely
    max_separate: int = 8  # elements of an array output that get a process each; more share one
    max_factors: int = 6  # of the errors of elements that share a process: more describe them better

    # The classifier of censored runs.
    edge_distance: float = 3.0  # its prior mean: higher presumes more of the space to be usable
    edge_variance: float = 4.0  # of its constant and of its field: higher lets the edge move and bend more
    edge_length: float = 5.0  # shorter follows a winding edge, but needs more runs
    edge_roughness: float = 1e-4  # a variance: lower places the edge more sharply, but conditions worse
    sweeps: int = 30  # of expectation propagation, at one factorisation each
    damping: float = 0.5  # of each sweep: higher is faster, but may oscillate


SETTINGS = Settings()


def find_solver_coordinates(problem: Problem) -> np.ndarray:
    """Which coordinates of u can change what the solver takes; without a solver, what g takes."""
    model = problem.model
    names = model.solver.variable_names if model.solver else model.limit_state.names
    return model.joint.find_dependent_coordinates(set(names))


def count_solver_inputs(problem: Problem) -> int:
    """The dimension in which the outputs are learnt."""
    model = problem.model
    names = model.solver.variable_names if model.solver else model.limit_state.names
    value_count = sum(at.size for name, at in model.layout.value_indices.items() if name in names)
    return min(int(find_solver_coordinates(problem).sum()), value_count)


def get_min_calls(problem: Problem) -> int:
    """The size of the initial design of experiments."""
    return count_solver_inputs(problem) + 5


def get_default_budget(problem: Problem) -> int:
    """The most runs that one analysis makes unless it is told otherwise."""
    input_count = count_solver_inputs(problem)
    return max(min(160 + 20 * input_count, 390), 7 * input_count)
