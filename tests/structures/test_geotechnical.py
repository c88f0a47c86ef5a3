import jax
import numpy as np
import pytest

import jaxrel as rel
from jaxrel.structures import WinklerBeam, tunnel_convergence

POSITIONS = [1.5, 7.5, 13.5]
BEAM = WinklerBeam(15, POSITIONS)


def compute_hetenyi_solution(x, a, rate, length=15.0):
    x, a = (rate * np.where(x <= a, each, length - each) for each in (x, a))
    l, b = rate * length, rate * length - a
    P = np.sinh(l) * np.cos(a) * np.cosh(b) - np.sin(l) * np.cosh(a) * np.cos(b)
    Q = np.sinh(l) * (np.sin(a) * np.cosh(b) - np.cos(a) * np.sinh(b))
    Q += np.sin(l) * (np.sinh(a) * np.cos(b) - np.cosh(a) * np.sin(b))
    shape = 2 * np.sinh(x) * np.sin(x) * P + (np.cosh(x) * np.sin(x) - np.sinh(x) * np.cos(x)) * Q
    return shape / (2 * rate * (np.sinh(l) ** 2 - np.sin(l) ** 2))


@pytest.mark.parametrize("positions", [POSITIONS, [0, 15, 15], [14, 0.2, 0.5]])
@pytest.mark.parametrize("rate", [0.02, 0.1, 0.49, 1.5, 5])
def test_moments_and_their_maximum_against_hetenyi(positions, rate):
    beam, x = WinklerBeam(15, positions), np.linspace(0, 15, 30_001)
    for loads in np.random.default_rng(0).normal(1, 1, (10, 3)):
        response = beam.solve(EI=1, k=4 * rate**4, loads=loads)
        exact = sum(load * compute_hetenyi_solution(x, a, rate) for load, a in zip(loads, positions, strict=True))
        np.testing.assert_allclose(response.moment(x), exact, atol=1e-9 * abs(exact).max())
        assert response.max_moment() == pytest.approx(abs(exact).max(), rel=3e-6)


def test_a_very_long_beam_is_an_endless_one():
    response = WinklerBeam(1e4, [4e3]).solve(EI=3, k=12, loads=[2])
    assert (response.max_moment(), response.deflection(4e3)) == pytest.approx((2 / 4, 2 / (2 * 12)))


@pytest.mark.slow
def test_the_gradient_of_a_maximum_between_the_loads(x64):
    def compute_peak(x):
        return BEAM.solve(EI=x[0], k=x[1], loads=[x[2], 0.0, 1.0]).max_moment()

    x = np.array([900, 5, 1.3])
    differences = [(compute_peak(x + step) - compute_peak(x - step)) / 2e-5 for step in 1e-5 * np.diag(x)]
    np.testing.assert_allclose(jax.jit(jax.grad(compute_peak))(x) * x, differences, rtol=1e-6)


@pytest.mark.slow
def test_the_published_design_point():
    result = rel.form(rel.examples.load("winkler-beam"))
    assert result.beta == pytest.approx(2.3833, abs=1e-5)
    published = {"W1": 1.1704, "W2": 2.0305, "W3": 0.9038, "ks": 52.1349, "Eb": 11343.99, "Ib": 0.0227}
    assert result.x == pytest.approx(published, rel=1e-4, abs=2e-5)


SITE = {"in_situ_stress": 1, "face_pressure": 1, "poisson": 0.25, "bolt_diameter": 0.025, "bolt_modulus": 210e3}
MEANS = {"E": 3200, "bolt_length": 5, "ring_spacing": 2, "bolts_per_ring": 36, "radius": 5}


@pytest.mark.parametrize(
    ("change", "movement"),
    [
        ({}, 1.9401613e-3),
        ({"radius": 2}, 7.670438e-4),
        ({"E": 250, "bolt_length": 1, "ring_spacing": 1, "bolts_per_ring": 72, "radius": 1}, 3.0526510e-3),
        ({"bolts_per_ring": 0}, 1.953125e-3),
        ({"in_situ_stress": 1.75, "face_pressure": 0.875}, 3.406626e-3),
        ({"E": -1}, np.nan),
    ],
)
def test_the_tunnel_against_radial_finite_elements(change, movement):
    assert tunnel_convergence(**SITE | MEANS | change) == pytest.approx(movement, rel=2e-7, nan_ok=True)


def test_bad_beams():
    with pytest.raises(ValueError, match="positions from 0 to 15"):
        WinklerBeam(15, [16])
    with pytest.raises(ValueError, match="each of the 3 positions"):
        BEAM.solve(EI=1, k=1, loads=[1])
    assert np.isnan(BEAM.solve(EI=-1, k=-1, loads=[1, 1, 1]).max_moment())
