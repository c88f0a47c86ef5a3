import jax.numpy as jnp
import numpy as np
from scipy.special import ndtr

import jaxrel as rel
from jaxrel.analysis import rare_event_route
from jaxrel.sampling.mixture_fitting import fit_clusters
from jaxrel.sampling.search import design_points

SIZE = 128


def standard(g):
    return rel.Problem(g, {"u": rel.Normal(mean=np.zeros(SIZE), std=1)})


def assert_near(result, pf):
    assert result.converged and abs(result.pf / pf - 1) < 3.5 * result.cov


def test_one_design_point_is_used_without_a_fit():
    result = rel.analyze(standard(lambda u: 4 - u.sum() / SIZE**0.5), target_cov=0.05)
    assert_near(result, ndtr(-4))
    assert result.method == "importance_sampling" and result.calls < 50_000 and not result.warnings


def test_subset_simulation_gets_the_budget_where_no_mixture_will_pay(monkeypatch):
    monkeypatch.setattr(rare_event_route, "fit_audited_proposal", None)
    monkeypatch.setattr(
        design_points, "_SETTINGS", design_points._SETTINGS._replace(free_operations=0)
    )  # as for a costly g
    # Any one of 256 half-spaces, in a form that hides them.
    result = rel.analyze(standard(lambda u: 4.5 - jnp.sum(u**200) ** (1 / 200)), target_cov=0.1)
    assert_near(result, 1 - (1 - 2 * ndtr(-4.5)) ** SIZE)
    assert result.method == "subset_simulation" and result.calls < 60_000
    assert "kept short" in result.notes[0] and not result.warnings


def test_a_mode_behind_a_misleading_slope_is_not_lost():
    def g(u):
        return jnp.where(u[1] > 3.8, -1.0, 4 - u[0])

    assert_near(rel.analyze(standard(g), target_cov=0.05), 1 - ndtr(4) * ndtr(3.8))


def test_clusters_are_told_apart_without_a_full_decomposition(monkeypatch):
    sizes, eigh = [], np.linalg.eigh
    monkeypatch.setattr(np.linalg, "eigh", lambda matrix: sizes.append(len(matrix)) or eigh(matrix))
    points = np.random.default_rng(0).standard_normal((4000, 300))
    points[:, 7] = np.repeat([-4, 4], 2000) + 0.25 * points[:, 7]
    parts = fit_clusters(points)
    assert sorted(round(part.mean[7]) for part in parts) == [-4, 4] and max(sizes) < 20
    assert all(part.rest == 1 and abs(part.axes[0, 7]) > 0.99 and part.scales[0] < 0.6 for part in parts)
