import os
from pathlib import Path

import jax
import numpy as np
import pytest
from scipy import linalg, signal

import jaxrel as rel
from jaxrel.examples.other_structures import synthetic_record
from jaxrel.structures import Frame, GroundMotion

MOTION = synthetic_record().until(6)
RECORD = Path(os.environ.get("JAXREL_RECORDS", Path(__file__).parents[3] / "shared/records")) / "NR94cnp.txt"
MAST = Frame.regular([], [3.0] * 4)
MASSES = {(0, floor): 5.0 - floor for floor in range(1, 5)}
CANTILEVER = Frame.regular([], [1.0])
SINE = GroundMotion(0.2 * np.sin(np.pi / 2 * np.arange(101) + np.pi / 4), 0.02)
STOREY = {"mass": 1, "stiffness": 1, "hysteresis": "elastic"}


def simulate_finely(system, motion, substeps):
    indices = np.arange((len(motion.accelerations) - 1) * substeps + 1) / substeps
    accelerations = np.interp(indices, np.arange(len(motion.accelerations)), motion.accelerations)
    return signal.lsim(system, accelerations, motion.dt * indices)[1]


def compute_pseudo_acceleration(period, motion, damping=0.05, **conversion):
    omega = 2 * np.pi / period
    modes = CANTILEVER.modes(E=omega**2 / 3, A=1, I=1, masses={(0, 1): 1})
    return modes.shake(motion, damping=damping, **conversion or {"scale": 1}).peak_displacement((0, 1)) * omega**2


@pytest.mark.slow
def test_a_resonant_peak_between_the_points_of_a_record():
    assert compute_pseudo_acceleration(0.08, SINE) == pytest.approx(1.621, abs=1e-3)


@pytest.mark.parametrize("damping", [0, 0.05, 0.5])
@pytest.mark.parametrize("period", [0.004, 0.02, 0.05, 0.08, 0.3])
def test_peaks_against_a_finely_sampled_oscillator(period, damping):
    motion, omega = GroundMotion(np.random.default_rng(0).normal(size=101), 0.02), 2 * np.pi / period
    exact = simulate_finely(([omega**2], [1, 2 * damping * omega, omega**2]), motion, max(40, round(2 / period)))
    assert compute_pseudo_acceleration(period, motion, damping) == pytest.approx(abs(exact).max(), rel=2e-3)


@pytest.mark.slow
def test_peaks_and_their_derivatives_do_not_depend_on_the_block(x64):
    def compute_peak(period):
        return compute_pseudo_acceleration(period, SINE)

    periods, step = np.array([0.031, 0.083, 0.9]), 1e-7
    expected = [compute_peak(each) for each in periods]
    np.testing.assert_allclose(jax.jit(jax.vmap(compute_peak))(periods), expected, rtol=1e-9)
    slope = jax.jit(jax.vmap(jax.grad(compute_peak)))
    differences = [(compute_peak(each + step) - compute_peak(each - step)) / (2 * step) for each in periods]
    np.testing.assert_allclose(slope(periods), differences, rtol=1e-5)
    curvature = (slope(periods + step) - slope(periods - step)) / (2 * step)
    np.testing.assert_allclose(jax.jit(jax.vmap(jax.hessian(compute_peak)))(periods), curvature, rtol=1e-4)


@pytest.mark.parametrize(
    ("unit", "scale"), [("m/s2", 9.80665), ("m/s2", 12), ("gal", 9.81), ("gal", 386.1), ("m/s2", 0.01), ("g", 1)]
)
def test_a_scale_from_another_unit_is_refused(unit, scale):
    motion = GroundMotion(SINE.accelerations, SINE.dt, unit=unit)
    for structure in (MAST.modes(E=1, A=1, I=1, masses=MASSES), rel.structures.ShearBuilding(1, **STOREY)):
        with pytest.raises(ValueError, match=f"is in {motion.unit}, but scale={scale:g}.*length_unit"):
            structure.shake(motion, scale=scale, damping=0.05)


def test_a_random_scale_from_another_unit_is_refused():
    motion, building = GroundMotion([0, 1, 0], 0.01, unit="m/s2"), rel.structures.ShearBuilding(1, **STOREY)

    def margin(intensity):
        return 1 - building.shake(motion, scale=9.81 * intensity, damping=0.05).peak_drifts()[0]

    with pytest.raises(ValueError, match="is in m/s2"):
        rel.Problem(margin, {"intensity": rel.LogNormal(mean=1, cov=0.3)})


def test_length_unit_converts_the_motion():
    in_g, unscaled = GroundMotion(SINE.accelerations, SINE.dt, unit="g"), compute_pseudo_acceleration(0.5, SINE)
    for motion, conversion, factor in [
        (in_g, {"length_unit": "mm", "scale": 2}, 2 * 9806.65),
        (in_g.to("gal"), {"length_unit": "m"}, 9.80665),
        (in_g.to("gal"), {"scale": 10}, 9806.65),
        (in_g.to("m/s2"), {"scale": 2.5}, 2.5 * 9.80665),
        (in_g, {"scale": 0.1 * 9.81}, 0.981),
    ]:
        assert compute_pseudo_acceleration(0.5, motion, **conversion) == pytest.approx(factor * unscaled)
    for motion, conversion, message in [
        (in_g, {"length_unit": "m", "scale": 9.81}, "Remove scale"),
        (in_g, {"length_unit": "yd"}, "one of m, cm"),
        (SINE, {"length_unit": "m"}, "needs the motion's unit"),
    ]:
        with pytest.raises(ValueError, match=message):
            compute_pseudo_acceleration(0.5, motion, **conversion)


