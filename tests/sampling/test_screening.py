import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import ndtr

import jaxrel as rel
from jaxrel.sampling.crude import screening

VARIABLES = {"a": rel.Normal(mean=0, std=1), "b": rel.Gumbel(mean=0, std=1), "c": rel.Normal(mean=0, std=1)}


def two_modes(a, c, limit, second, noise):
    return jnp.minimum(limit - a + noise * jnp.sin(9 * c), second - c)


MODEL = rel.Problem(two_modes, VARIABLES, parameters={"limit": 2, "second": 99, "noise": 0})


def model(**parameters):
    return MODEL.replace(parameters=parameters)


@pytest.mark.parametrize(
    ("truth", "screen", "most_calls"),
    [
        (MODEL, model(noise=0.02), 0.03),
        (model(limit=3.8), model(limit=3.8, noise=0.1), 0.015),
        (MODEL, model(noise=2), 1),
        (MODEL, model(limit=-9), 1),
        (model(second=2.5), MODEL, 1),
        (MODEL, model(second=2.5), 1),
        (MODEL.replace(lambda a, c, **_: 2 - a + 0 * jnp.sqrt(c + 2.5)), MODEL, 1),
        (MODEL, MODEL.replace(lambda a, c, **_: 2 - a + 0 * jnp.sqrt(c + 1)), 0.2),
    ],
    ids=["good", "rare", "noisy", "always fails", "misses a mode", "invents a mode", "undefined", "undefined screen"],
)
def test_a_screen_counts_what_the_direct_run_counts(truth, screen, most_calls, monkeypatch):
    monkeypatch.setattr(screening, "_SETTINGS", screening._SETTINGS._replace(chunk=2**16, cached_chunks=2))
    direct, screened = (rel.monte_carlo(truth, 500_001, seed=3, screen=each) for each in (None, screen))
    np.testing.assert_array_equal(screened.history["pf"], direct.history["pf"])
    assert screened.undefined == direct.undefined and screened.calls <= most_calls * 500_001
    assert screened.ci[0] <= direct.ci[0] and screened.ci[1] >= direct.ci[1]


@pytest.mark.slow
def test_the_interval_covers_a_mode_too_rare_for_the_audit_to_see():
    truth, screen = model(limit=3.3, second=3.1), model(limit=3.3)
    pf = 1 - ndtr(3.3) * ndtr(3.1)
    results = [rel.monte_carlo(truth, 2e5, seed=seed, screen=screen) for seed in range(100)]
    assert sum(each.pf < pf / 2 for each in results) >= 5
    assert sum(each.ci[0] <= pf <= each.ci[1] for each in results) >= 92


def test_a_small_run_is_all_audited():
    assert rel.monte_carlo(MODEL, 7, screen=model(limit=-9)).ci == rel.monte_carlo(MODEL, 7).ci


def test_bad_screens():
    with pytest.raises(ValueError, match="must match"):
        rel.monte_carlo(MODEL, 10, screen=rel.examples.load("r-s"))
    with pytest.raises(TypeError, match="Surrogate"):
        rel.monte_carlo(MODEL, 10, screen=two_modes)
    with pytest.raises(ValueError, match="target_cov"):
        rel.monte_carlo(MODEL, 10, screen=MODEL, target_cov=0.1)


@pytest.mark.slow
def test_trained_networks_that_are_bad_or_lack_a_mode_cost_only_time():
    truth = model(second=2.5)
    direct = rel.monte_carlo(truth, 2e5)
    for trained_on in (model(second=2.5, noise=3), MODEL):
        network = rel.fit_surrogate(trained_on, samples=30, hidden=1, design="random", gradients=False)
        screened = rel.monte_carlo(truth, 2e5, screen=network)
        assert screened.ci[0] <= 1 - ndtr(2) * ndtr(2.5) <= screened.ci[1]
        assert screened.pf == pytest.approx(direct.pf, abs=368 / 2e5)
