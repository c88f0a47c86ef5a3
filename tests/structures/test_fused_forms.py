"""The forms of the solvers that a GPU takes. They are valid on any device, so these tests select them on a CPU too."""

import jax
import numpy as np
import pytest

from jaxrel.engine.kernels import fused_steps
from jaxrel.structures import Frame, GroundMotion, ShearBuilding, banded, banded_panels


@pytest.fixture
def select_fused_forms(monkeypatch):
    """Yields a function after whose call every block of more than one sample takes the fused form."""

    def select():
        small_panels = banded_panels.Settings(0, 0, max_elimination_products=13, max_substitution_products=9)
        monkeypatch.setattr(banded_panels, "SETTINGS", small_panels)
        monkeypatch.setattr(fused_steps, "SETTINGS", fused_steps.SETTINGS._replace(max_operations=600))
        monkeypatch.setattr(fused_steps, "should_fuse", lambda sample_count: sample_count > 1)

    with jax.enable_x64(True):
        yield select


def build_band(size, reach, sample_count):
    """Each entry of the band is an input of its own."""
    rows, columns = np.nonzero(np.triu(np.tril(np.ones((size, size)), reach)))
    inputs = np.random.default_rng(0).uniform(-1, 1, (len(rows), sample_count))
    inputs[rows == columns] += 2 * reach + 2
    matrices = np.zeros((sample_count, size, size))
    matrices[:, rows, columns] = matrices[:, columns, rows] = inputs.T
    return banded.Band(size, rows, columns, np.arange(len(rows)), 1.0), inputs, matrices


@pytest.mark.parametrize(("size", "reach"), [(1, 1), (19, 3), (9, 5)])
def test_panels_solve_as_lapack_does_and_a_negative_pivot_makes_only_its_sample_nan(select_fused_forms, size, reach):
    select_fused_forms()
    band, inputs, matrices = build_band(size, reach, 3)
    inputs[-1, 1] *= -1
    forces = np.random.default_rng(1).standard_normal((size, 3))
    x = jax.jit(lambda k, f: banded.substitute(*band.factorise(k, 1e-11), f))(inputs, forces)
    expected = np.linalg.solve(matrices, forces.T[..., None])[..., 0].T
    expected[:, 1] = np.nan
    np.testing.assert_allclose(x, expected, rtol=1e-12, atol=1e-15)


MOTION = GroundMotion(np.random.default_rng(0).standard_normal(30), dt=0.01)


@pytest.mark.slow
def test_fused_steps_give_the_peaks_of_a_shear_building(select_fused_forms):
    def compute_peaks(stiffness):
        building = ShearBuilding(2, mass=1, stiffness=stiffness, hysteresis="bouc-wen", yield_drift=1e-3)
        history = building.shake(MOTION, scale=1, damping=0.05, substeps=3)
        return history.peak_drifts(), history.peak_displacements()

    stiffnesses = np.array([100, 150, -1.0])
    expected = np.stack([compute_peaks(each) for each in stiffnesses], axis=1)
    select_fused_forms()
    np.testing.assert_allclose(jax.jit(jax.vmap(compute_peaks))(stiffnesses), expected, rtol=1e-11)


@pytest.mark.slow
def test_fused_steps_give_the_peaks_of_a_frame_whose_samples_need_different_substeps(select_fused_forms):
    frame = Frame.regular([5], [3])

    def compute_peak(I):
        modes = frame.modes(E=2e8, A=0.01, I=I, masses={(0, 1): 5, (1, 1): 5})
        return modes.shake(MOTION, scale=1, damping=0.05).peak_displacement((0, 1))

    inertias = np.array([1e-5, 1e-2, -1])
    expected = [compute_peak(each) for each in inertias]
    select_fused_forms()
    np.testing.assert_allclose(jax.jit(jax.vmap(compute_peak))(inertias), expected, rtol=1e-9)


@pytest.mark.slow
def test_panels_give_the_second_order_response_and_the_buckling_load(select_fused_forms):
    def compute_quantities(inertias):
        frame = Frame.regular([], [3, 3], loads={"P": {(0, 2): {"fx": 1, "fy": -50}}})
        section = {"E": 2e8, "A": 0.01, "I": inertias}
        sway = frame.solve(**section, second_order=True).displacement((0, 2), "x")
        return sway, frame.buckling_load(**section)

    inertias = np.array([1e-4, 2e-5, 3e-4])
    expected = jax.jit(jax.vmap(compute_quantities))(inertias)
    select_fused_forms()
    np.testing.assert_allclose(jax.jit(jax.vmap(compute_quantities))(inertias), expected, rtol=1e-8)
