import os
import runpy
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate

import jaxrel as rel
from jaxrel.examples.other_structures import synthetic_record
from jaxrel.structures import Frame, GroundMotion, ShearBuilding, read_record

MOTION = synthetic_record().until(3)
RECORD = Path(os.environ.get("JAXREL_RECORDS", Path(__file__).parents[3] / "shared/records")) / "NR94cnp.txt"
TWO = {"mass": [2.0, 1.0], "stiffness": [150.0, 100.0], "yield_drift": [0.01, 0.008], "hardening": 0.1}


def test_a_sudden_load_on_an_elastic_plastic_storey_balances_energy():
    """The load's work P d equals Fy (d - dy / 2) at the peak."""
    building = ShearBuilding(1, mass=2, stiffness=200, yield_force=8)
    history = building.shake(GroundMotion(np.ones(1000), dt=0.001), scale=3, damping=0)
    assert history.peak_drifts() == pytest.approx([8 * 0.04 / 2 / (8 - 6)], rel=1e-4)


@pytest.mark.slow
def test_bouc_wen_against_an_adaptive_integrator():
    m, k, dy = (np.array(TWO[name]) for name in ("mass", "stiffness", "yield_drift"))
    building, to_drifts = (
        ShearBuilding(2, **TWO, hysteresis="bouc-wen", exponent=1.5, unloading=1.4),
        np.diff(np.eye(3))[1:].T,
    )
    omega = np.sqrt(np.sort(np.linalg.eigvals(to_drifts.T @ np.diag(k) @ to_drifts / m)))
    times = MOTION.dt * np.arange(len(MOTION.accelerations))

    def compute_rates(t, state):
        x, v, z = state.reshape(3, 2)
        rate = to_drifts @ v
        shear = k * (0.1 * to_drifts @ x + 0.9 * dy * z + 0.1 / omega.sum() * rate)
        a = (
            -to_drifts.T @ shear / m
            - 0.1 * omega.prod() / omega.sum() * v
            - 9 * np.interp(t, times, MOTION.accelerations)
        )
        return np.r_[v, a, (rate - abs(z) ** 0.5 * (0.7 * abs(rate) * z + 0.3 * rate * abs(z))) / dy]

    x, _, z = integrate.solve_ivp(
        compute_rates, times[[0, -1]], np.zeros(6), t_eval=times, rtol=1e-6, atol=1e-9
    ).y.reshape(3, 2, -1)
    history, drifts = building.shake(MOTION, scale=9, damping=0.05, substeps=5), (to_drifts @ x).T
    assert abs(drifts[:, 0]).max() > 2 * dy[0]
    np.testing.assert_allclose(building.periods, 2 * np.pi / omega)
    np.testing.assert_allclose(history.drifts(), drifts, atol=1e-3 * abs(drifts).max())
    np.testing.assert_allclose(history.shears(), k * (0.1 * drifts + 0.9 * dy * z.T), atol=3e-3)
    np.testing.assert_allclose(history.peak_displacements(), abs(x).max(axis=1), rtol=2e-3)
    assert "largest drift" in rel.plot.structure(history).get_title("left")


@pytest.mark.slow
@pytest.mark.parametrize("hysteresis", ["bilinear", "bouc-wen"])
def test_against_opensees(hysteresis, tmp_path):
    pytest.importorskip("openseespy.opensees")
    peer = runpy.run_path(str(Path(__file__).with_name("opensees_building.py")))["peak_drifts"]
    motion = read_record(RECORD, dt=0.01).until(15) if RECORD.exists() else synthetic_record()
    storeys = {"mass": [8e3] * 6, "stiffness": np.linspace(1.2e7, 7e6, 6), "yield_drift": [6e-3] * 6, "hardening": 0.1}
    expected = peer(
        9.81 * motion.accelerations, 0.01, 16, **storeys, hysteresis=hysteresis, envelope=tmp_path / "peaks"
    )
    history = ShearBuilding(6, **storeys, hysteresis=hysteresis).shake(motion, scale=9.81, damping=0.05, substeps=2)
    np.testing.assert_allclose(history.peak_drifts(), expected, rtol=0.01)


def compute_drift(x):
    building = ShearBuilding(
        2,
        mass=[2 * x[0], 1],
        stiffness=[150 * x[1], 100],
        yield_force=x[2],
        hardening=0.1 * x[3],
        hysteresis="bouc-wen",
    )
    motion = GroundMotion(MOTION.accelerations + x[4] - 1, dt=MOTION.dt)
    return building.shake(motion, scale=9, damping=0.05 * x[5]).peak_drifts().max()


@pytest.mark.slow
def test_gradients_match_differences_and_bad_samples_are_undefined(x64):
    x, steps, batch = np.linspace(0.95, 1.05, 6), 1e-7 * np.eye(6), jax.jit(jax.vmap(compute_drift))
    values = batch(np.r_[x + steps, x - steps])
    np.testing.assert_allclose(jax.jit(jax.grad(compute_drift))(x), (values[:6] - values[6:]) / 2e-7, rtol=1e-4)
    bad = np.r_[x - 2 * np.diag([1, 1, 1, 1, np.inf, 1]), x + np.diag([np.inf, 1e3, np.nan, 20, np.nan, 30])]
    assert np.isnan(batch(bad)).all()


def test_memory_does_not_grow_with_a_shared_record(x64):
    def measure_memory(points):
        motion = GroundMotion(np.ones(points), dt=0.005)
        peaks = jax.vmap(lambda s: ShearBuilding(2, **TWO).shake(motion, scale=s, damping=0.05).peak_drifts())
        return jax.jit(peaks).lower(np.ones(256)).compile().memory_analysis().temp_size_in_bytes

    assert measure_memory(20_000) < 20_000 * 256 * 8 / 20  # a twentieth of one number for each step and sample


@pytest.mark.slow
def test_a_frame_takes_a_record_for_each_sample(x64):
    modes = Frame.regular([], [3.0]).modes(E=1e3, A=1, I=1, masses={(0, 1): 1.0})

    def compute_peak(a):
        return modes.shake(GroundMotion(a, dt=0.01), scale=1, damping=0.05).peak_displacement((0, 1))

    records = np.random.default_rng(0).standard_normal((2, 80))
    peaks = jax.vmap(compute_peak)(records)
    np.testing.assert_allclose(peaks, [compute_peak(each) for each in records], rtol=1e-12)
    assert jnp.dot(jax.grad(compute_peak)(records[1]), records[1]) == pytest.approx(peaks[1])  # as it is homogeneous


def test_a_long_step_warns_and_an_unstable_one_is_undefined():
    def margin(k):
        return (
            1 - ShearBuilding(1, mass=1, stiffness=k, yield_drift=1).shake(MOTION, scale=1, damping=0).peak_drifts()[0]
        )

    with pytest.warns(UserWarning, match="undefined. Give shake substeps=16"):
        assert np.isnan(margin(4e4))
    with pytest.warns(UserWarning, match="more than 1 %. Give shake substeps=2"):
        rel.Problem(margin, {"k": rel.LogNormal(mean=400, cov=0.1)})


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"mass": [1, 2, 3]}, "each of the 2 storeys"),
        ({"hardening": 5}, "ratio from 0 to 1"),
        ({"yield_force": 1}, "either yield_drift or yield_force"),
        ({"exponent": 2}, "only for hysteresis='bouc-wen'"),
        ({"hysteresis": "pinched"}, "must be one of"),
    ],
)
def test_bad_input(change, message):
    with pytest.raises(ValueError, match=message):
        ShearBuilding(2, **TWO | change)
