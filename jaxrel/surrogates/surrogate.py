"""A trained stand-in for a model."""

import dataclasses
import functools
import math
import os
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr

from jaxrel.engine.hardware.precision import as_float, get_namespace, is_traced
from jaxrel.engine.messages import format_names
from jaxrel.engine.routes import evaluate_continuous
from jaxrel.engine.tracing import stand_ins
from jaxrel.engine.tracing.composite import InternalFunction
from jaxrel.model.problem import Problem, check_problem
from jaxrel.results.diagnostics import Diagnostic
from jaxrel.results.display import Summary, Tabular
from jaxrel.surrogates import storage
from jaxrel.surrogates.predictor import Predictor, predict, predict_by_member

_WEIGHTS = "surrogate weights"


@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Surrogate(Tabular):
    """Call it with its inputs by name, inside a limit state or out. It gives one value, or a dictionary of several.

    Attributes:
        outputs: The outputs' names.
        errors: "mae" and "rmse" on points held out from training, and "train_mae" and "train_rmse", in the outputs'
            units; with several outputs, each is a dictionary. A surrogate of g also has "rmse_near_zero".
        calls: Evaluations of the true model that went into it.
        gradient_calls: How many of those also took a gradient.
        history: Shape (steps, 2): the scaled training and validation losses.

    Example:
        >>> import jaxrel as rel
        >>> surrogate = rel.fit_surrogate(rel.examples.load("r-s"), samples=40, model="quadratic", design="sobol")
        >>> surrogate.inputs, surrogate.calls
        (('R', 'S'), 40)
    """

    outputs: tuple[str, ...]
    errors: dict[str, Any]
    calls: int
    gradient_calls: int
    history: np.ndarray
    _shapes: dict[str, tuple[int, ...]]
    _predictor: Predictor
    _training_points: np.ndarray
    _undefined: int = 0  # training points at which the true model had no value
    _is_probability: bool = False  # the predictor gives beta, and the output is Phi(-beta)
    _parameters: dict[str, Any] | None = None  # for a surrogate of g: the values at which it was trained
    _distribution: Mapping[str, Any] | None = None  # and `Problem`'s keywords for its variables, if they are known

    @property
    def inputs(self) -> tuple[str, ...]:
        """The names by which it is called."""
        return tuple(self._shapes)

    @property
    def is_of_limit_state(self) -> bool:
        """Whether it stands in for a problem's g, and so has a `problem`."""
        return self._parameters is not None

    @property
    def is_probability(self) -> bool:
        """Whether it gives a pf, as those of `fit_probability` do."""
        return self._is_probability

    @property
    def hidden(self) -> tuple[int, ...]:
        """The sizes of the hidden layers; empty for a quadratic, and for the user's network."""
        return tuple(biases.shape[1] for _, biases in self._predictor.layers[:-1])

    @property
    def network(self) -> Any:
        """A copy of the trained Flax module; None for a quadratic or an ensemble.

        It maps standardised inputs to the scaled residual of the trend. For the output itself, call the surrogate.
        """
        if self._predictor.network:
            return self._predictor.network.build_module()
        if not self.hidden or len(self._predictor.layers[0][0]) > 1:
            return None
        from jaxrel.surrogates.network import build_mlp

        return build_mlp(self._predictor.layers)

    def __call__(self, **inputs: Any) -> Any:
        stand_ins.calls.record((self, inputs))
        return self._evaluate(inputs, spread=False)

    def spread(self, **inputs: Any) -> Any:
        """The standard deviation among an ensemble's members: a sign of uncertainty, not a bound on the error."""
        if not self._predictor.layers or len(self._predictor.layers[0][0]) < 2:
            raise ValueError("spread needs an ensemble. Fit with ensemble=5, for instance.")
        return self._evaluate(inputs, spread=True)

    @functools.cached_property
    def problem(self) -> Problem:
        """The problem that was fitted, with this surrogate as its limit state."""
        if self._parameters is None:
            raise ValueError("This surrogate is not of a limit state. Call it inside one: Problem(lambda x: ..., ...).")
        if self._distribution is None:
            raise ValueError("The file could not hold this surrogate's variables. Use load_surrogate(path, problem).")
        leaves, structure = jax.tree.flatten(self._predictor)
        ends, shapes = np.cumsum([leaf.size for leaf in leaves]).tolist(), [leaf.shape for leaf in leaves]

        # The weights are a parameter, so that networks of one size share their compiled code.
        def limit_state(**values: jax.Array) -> jax.Array:
            pieces = jnp.split(jnp.asarray(values.pop(_WEIGHTS)), ends[:-1])
            stand_ins.calls.record((self, values))
            return predict(jax.tree.unflatten(structure, list(map(jnp.reshape, pieces, shapes))), self._flatten(values))

        weights = np.concatenate([leaf.ravel() for leaf in leaves])
        return Problem(InternalFunction(limit_state), **self._distribution, parameters={_WEIGHTS: weights})

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one versioned file, atomically. `load_surrogate` reads it.

        If a variable is `Conditional`, or of a family that the file format lacks, the fit is saved without the
        variables. `load_surrogate(path, problem)` then restores them. Of the user's `network`, only the arrays are
        saved, and `load_surrogate(path, network=)` needs the module again.
        """
        storage.write_surrogate(self, path)

    def _flatten(self, inputs: Mapping[str, Any]) -> Any:
        if inputs.keys() != self._shapes.keys():
            raise TypeError(
                f"This surrogate takes {format_names(self._shapes)} by name, but got {format_names(inputs)}."
            )
        parts = []
        for name, shape in self._shapes.items():
            value = as_float(inputs[name])
            if value.shape[max(value.ndim - len(shape), 0) :] != shape:
                raise ValueError(f"This surrogate's {name!r} has shape {shape}, not {value.shape}.")
            parts.append(value.reshape(*value.shape[: value.ndim - len(shape)], math.prod(shape)))
        xp, batch = get_namespace(parts), np.broadcast_shapes(*(part.shape[:-1] for part in parts))
        return xp.concatenate([xp.broadcast_to(part, batch + part.shape[-1:]) for part in parts], axis=-1)

    def _evaluate(self, inputs: Mapping[str, Any], spread: bool) -> Any:
        function = functools.partial(_evaluate, is_probability=self._is_probability, spread=spread)
        values = evaluate_continuous(function, self._predictor, self._flatten(inputs))
        columns = {name: values[..., index][()] for index, name in enumerate(self.outputs)}
        return columns if len(columns) > 1 else columns[self.outputs[0]]

    def _get_error(self, kind: str, output: str) -> float:
        return self.errors[kind][output] if len(self.outputs) > 1 else self.errors[kind]

    def get_warning(self) -> str:
        """The warning that a result from this surrogate carries."""
        if self._parameters is None:
            errors = ", ".join(f"{self._get_error('rmse', name):.3g} in {name}" for name in self.outputs)
            return Diagnostic(
                "surrogate_error",
                f"This result comes from a surrogate, whose test RMSE is {errors}. That error is not in any interval.",
            )
        undefined = f" The true g was undefined at {self._undefined} training points, which the surrogate hides."
        return Diagnostic(
            "surrogate_error",
            f"This result comes from a surrogate, whose RMSE near g = 0 is {self.errors['rmse_near_zero']:.3g}. That "
            "error is not in any interval; monte_carlo(problem, samples, screen=surrogate) removes it."
            + (undefined if self._undefined else ""),
        )

    def extrapolation(self, inputs: Mapping[str, Any]) -> str | None:
        """A warning if the point is past the training data along an axis, or along its own direction."""
        if is_traced(inputs):
            return None
        predictor = self._predictor
        z = np.atleast_2d((self._flatten(inputs) - predictor.centre) / predictor.spread)
        known = (self._training_points - predictor.centre) / predictor.spread
        past_an_axis = np.any((z < known.min(axis=0) - 1e-9) | (z > known.max(axis=0) + 1e-9))
        if past_an_axis or np.any((z * z).sum(axis=-1) > (z @ known.T).max(axis=-1) + 1e-9):
            return Diagnostic(
                "surrogate_extrapolation",
                "The design point lies outside the surrogate's training data, so its error there is unknown.",
            )
        return None

    def summary(self) -> Summary:
        """What is shown when it is printed."""
        members = len(self._predictor.layers[0][0]) if self.hidden else 0
        sizes = "-".join(map(str, (len(self._predictor.centre), *self.hidden, len(self.outputs))))
        model = "quadratic" if not members else f"network {sizes}" + (f", ensemble of {members}" if members > 1 else "")
        if own := self._predictor.network:
            model = f"{type(self.network).__name__} with {own.weights.size:,} weights"
        facts = [("model", model), ("inputs", ", ".join(self.inputs)), ("true calls", f"{self.calls:,}")]
        rows = [(name, *(f"{self._get_error(kind, name):.3g}" for kind in self.errors)) for name in self.outputs]
        return Summary("Surrogate", facts, [[("output", *self.errors), *rows]])


@functools.partial(jax.jit, static_argnames=("is_probability", "spread"))
def _evaluate(predictor: Predictor, x: jax.Array, is_probability: bool, spread: bool) -> jax.Array:
    members = jnp.vectorize(lambda x: predict_by_member(predictor, x), signature="(i)->(m,o)")(x)
    if spread:
        return (ndtr(-members) if is_probability else members).std(axis=-2)
    return ndtr(-members.mean(axis=-2)) if is_probability else members.mean(axis=-2)


def get_distribution_keywords(problem: Problem) -> dict[str, Any]:
    annotations = {
        keyword: {name: text for name, text in pairs if name in problem.variables}
        for keyword, pairs in problem.model.annotations._asdict().items()
    }
    return {"variables": dict(problem.variables), **problem.model.joint.dependence, **annotations}


def load_surrogate(path: str | os.PathLike[str], problem: Problem | None = None, *, network: Any = None) -> Surrogate:
    """Read what `Surrogate.save` wrote. The file holds only numbers and text, and no code is run.

    Args:
        path: The file.
        problem: If given, its variables and parameters are checked against those of the training, and its
            distributions are used.
        network: For a surrogate that was fitted with `network=`: a module of the same architecture, with any weights.
            A copy of it gets the stored weights, and must reproduce the stored outputs.

    Returns:
        The `Surrogate`.

    Raises:
        ValueError: If the file is damaged or of a newer format, or `problem` or `network` does not match.

    Example:
        >>> import tempfile
        >>> import jaxrel as rel
        >>> surrogate = rel.fit_surrogate(rel.examples.load("r-s"), samples=40, model="quadratic", design="sobol")
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     surrogate.save(f"{folder}/g.npz")
        ...     print(rel.load_surrogate(f"{folder}/g.npz").inputs)
        ('R', 'S')
    """
    surrogate = Surrogate(**storage.read_surrogate(path, network))
    if problem is None:
        return surrogate
    check_problem(problem)
    if surrogate._parameters is None:
        raise ValueError("This surrogate is not of a limit state, so it takes no problem. Call it inside one.")
    shapes = problem.model.layout.shape_by_name
    if shapes != surrogate._shapes:
        raise ValueError(
            f"The surrogate was trained on the variables {format_names(surrogate._shapes)}, which do not match "
            f"the problem's {format_names(shapes)} in name or in shape."
        )
    parameters = {name: value.tolist() for name, value in problem.model.parameters.items()}
    if parameters != surrogate._parameters:
        raise ValueError(f"The surrogate was trained with the parameters {surrogate._parameters}, not {parameters}.")
    return dataclasses.replace(surrogate, _distribution=get_distribution_keywords(problem))
