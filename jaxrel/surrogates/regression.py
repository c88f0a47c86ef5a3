"""From training data to a predictor: scaling, the split, the polynomial, and the choice of a network's size."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxrel.engine import routes
from jaxrel.engine.hardware import platform
from jaxrel.engine.kernels.threefry import check_seed, derive_row_keys
from jaxrel.engine.options import check_fraction, check_integer
from jaxrel.surrogates.predictor import Predictor, predict
from jaxrel.surrogates.settings import SETTINGS
from jaxrel.surrogates.user_network import UserNetwork

MIN_ROWS = 10  # fewer cannot be split into training, validation and test sets


@dataclasses.dataclass(frozen=True, kw_only=True)
class FitOptions:
    """What the user chose for a fit, checked."""

    model: str = "network"
    hidden: Any
    ensemble: int
    trend: bool = True
    test_fraction: float
    seed: int
    validates: bool = True  # if not, no rows are set aside to stop the training or to choose the size
    network: UserNetwork | None = None
    optimizer: Any = None
    steps: int | None = None  # of `optimizer`

    def __post_init__(self) -> None:
        if self.model not in ("network", "quadratic"):
            raise ValueError(f"model must be 'network' or 'quadratic', not {self.model!r}.")
        if self.model == "quadratic" and (self.hidden is not None or self.ensemble != 1 or not self.trend):
            raise ValueError("A quadratic response surface does not use hidden, ensemble or trend.")
        if self.model == "quadratic" and (self.network or self.optimizer is not None):
            raise ValueError("A quadratic response surface does not use network or optimizer.")
        if self.network and (self.hidden is not None or self.ensemble != 1):
            raise ValueError("network sets its own sizes and first weights. Leave out hidden and ensemble.")
        if self.optimizer is None and self.steps is not None:
            raise ValueError("steps is for an optimizer. The built-in training stops by its validation loss.")
        if self.optimizer is not None and not (hasattr(self.optimizer, "init") and hasattr(self.optimizer, "update")):
            raise TypeError(f"optimizer must be an Optax optimiser such as optax.adam(0.01), not {self.optimizer!r}.")
        if self.steps is not None:
            vars(self)["steps"] = check_integer("steps", self.steps, maximum=10**7)
        if self.hidden is not None:
            layers = self.hidden if isinstance(self.hidden, Sequence) and len(self.hidden) else [self.hidden]
            vars(self)["hidden"] = tuple(check_integer("hidden", size, maximum=1024) for size in layers)
        vars(self)["ensemble"] = check_integer("ensemble", self.ensemble, maximum=64)
        check_fraction("test_fraction", self.test_fraction)
        check_seed(self.seed)


class Dataset(NamedTuple):
    """Rows that hold NaN take no part."""

    x: np.ndarray
    y: np.ndarray  # (rows, outputs)
    slopes: np.ndarray | None = None  # dy / dx, for one output
    refining: int = 0  # the last rows, around design points: they weigh more, and would flatter a test

    @property
    def usable(self) -> np.ndarray:
        return np.isfinite(np.column_stack([each for each in self[:3] if each is not None])).all(axis=1)


class Fit(NamedTuple):
    predictor: Predictor
    seen: np.ndarray  # the rows used for training or validation
    tested: np.ndarray  # the rows held out
    history: np.ndarray  # (steps, 2): the first member's training and validation losses


def fit(data: Dataset, options: FitOptions, is_pilot: bool = False) -> Fit:
    """Split, scale and train. A pilot fit trains only the smallest network, and briefly."""
    usable = data.usable
    # Rows with the same inputs stay together, or the test would only ask for what was trained on.
    _, first, twin = np.unique(data.x[usable], axis=0, return_index=True, return_inverse=True)
    original = np.arange(len(usable))
    original[usable] = original[usable][first][twin.ravel()]
    distinct, group = np.unique(original, return_inverse=True)
    order = np.random.default_rng(options.seed).permutation(len(distinct))[group]
    held_out = order < max(round(options.test_fraction * len(distinct)), 1)
    refines = np.arange(len(usable)) >= len(usable) - data.refining
    held_out &= ~np.isin(group, group[refines])
    seen, tested = usable & ~held_out, usable & held_out
    if len(first) < MIN_ROWS or not tested.any() or seen.sum() < MIN_ROWS // 2:
        raise ValueError(f"Only {len(first)} distinct points have values: too few to train on and to test.")
    centre, offset = data.x[seen].mean(axis=0), data.y[seen].mean(axis=0)
    spread, scale = _compute_scale(data.x[seen]), _compute_scale(data.y[seen])
    z = np.where(seen[:, None], (data.x - centre) / spread, 0)
    y = np.where(seen[:, None], (data.y - offset) / scale, 0)
    slopes = None if data.slopes is None else np.where(seen[:, None], data.slopes * spread / scale, 0)
    predictor, history = Predictor(centre, spread, offset, scale, None, None, ()), np.empty((0, 2))
    if options.model == "quadratic":
        return Fit(_fit_quadratic(predictor, z[seen], y[seen]), seen, tested, history)

    if options.trend:
        # The network learns only what a plane leaves, rescaled so that its training behaves alike on every problem.
        linear = np.linalg.lstsq(z[seen], y[seen])[0]
        left = np.maximum((y - z @ linear)[seen].std(axis=0), 1e-9)
        y, slopes = (y - z @ linear) / left, None if slopes is None else (slopes - linear.T) / left
        predictor = predictor._replace(scale=scale * left, linear=linear / left)
    masks = _compute_row_weights(seen, order, refines, options.validates)
    trained, history = _train_networks((z, y, slopes, *masks), options, is_pilot)
    return Fit(predictor._replace(**trained), seen, tested, history)


def _compute_row_weights(seen: np.ndarray, order: np.ndarray, refines: np.ndarray, validates: bool) -> list[np.ndarray]:
    """Each row's weight in the loss that is minimised, and in the one that decides when to stop."""
    last_drawn = np.flatnonzero(seen)[np.argsort(-order[seen])]
    validating = np.isin(np.arange(len(seen)), last_drawn[: max(round(SETTINGS.validation_share * seen.sum()), 1)])
    weights = np.where(refines, SETTINGS.emphasis, 1.0) * seen
    return [weights * ~validating, weights * validating] if validates else [weights, weights]


