"""What the runs so far say about a solver's outputs at any inputs, and the surrogate that stands in for the solver."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import linalg
from scipy.special import ndtr

from jaxrel.learning.classifier import Classifier, Threshold
from jaxrel.learning.features import FeatureMap, get_logarithmic
from jaxrel.learning.output_model import OutputModel
from jaxrel.learning.target import Target, split_columns
from jaxrel.learning.training_data import TrainingData
from jaxrel.model.solver import Emulator

_OUTSIDE_SCALE = 2.0  # of the variables outside the solver, at all of which a run must fail to count as certain


class Prediction(NamedTuple):
    """With a row for each point."""

    warped: np.ndarray  # the mean, for each column of the outputs
    deviations: np.ndarray  # for each model, in units of its field's
    edge: np.ndarray  # by how many standard deviations the point is not censored


class Posterior:
    """Fits `models` to the runs with these `indices`.

    A run is *censored* if it fails with no usable outputs: they are undefined, infinite or clipped.

    Attributes:
        factor_sources: For each independent error, the index of its model. The last is that of the edge, if any.
        is_fitted: Whether each run trains the models.
    """

    def __init__(self, models: Sequence[OutputModel], data: TrainingData, indices: np.ndarray, target: Target) -> None:
        self.models, self.feature_map, self._solver, self._target = models, data.feature_map, data.solver, target
        self._fixed = data.fixed
        self._outside = _OUTSIDE_SCALE * np.random.default_rng(0).standard_normal((32, target.dimension))
        inputs, features, outputs = data.inputs[indices], data.features[indices], data.outputs[indices]
        is_undefined = data.is_undefined[indices]
        is_clipped = self._find_clipped(inputs, outputs, is_undefined)
        is_usable = ~is_undefined & ~is_clipped
        self.is_fitted = np.isin(np.arange(len(data.inputs)), indices[is_usable])
        self._largest = np.nan_to_num(abs(outputs[is_usable]), posinf=0).max(axis=0)
        for model in models:
            model.fit(features[is_usable], self.limit_outputs(outputs[is_usable]))
        self._means = [model.build_mean() for model in models]
        loadings = [model.process.compute_loadings() * model.process.deviations for model in models]
        self._loadings = linalg.block_diag(*loadings)
        self.factor_sources = np.repeat(np.arange(len(models)), list(map(len, loadings)))
        self._edge: Classifier | Threshold | None = None
        self._gaps = None
        is_censored = is_clipped | is_undefined & (data.solver.undefined == "failure")
        self._fill = outputs[is_censored][is_undefined[is_censored].argmax()] if is_censored.any() else outputs[0]
        if is_censored.any():
            self._fit_edge(inputs[is_censored], features[is_censored], features[is_usable])
        if (is_undefined & ~is_censored).any():
            self._gaps = Classifier(get_logarithmic(features), ~is_undefined)

    def _are_certain_failures(self, inputs: np.ndarray, outputs: np.ndarray) -> np.ndarray:
        return (self._target.evaluate_runs(inputs, outputs, self._outside) <= 0).all(axis=0)

    def _find_clipped(self, inputs: np.ndarray, outputs: np.ndarray, is_undefined: np.ndarray) -> np.ndarray:
        """A solver that answers collapse with infinity or with one fixed number says only that the run failed."""
        defined = outputs[~is_undefined]
        is_clipped = np.isinf(outputs).any(axis=1)
        for extreme in defined.min(axis=0), defined.max(axis=0):
            is_extreme = outputs == extreme
            counts = is_extreme.sum(axis=0)
            is_floor = (counts > 1) | (extreme == 0) & self._solver.is_margin
            is_clipped |= is_extreme[:, is_floor & (counts < len(defined) - 1)].any(axis=1)
        is_clipped &= ~is_undefined
        is_clipped[is_clipped] = self._are_certain_failures(inputs[is_clipped], outputs[is_clipped])
        return is_clipped & (len(defined) - is_clipped.sum() > 1)

    def limit_outputs(self, outputs: np.ndarray) -> np.ndarray:
        """With the largest finite size in the place of infinity."""
        return np.where(np.isinf(outputs), np.sign(outputs) * np.where(self._largest, self._largest, 1), outputs)

    def _fit_edge(self, inputs: np.ndarray, censored: np.ndarray, usable: np.ndarray) -> None:
        """A run that the models predict to fail anyway needs no edge, and says nothing of points that are safe."""
        prediction = self.predict(censored)
        is_unexplained = ~self._are_certain_failures(inputs, self.compute_outputs(prediction))
        self._edge = Threshold.fit(self.predict(usable).warped, prediction.warped, is_unexplained)
        if self._edge is None and is_unexplained.any():
            points = get_logarithmic(np.concatenate([usable, censored]))
            self._edge = Classifier(points, np.arange(len(points)) < len(usable))
        if self._edge is not None:
            self.factor_sources = np.append(self.factor_sources, len(self.models))

    def predict(self, features: np.ndarray) -> Prediction:
        means, deviations = [], []
        for model in self.models:
            mean, variance = model.process.predict(features)
            means.append(mean)
            deviations.append(model.inflation * np.sqrt(variance + model.process.noise * (not model.has_true_noise)))
        warped, edge = np.hstack(means), np.full(len(features), np.inf)
        if isinstance(self._edge, Classifier):
            edge = self._edge.predict_margin(get_logarithmic(features))
        elif self._edge is not None:
            edge = self._edge.compute_latent(features, warped)
        return Prediction(warped, np.column_stack(deviations), edge)

    def compute_outputs(self, prediction: Prediction, errors: np.ndarray | None = None) -> np.ndarray:
        """The mean; or the outputs with standard normal `errors` of shape (..., points, factors)."""
        warped, edge = prediction.warped, prediction.edge
        if errors is not None:
            count = len(self._loadings)
            warped = (
                warped + errors[..., :count] * prediction.deviations[:, self.factor_sources[:count]] @ self._loadings
            )
            edge = edge + errors[..., -1]
        with np.errstate(over="ignore", divide="ignore"):
            pairs = zip(self.models, self._means, strict=True)
            outputs = np.concatenate([mean.unwarp(warped[..., model.columns]) for model, mean in pairs], axis=-1)
        return outputs if self._edge is None else np.where(edge[..., None] > 0, outputs, self._fill)

    def compute_correlations(self, features: np.ndarray) -> list[tuple[np.ndarray, np.ndarray, bool]]:
        """For each source of errors, in predicted variances: the covariance that runs can remove, the noise of a run,
        and whether that noise is a part of the error."""
        results = []
        for model in self.models:
            covariance, noise = model.process.compute_covariance(features), model.process.noise
            variances = np.maximum(covariance.diagonal(), 1e-3 * noise) + noise * (not model.has_true_noise)
            results.append(
                (covariance / np.sqrt(np.outer(variances, variances)), noise / variances, not model.has_true_noise)
            )
        if isinstance(self._edge, Classifier):
            results.append((self._edge.compute_correlation(get_logarithmic(features)), np.zeros(len(features)), False))
        elif self._edge is not None:
            results.append((np.ones((len(features),) * 2), np.zeros(len(features)), False))
        return results

    def predict_success(self, features: np.ndarray) -> np.ndarray:
        """The probability that a run gives an answer, where one without says nothing."""
        return ndtr(self._gaps.predict_margin(get_logarithmic(features))) if self._gaps else np.ones(len(features))

    def build_emulator(self) -> Emulator:
        """The posterior mean, in the place of the solver."""
        edge = self._edge.build_mean() if isinstance(self._edge, Classifier) else self._edge
        predict = _Predictor(tuple(self._target.input_shapes), tuple(self._target.model.output_shapes.items()))
        operations = sum(
            30 * len(each.squares) + each.doubled_points.size + each.weights.size for _, each, *_ in self._means
        )
        parts = self.feature_map, self._means, edge, self._fill, self._fixed
        weights = jax.tree.map(lambda each: np.array(each, float), parts)
        return Emulator(self._solver, predict, weights, operations)


@dataclasses.dataclass(frozen=True)
class _Predictor:
    input_names: tuple[str, ...]
    output_shapes: tuple[tuple[str, tuple[int, ...]], ...]

    def __call__(self, weights: tuple[FeatureMap, Any, Any, Any, Any], inputs: dict[str, Any]) -> dict[str, Any]:
        feature_map, means, edge, fill, fixed = weights
        features = feature_map.transform(jnp.concatenate([inputs[name].ravel() for name in self.input_names]))
        warped = [mean.predict_warped(features) for mean in means]
        outputs = jnp.concatenate([mean.unwarp(each) for mean, each in zip(means, warped, strict=True)])
        if edge is not None:
            outputs = jnp.where(
                edge.compute_latent(get_logarithmic(features), jnp.concatenate(warped)) > 0, outputs, fill
            )
        for name, value in fixed.items():  # the runs say nothing about other values
            outputs += jnp.where((inputs[name] == value).all(), 0, jnp.nan)
        return split_columns(outputs, dict(self.output_shapes))
