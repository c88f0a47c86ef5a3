import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxrel.structures.eigen import compute_eigenpairs


@pytest.fixture(autouse=True)
def enable_float64():
    with jax.enable_x64(True):
        yield


@pytest.mark.parametrize("size", [1, 3, 9, pytest.param(8, marks=pytest.mark.slow)])
def test_eigenpairs_match_lapack_for_graded_repeated_and_scaled_eigenvalues(size):
    rng, count = np.random.default_rng(0), 500
    bases = np.linalg.qr(rng.standard_normal((count, size, size)))[0]
    spectra = 10 ** (-rng.uniform(size=(count, size)) * rng.choice([0, 1e-9, 1, 10, 20], (count, 1)))
    spectra = -np.sort(-spectra) * 10 ** rng.uniform(-100, 100, (count, 1))
    matrices = (bases * spectra[:, None]) @ bases.mT
    matrices[0, 0, 0] = np.nan
    values, vectors = map(np.asarray, jax.jit(jax.vmap(compute_eigenpairs))(matrices))
    assert np.isnan(values[0]).all()
    assert np.isnan(vectors[0]).all()
    assert (abs(values - spectra) / spectra[:, :1])[1:].max() < 1e-13
    assert (abs(matrices @ vectors - vectors * values[:, None]) / spectra[:, :1, None])[1:].max() < 1e-13
    assert abs(vectors.mT @ vectors - np.eye(size))[1:].max() < 1e-13


@pytest.mark.slow
def test_gradient_matches_that_of_eigh():
    root, weights = np.random.default_rng(1).standard_normal((2, 3, 3))

    def compute_sum(solve, root):
        values, vectors = solve(root @ root.T)
        return (weights * (vectors * jnp.log(values) @ vectors.T)).sum()

    gradient = jax.jit(jax.grad(compute_sum, argnums=1), static_argnums=0)
    np.testing.assert_allclose(gradient(compute_eigenpairs, root), gradient(jnp.linalg.eigh, root), rtol=1e-9)
