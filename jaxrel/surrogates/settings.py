"""The tuning of a surrogate's design of experiments and of its training."""

from typing import NamedTuple


class Settings(NamedTuple):
    # Designs of experiments, in standard deviations.
    bound: float = 4.0  # of the uniform box: wider holds remoter design points, but thins the points
    newton_steps: int = 16  # onto g = 0, each of length 1 at most: more reach a remoter surface
    scatter: float = 0.3  # about the pilot fit's g = 0: wider forgives its error, but spends points off the surface
    pull: float = 0.3  # of the way to a design point in each step: more arrives sooner, but swings on a curved surface
    refining_share: float = 0.1  # of the points, around the design points: more sharpen beta, and thin the rest
    neighbourhood: float = 0.5  # their distance from it: wider forgives the pilot fit's error, but spans more kinks
    emphasis: float = 4.0  # their weight in training: more sharpens beta, at the expense of the fit elsewhere
    pilot_share: float = 0.1  # of the training steps, for the fit that only places the later points

    # Choosing a network.
    max_with_fields: int = 5000  # inputs, or terms: the training points are far fewer, and each has all of them
    sizes: tuple[int, ...] = 6, 12, 24  # of the hidden layer: each costs one training, or one trial
    trial_steps: int = 200  # of L-BFGS, to compare sizes: more choose better, and take longer
    worth_growing: float = 0.7  # the ratio of validation losses that pays for a larger, slower network
    validation_share: float = 0.15  # more judge the stopping better, and leave fewer to train on

    # The derivatives of beta in a design's parameters.
    form_starts: int = 4  # for each design: more find more failure modes, and cost calls
    unexplained_share: float = 0.3  # of beta's changes between designs: more forgives kinks, and admits poorer slopes

    # Training.
    kink: float = 0.2  # a scaled error in slope that is taken for a kink: less suits kinks, and slows the first steps
    adam_steps: int = 200  # before L-BFGS: more avoid poor minima, but converge slowly
    optax_steps: int = 5000  # the default for the user's optimiser
    marquardt_step_work: float = 3e8  # operations in a step, above which the less exact L-BFGS is used
    marquardt_work: float = 3e10  # in all steps: bounds the wait, at the expense of the last digits
    device_compilation: float = 10.0  # seconds that training takes longer to compile for an accelerator than for a CPU


SETTINGS = Settings()