def _compute_scale(values: np.ndarray) -> np.ndarray:
    size = np.maximum(abs(values).max(axis=0), 1e-300)  # so that squaring cannot overflow
    return np.where(np.ptp(values, axis=0) > 0, size * (values / size).std(axis=0), np.where(size > 1e-300, size, 1))


def _train_networks(arrays: tuple[Any, ...], options: FitOptions, is_pilot: bool) -> tuple[Any, np.ndarray]:
    """Return the trained fields of a `Predictor`, and the history."""
    from jaxrel.surrogates import network

    data = network.Data(*arrays)
    sizes = (data.z.shape[1], *(options.hidden or SETTINGS.sizes[-1:]), data.y.shape[1])
    weight_count = options.network.weights.size if options.network else network.count_weights(sizes)
    method, steps = network.choose_method(weight_count, data, options.optimizer, options.steps or SETTINGS.optax_steps)
    keys = derive_row_keys(options.seed, options.ensemble, stream=2).T
    host_seconds = routes.estimate_host_seconds(
        network.estimate_step_cost(weight_count, data, method), steps * len(keys)
    )
    steps = min(max(int(SETTINGS.pilot_share * steps) if is_pilot else steps, 30), method.max_steps)

    def train(active: int, step_count: int) -> Any:
        with routes.select_device(host_seconds, SETTINGS.device_compilation):
            return network.train(keys, data, options.network, active, step_count, sizes=sizes, method=method)

    candidates = (
        [max(options.hidden)] if options.hidden else SETTINGS.sizes[: 1 if is_pilot or options.network else None]
    )
    # Networks large enough for L-BFGS are compared on short runs, and only the best is trained in full.
    trial_steps, least = SETTINGS.trial_steps if method.name == "lbfgs" and len(candidates) > 1 else steps, np.inf
    for size in candidates:
        trial = train(size, trial_steps)
        if trial[1].mean() < SETTINGS.worth_growing * least:
            least, active, chosen = trial[1].mean(), size, trial
    if least == np.inf:
        raise ValueError("Training gave no finite loss. Check the data for extreme values, and any learning rate.")
    layers, _, (history, *_) = train(active, steps) if trial_steps < steps else chosen
    history = history[np.isfinite(history[:, 0])]
    if options.network:
        return {"network": dataclasses.replace(options.network, weights=layers[0])}, history
    if options.hidden is None:
        (first, first_biases), (last, last_biases) = layers
        layers = ((first[..., :active], first_biases[:, :active]), (last[:, :active], last_biases))
    return {"layers": layers}, history


def _fit_quadratic(predictor: Predictor, z: np.ndarray, y: np.ndarray) -> Predictor:
    """Least squares, with cross terms if there are half again as many points as coefficients."""
    count, size = z.shape
    if count <= 2 * size + 1:
        raise ValueError(
            f"A quadratic in {size} variables needs more than {2 * size + 1} training points, not {count}."
        )
    has_cross_terms = count >= 1.5 * (size + 1) * (size + 2) / 2
    rows, columns = np.triu_indices(size) if has_cross_terms else np.diag_indices(size)
    solution, _, rank, _ = np.linalg.lstsq(np.column_stack([np.ones(count), z, z[:, rows] * z[:, columns]]), y, 1e-10)
    if rank < len(solution):
        raise ValueError(
            "These points do not determine a quadratic: an input has fewer than three levels, or some inputs never "
            "vary together. Add such points."
        )
    quadratic = np.zeros((size, size, y.shape[1]))
    quadratic[rows, columns] = solution[1 + size :]
    offset = predictor.offset + predictor.scale * solution[0]
    return predictor._replace(offset=offset, linear=solution[1 : 1 + size], quadratic=quadratic)


@platform.kernel()
def predict_rows(predictor: Predictor, x: jax.Array) -> jax.Array:
    return jax.vmap(predict, (None, 0))(predictor, x)


def compute_errors(predicted: np.ndarray, true: np.ndarray, result: Fit) -> dict[str, np.ndarray]:
    """Each error, as an array over the outputs."""
    table: dict[str, np.ndarray] = {}
    for prefix, rows in (("", result.tested), ("train_", result.seen)):
        errors = abs(predicted - true)[rows]
        table |= {f"{prefix}mae": errors.mean(axis=0), f"{prefix}rmse": compute_rms(errors)}
    return table


def compute_rms(errors: np.ndarray) -> np.ndarray:
    return np.hypot.reduce(abs(errors), axis=0) / len(errors) ** 0.5
