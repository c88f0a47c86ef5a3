import inspect
import math
import pickle

import jax
import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm

import jaxrel as rel
from jaxrel.model.likelihood import Likelihood


def margin(R, S):
    return R - S


def strength(R):
    return R


def proof(R, load):
    return R - load


VARIABLES = {"R": rel.Normal(mean=10, std=2), "S": rel.Normal(mean=4, std=1)}
PRIOR = rel.Problem(margin, VARIABLES)
OBSERVED = PRIOR.given(rel.Measured(strength, value=9, std=0.5)).given(rel.Survived(proof), parameters={"load": 8})
POINTS = np.array([[-1.5, 0.0], [-0.75, 1.0], [0.5, 0.0]])  # R is 7, 8.5 and 11
LOG_L = np.array([-np.inf, *norm.logpdf([8.5, 11], 9, 0.5)])


def log_likelihood(problem):
    return Likelihood(problem.model).log(POINTS)


@pytest.mark.parametrize(
    "copy",
    [
        lambda problem: problem,
        lambda problem: problem.given(),
        lambda problem: problem.replace(lambda R, S: R - 2 * S),
        lambda problem: problem.replace(variables={"S": rel.Gumbel(mean=4, std=1)}),
        lambda problem: pickle.loads(pickle.dumps(problem)),
        lambda problem: jax.tree.map(np.array, problem),
    ],
)
def test_observations_survive(copy):
    assert log_likelihood(copy(OBSERVED)) == pytest.approx(LOG_L)
    assert "Measured(strength, value=9, std=0.5)" in str(copy(OBSERVED))


def test_a_parameter_of_an_observation_can_change():
    assert np.isfinite(log_likelihood(OBSERVED.replace(parameters={"load": 9}))).tolist() == [False, False, True]
    assert not OBSERVED.prior.observations and not OBSERVED.prior.parameters and not PRIOR.observations


def test_new_data_share_the_code_and_not_the_numbers():
    first, second = (PRIOR.given(rel.Measured(lambda R, k=k: k * R, value=9 * k, std=k)) for k in (2.0, 3.0))
    assert jax.tree.structure(first) == jax.tree.structure(second)
    assert log_likelihood(first) - log_likelihood(second) == pytest.approx(math.log(1.5))


def test_plain_python_and_variables_that_g_does_not_take():
    def reading(R, bias):
        return [math.log(R) if R > 8 else 0.0, np.hypot(R, bias)]

    problem = rel.Problem(lambda R: R - 3, {"R": VARIABLES["R"], "bias": rel.Normal(mean=0, std=1)})
    found = log_likelihood(problem.given(rel.Measured(reading, value=[2, 9], std=[0.5, 2])))
    expected = [norm.logpdf(reading(10 + 2 * u, bias), [2, 9], [0.5, 2]).sum() for u, bias in POINTS]
    assert found == pytest.approx(expected)


def test_labelled_readings_are_matched_by_label():
    value, std = pd.Series({"a": 9.0, "b": 11.0}), pd.Series({"b": 2.0, "a": 0.5})
    assert rel.Measured(strength, value=value, std=std).std.tolist() == [0.5, 2.0]


def test_every_element_of_a_survived_array_or_system_is_positive():
    for function in (lambda R: np.array([R - 8, 10 - R]), rel.series(lambda R: R - 8, lambda R: 10 - R)):
        assert log_likelihood(PRIOR.given(rel.Survived(function))).tolist() == [-np.inf, 0, -np.inf]


@pytest.mark.parametrize(
    ("build", "error", "words"),
    [
        (lambda: rel.Measured(9.0, value=9, std=1), TypeError, "takes a function"),
        (lambda: rel.Measured(strength, value=9, std=0), ValueError, "std must be positive"),
        (lambda: rel.Measured(strength, value=[9, np.nan], std=1), ValueError, "value must be finite"),
        (lambda: rel.Measured(strength, value="9", std=1), TypeError, "must be a number"),
        (lambda: rel.Measured(strength, value=[9, 8], std=[1, 1, 1]), ValueError, "does not fit"),
        (lambda: rel.Survived(rel.BlackBox(margin)), TypeError, "cannot take a BlackBox"),
        (lambda: PRIOR.given(strength), TypeError, "given takes Measured"),
        (lambda: PRIOR.given([rel.Survived(strength)]), TypeError, "Unpack a list"),
        (lambda: PRIOR.given(rel.Survived(lambda R: R > 8)), TypeError, "returned a boolean"),
        (lambda: PRIOR.given(rel.Survived(lambda R: None)), TypeError, "Is `return` missing"),
        (lambda: PRIOR.given(rel.Survived(lambda r: r)), ValueError, "observation 1 .* Did you mean 'R'"),
        (lambda: PRIOR.given(rel.Survived(lambda: 1.0)), ValueError, "no random variable"),
        (lambda: PRIOR.given(rel.Measured(lambda R, S: [R, S], value=9, std=1)), ValueError, "one value for each"),
        (lambda: PRIOR.given(rel.Measured(lambda R, S: [R, S], value=[[9], [4]], std=1)), ValueError, "one value"),
        (lambda: OBSERVED.given(parameters={"load": 9}), ValueError, "Change it with replace"),
        (lambda: rel.monte_carlo(OBSERVED, 100, checkpoint="run.json"), ValueError, "With observations"),
        (lambda: rel.monte_carlo(OBSERVED, 100, screen=PRIOR), ValueError, "With observations"),
        (lambda: rel.monte_carlo(PRIOR, 100, screen=OBSERVED), ValueError, "observations into account"),
        (lambda: rel.plot.posterior(PRIOR), ValueError, "needs a problem with observations"),
    ],
)
def test_bad_input(build, error, words):
    with pytest.raises(error, match=words):
        build()


METHODS = [
    each
    for each in (getattr(rel, name) for name in rel.__all__)
    if inspect.isfunction(each) and next(iter(inspect.signature(each).parameters), "") == "problem"
]


@pytest.mark.parametrize("method", [each for each in METHODS if not hasattr(each, "takes_observations")])
def test_a_method_that_has_not_opted_in_refuses(method):
    required = [each for each in inspect.signature(method).parameters.values() if each.default is each.empty]
    with pytest.raises(ValueError, match="observations into account"):
        method(OBSERVED, **{each.name: None for each in required[1:]})


@pytest.mark.parametrize(
    "call",
    [
        lambda: rel.compare(OBSERVED, rel.PSO()),
        lambda: rel.plot.limit_state(OBSERVED),
        lambda: rel.plot.dependence(OBSERVED),
        lambda: rel.sensitivity(OBSERVED),
        lambda: jax.jit(lambda problem: rel.form(problem).beta)(OBSERVED),
    ],
)
def test_first_order_answers_and_figures_of_the_prior_refuse(call):
    with pytest.raises(ValueError, match="observations"):
        call()
