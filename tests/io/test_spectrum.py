import numpy as np
import pytest
from scipy import signal

import jaxrel as rel
from jaxrel.structures import GroundMotion


def build_motion(count):
    noise = np.random.default_rng(count).standard_normal(count)
    return GroundMotion(np.convolve(noise, [1, 2, 1], "full")[:count] * np.exp(-np.arange(count) / 60), dt=0.02)


@pytest.mark.parametrize(("count", "damping"), [(2, 0.05), (101, 0), (120, 0.05), (50, 0.99)])
def test_the_peaks_are_those_of_lsim_between_the_points_too(count, damping):
    motion, periods, expected = build_motion(count), np.array([0.02, 0.045, 0.13, 1, 10]), []
    for period in periods:
        substeps, w = int(np.clip(2 / period, 10, 100)), 2 * np.pi / period
        t = np.linspace(0, (count - 1) * 0.02, (count - 1) * substeps + 1)
        loads = np.interp(t, t[::substeps], motion.accelerations)
        expected.append(abs(signal.lsim(([w**2], [1, 2 * damping * w, w**2]), loads, t)[1]).max())
    np.testing.assert_allclose(motion.compute_spectrum(periods, damping), expected, rtol=1e-3)


@pytest.mark.parametrize("unit", [1e-8, 1e8])
def test_a_sudden_load_overshoots_by_the_closed_form(unit):
    spectrum = GroundMotion([-unit] * 3, dt=1).compute_spectrum([[0, 1e-6], [0.3, 3]], 0.05)
    overshoot = 1 + np.exp(-0.05 * np.pi / (1 - 0.05**2) ** 0.5)
    np.testing.assert_allclose(spectrum / unit, [[1, overshoot], [overshoot, overshoot]], rtol=1e-5)


def test_a_motion_at_rest_and_a_single_period():
    assert GroundMotion([0, 0, 0], dt=1).compute_spectrum(0.5) == 0
    assert isinstance(build_motion(50).compute_spectrum(1), float)


def test_a_limit_state_may_use_it_with_a_random_period():
    motion = build_motion(50)
    problem = rel.Problem(lambda T: 9 - motion.compute_spectrum(T), {"T": rel.LogNormal(mean=0.5, cov=0.1)})
    assert problem.g([1.0]) == pytest.approx(9 - motion.compute_spectrum(problem.to_physical([1.0])["T"]))


@pytest.mark.parametrize(
    ("periods", "damping", "message"),
    [([1, -1], 0.05, "not -1"), ([np.nan], 0.05, "not nan"), (1, 5, "0.05 for 5 %"), (1, [0.02, 0.05], "one ratio")],
)
def test_bad_arguments(periods, damping, message):
    with pytest.raises(ValueError, match=message):
        build_motion(50).compute_spectrum(periods, damping)
