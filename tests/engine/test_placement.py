"""Each job runs where it ends soonest. Without an accelerator, the CPU stands in for one."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxrel as rel
from jaxrel.engine import evaluation, routes
from jaxrel.engine.hardware import placement, platform
from jaxrel.engine.hardware.workers import Pool
from jaxrel.engine.kernels import spans
from jaxrel.structures import Frame

VARIABLES = {"x": rel.Exponential(mean=np.ones(12))}
PROBLEM = rel.Problem(lambda x: 24 - jnp.sum(x), VARIABLES)


@pytest.fixture(autouse=True)
def _with_accelerator(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    monkeypatch.setattr(placement, "has_host_and_accelerator", lambda: True)
    monkeypatch.setattr(platform, "_MAX_DEVICE_BLOCK", 4096)
    monkeypatch.setattr(platform, "count_cores", lambda: 2)


@pytest.fixture
def device_calls(monkeypatch):
    """The names of the kernels that are called on the accelerator."""
    names = []

    def record_calls(module, name):
        kernel = getattr(module, name)

        def call(*args, **static):
            if not platform.on_cpu():
                names.append(name)
            return kernel(*args, **static)

        monkeypatch.setattr(module, name, call)

    record_calls(spans, "count_outcomes"), record_calls(spans, "evaluate_rows")
    record_calls(evaluation, "_run_fused_steps")
    return names


def set_break_even(monkeypatch, sample_count):
    """The accelerator repays its compilation from `sample_count` samples of `PROBLEM`."""
    seconds = routes.estimate_host_seconds(PROBLEM.model.cost, sample_count)
    free = dict.fromkeys(["device_call", "device_step", "transfer", "device_compilation_per_equation"], 0)
    monkeypatch.setattr(routes, "SETTINGS", routes.Settings(device_compilation=seconds, **free))


def test_small_jobs_compile_nothing_for_the_accelerator():
    default_devices = []

    def record_device(event, duration, **details):
        if event.endswith("backend_compile_duration"):
            default_devices.append((jax.default_device.value, details))

    jax.monitoring.register_event_duration_secs_listener(record_device)
    try:
        problem = rel.Problem(lambda x: 25 - jnp.sum(x), VARIABLES)
        rel.form(problem), rel.monte_carlo(problem, 1e4), problem.g(np.zeros(12)), problem.sample(10)
        Frame.regular([5], [3], loads={"wind": {(0, 1): {"fx": 1}}}).solve(E=1, A=1, I=1, loads={"wind": 1})
    finally:
        jax.monitoring.unregister_event_duration_listener(record_device)
    assert default_devices and not [details for device, details in default_devices if device != "cpu"]


@pytest.mark.parametrize(("samples", "target", "is_offloaded"), [(2e4, None, False), (4e4, None, True),
                                                                  (1e9, 0.3, False), (1e9, 0.08, True)])  # fmt: skip
def test_monte_carlo_moves_when_the_job_repays_it(samples, target, is_offloaded, device_calls, monkeypatch):
    set_break_even(monkeypatch, 3e4)
    estimate = rel.monte_carlo(PROBLEM, samples, target_cov=target)
    assert bool(device_calls) == is_offloaded
    device_calls.clear()
    with jax.default_device("cpu"):
        expected = rel.monte_carlo(PROBLEM, samples, target_cov=target)
    assert not device_calls
    np.testing.assert_array_equal(estimate.history["pf"], expected.history["pf"])


def test_the_default_device_sends_a_small_job_to_the_accelerator(device_calls, monkeypatch):
    monkeypatch.setattr(platform, "on_cpu", lambda: jax.default_device.value == "cpu")
    with jax.default_device(jax.devices()[0]):
        rel.monte_carlo(PROBLEM, 100)
    assert device_calls


def test_subset_simulation_moves_once_its_forecast_repays_it(device_calls, monkeypatch):
    set_break_even(monkeypatch, 3e4)
    with jax.default_device("cpu"):
        expected = rel.subset_simulation(PROBLEM, target_cov=0.04)
    estimate = rel.subset_simulation(PROBLEM, target_cov=0.04)
    assert {"evaluate_rows", "_run_fused_steps"} <= set(device_calls)
    assert estimate.pf == pytest.approx(expected.pf, rel=0.01)


def test_worker_threads_inherit_the_placement():
    def get_placement():
        return platform.on_cpu(), placement.can_offload()

    with placement.host_by_default(), Pool(1, platform.get_devices()[:1]) as pool:
        assert pool.submit(get_placement).result() == (True, True)
    assert get_placement() == (False, False)


def test_a_black_box_keeps_the_users_default_device():
    default_devices = set()

    def g(x):
        default_devices.add(jax.default_device.value)
        return 2 - x

    rel.monte_carlo(rel.Problem(rel.BlackBox(g), {"x": rel.Normal(mean=0, std=1)}), 10)
    assert default_devices == {None}