@pytest.mark.slow
@pytest.mark.parametrize(("EI", "damping"), [(2e5, 0.05), (2e5, 0.0), (2e5, 0.3), (2e1, 0.02), (2e9, 0.05)])
def test_a_mast_against_a_state_space_solution(EI, damping):
    heights, mass = 3.0 * np.arange(1, 5), np.diag(list(MASSES.values()))
    low, high = np.minimum.outer(heights, heights), np.maximum.outer(heights, heights)
    stiffness = np.linalg.inv(low**2 * (3 * high - low) / (6 * EI))
    omega = np.sqrt(linalg.eigvalsh(stiffness, mass))
    viscous = 2 * damping * (omega[0] * omega[2] * mass + stiffness) / (omega[0] + omega[2])
    dynamics = np.block([[0 * mass, np.eye(4)], [-np.linalg.solve(mass, stiffness), -np.linalg.solve(mass, viscous)]])
    system = dynamics, np.repeat([0, -9.81], 4)[:, None], np.eye(4, 8), np.zeros((4, 1))
    exact = simulate_finely(system, MOTION, 50)

    modes = MAST.modes(E=EI, A=1, I=1, masses=MASSES)
    response = modes.shake(MOTION, scale=9.81, damping=damping, damped_modes=(1, 3))
    np.testing.assert_allclose(modes.periods, 2 * np.pi / omega, rtol=1e-9)
    np.testing.assert_allclose(response.displacement((0, 4)), exact[::50, 3], atol=1e-8 * abs(exact).max())
    assert response.peak_displacement((0, 4)) == pytest.approx(abs(exact[:, 3]).max(), rel=2e-3)
    drift = abs(exact[:, 2] - exact[:, 1]).max()
    assert response.peak_displacement((0, 3), relative_to=(0, 2)) == pytest.approx(drift, rel=2e-3)
    assert response.peak_moment("columns")[0] == pytest.approx(abs(exact @ stiffness @ heights).max(), rel=2e-3)


@pytest.mark.slow
def test_a_vertical_step_doubles_the_static_deflection():
    modes = MAST.modes(E=1e4, A=1, I=1, masses={(0, 4): {"x": 0, "y": 2.0}})
    response = modes.shake(GroundMotion(np.ones(2001), modes.periods[0] / 2000), scale=3, damping=0, direction="y")
    assert response.peak_displacement((0, 4), "y") == pytest.approx(2 * 6 * 12 / 1e4, rel=1e-9)


@pytest.mark.slow
def test_the_seismic_frame_batches_and_differentiates(x64):
    problem = rel.examples.load("seismic-frame", record=MOTION)
    u, steps = np.linspace(-1, 1, 7), 1e-5 * np.eye(7)
    values = problem.g(np.stack([u + steps, u - steps]))
    np.testing.assert_allclose(jax.grad(problem.g)(u), (values[0] - values[1]) / 2e-5, atol=1e-9)
    assert values[0, 0] == pytest.approx(problem.g(u + steps[0]), rel=1e-10)


@pytest.mark.skipif(not RECORD.exists(), reason="the Canoga Park record is not distributed with jaxrel")
@pytest.mark.parametrize(
    ("bay", "floor_load", "peak", "pf"),
    [(9.144, 35.03, 2.0662, None), (7.62, 35.03, 1.2627, None), (9.144, 25, 1.0799, None), (9.144, 26, 1.1883, 0.0305)],
)
def test_the_seismic_frame_with_the_real_record(bay, floor_load, peak, pf):
    problem = rel.examples.load("seismic-frame", record=RECORD, dt=0.01, bay=bay, floor_load=floor_load)
    means = problem.to_standard({name: variable.mean for name, variable in problem.variables.items()})
    assert 100 * (0.01905 - problem.g(means)) == pytest.approx(peak, abs=1e-4)
    if pf:
        assert rel.monte_carlo(problem, 1e5).pf == pytest.approx(pf, rel=0.06)


def test_invalid_samples_and_arguments():
    for properties in ({"E": -1, "masses": MASSES}, {"E": 1, "masses": MASSES | {(0, 1): -1}}):
        response = MAST.modes(A=1, I=1, **properties).shake(MOTION, scale=1, damping=0.05)
        assert np.isnan(response.peak_displacement((0, 4)))
    modes = MAST.modes(E=1, A=1, I=1, masses=MASSES)
    for options, message in [({"damping": 5}, "0.05 for 5 %"), ({"damping": 0.1, "damped_modes": (0, 1)}, "1 to 4"),
                             ({"damping": 0.1, "direction": "y"}, "no mass in y")]:  # fmt: skip
        with pytest.raises(ValueError, match=message):
            modes.shake(MOTION, scale=1, **options)
    with pytest.raises(ValueError, match="free to move"):
        MAST.modes(E=1, A=1, I=1, masses={(0, 0): 1})
    with pytest.raises(ValueError, match="in g"):
        rel.examples.load("seismic-frame", record=GroundMotion([0, 412], 0.01))


@pytest.mark.slow
def test_the_seismic_frame_converts_a_weak_record_of_another_unit():
    in_g = GroundMotion(MOTION.accelerations / 200, MOTION.dt, unit="g")
    values = [rel.examples.load("seismic-frame", record=each).g(np.zeros(7)) for each in (in_g, in_g.to("gal"))]
    assert values[1] == pytest.approx(values[0], rel=1e-12)
