"""The process of one output, on plain arrays."""

import jax
import numpy as np
import pytest
from scipy import optimize

from jaxrel.learning.features import FeatureMap
from jaxrel.learning.gaussian_process import GaussianProcess
from jaxrel.learning.output_model import OutputModel

RNG = np.random.default_rng(0)
X = np.exp(0.3 * RNG.standard_normal((260, 4)))
FEATURES = FeatureMap.fit(X, X, np.zeros(4, bool), 4).transform(X)
THETA = np.array([0.4, -0.3, -6, 0.6, -1, -2, -3, 0.5, 1, 0.2, 1.5, 0.3, -0.2, 0.1, 0.4])  # with one ridge
Y = np.column_stack([X[:, 0] / X[:, 1] - X[:, 2] ** 2, np.sin(X.sum(axis=1))])


def test_the_likelihood_gradient_matches_differences():
    def evaluate(theta):
        return GaussianProcess(FEATURES[:15], Y[:15], theta).compute_negative_log_likelihood()

    differences = optimize.approx_fprime(THETA, lambda each: evaluate(each)[0], 1e-6)
    np.testing.assert_allclose(evaluate(THETA)[1], differences, atol=1e-3)


def test_the_traced_mean_is_the_predicted_one():
    process = GaussianProcess(FEATURES[:15], Y[:15], THETA)
    with jax.enable_x64(True):
        traced = jax.jit(jax.vmap(process.build_mean().predict_warped))(FEATURES[10:20])
    np.testing.assert_allclose(traced, process.predict(FEATURES[10:20])[0], atol=1e-8)


@pytest.mark.parametrize(
    ("y", "run_count", "error"),
    [
        (X[:, 0] * X[:, 1] ** 3 / X[:, 2], 12, 1e-3),
        (X @ [1, -2, 3, 4], 12, 1e-2),
        (5 - X[:, 0] * X[:, 1] ** 3 / X[:, 2], 25, 1e-2),
        (np.sin(3 * np.log(X[:, 0] * X[:, 1] / X[:, 2] / X[:, 3])), 60, 0.05),
    ],
    ids=["power law", "sum", "margin of a power law", "ridge"],
)
def test_few_runs_fix_common_responses(y, run_count, error):
    model = OutputModel(slice(0, 1), is_margin=False)
    model.fit(FEATURES[:run_count], y[:run_count, None])
    predicted = model.build_mean().unwarp(model.process.predict(FEATURES[60:])[0])[:, 0]
    assert np.median(abs(predicted - y[60:])) < error * y.std()
