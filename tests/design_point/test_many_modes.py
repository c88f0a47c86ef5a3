import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import log_ndtr

import jaxrel as rel
from jaxrel.design_point.form.many_modes import UNFINISHED

LINKS = 70
CHAIN = rel.Problem(lambda u: 5 - jnp.max(jnp.abs(u)), {"u": rel.Normal(mean=np.zeros(LINKS), std=1)})
PF = -np.expm1(2 * LINKS * log_ndtr(5))


@pytest.mark.parametrize("seed", [0, *(pytest.param(each, marks=pytest.mark.slow) for each in (1, 2))])
def test_form_finds_more_modes_than_it_has_starts(seed):
    result = rel.form(CHAIN, seed=seed)
    assert len(result.design_points) == 2 * LINKS and UNFINISHED not in result.warnings


@pytest.mark.parametrize(("method", "tolerance"), [(rel.sorm, 1e-3), (rel.importance_sampling, 0.04)])
def test_a_pf_from_design_points_counts_them_all(method, tolerance):
    result = method(CHAIN)
    assert result.pf == pytest.approx(PF, rel=tolerance) and result.converged


def test_a_search_that_may_not_continue_warns():
    assert UNFINISHED in rel.sorm(CHAIN, starts=32).warnings
    result = rel.importance_sampling(CHAIN, max_calls=3e4, target_cov=0.2)
    assert not result.converged and result.calls <= 3e4 and "cut short" in result.warnings[-1]


@pytest.mark.parametrize(("dimension", "plane"), [(2, 9), (5, 9), (5, 4.8)])
def test_a_sphere_is_one_mode(dimension, plane):
    variables = {"u": rel.Normal(mean=np.zeros(dimension), std=1)}
    result = rel.form(rel.Problem(lambda u: jnp.minimum(25 - jnp.sum(u**2), plane - u[0]), variables))
    assert 10 < len(result.design_points) <= 32 and UNFINISHED not in result.warnings
