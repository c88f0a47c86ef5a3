import contextlib
import os
import signal
import subprocess
import sys
import textwrap

import jax
import pytest
from hypothesis import settings

from jaxrel.engine import code_cache, routes
from jaxrel.engine.hardware import placement

# The test processes already fill the cores, and idle BLAS threads spin.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # the test processes share a GPU
os.environ["MPLBACKEND"] = "agg"
os.environ["JAXREL_NO_CACHE"] = "1"  # no test may touch the cache of whoever runs it

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")


@pytest.fixture
def x64():
    """For tests that differentiate. The rest run with JAX's defaults, as users do."""
    with jax.enable_x64(True):
        yield


@pytest.fixture
def compiled(monkeypatch):
    """Even the smallest job is compiled and fused."""
    monkeypatch.setattr(routes, "SETTINGS", routes.Settings(reuses=float("inf")))


@pytest.fixture
def host():
    """For a test of the CPU's own kernels and threads, on a machine that may have an accelerator."""
    with jax.default_device("cpu"):
        yield


@pytest.fixture
def accelerator(monkeypatch):
    """Every job takes the accelerator's route: on the accelerator if there is one, and otherwise on the CPU."""
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    monkeypatch.setattr(placement, "has_host_and_accelerator", lambda: False)


@pytest.fixture
def ctrl_c():
    """A shell starts a background job with SIGINT ignored."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


@pytest.fixture
def compilations():
    """`with compilations() as seen:` lists every compilation made inside the block."""

    @contextlib.contextmanager
    def record_compilations():
        seen = []

        def record_event(event, duration, **details):
            if event.endswith("backend_compile_duration"):
                seen.append(details)

        jax.monitoring.register_event_duration_secs_listener(record_event)
        try:
            yield seen
        finally:
            jax.monitoring.unregister_event_duration_listener(record_event)

    return record_compilations


@pytest.fixture
def run_python():
    """Run a script in a new interpreter and return what it printed."""

    def run_script(script, timeout=180, **environment):
        done = subprocess.run(
            [sys.executable, "-c", textwrap.dedent(script)],
            capture_output=True,
            text=True,
            timeout=timeout,
            env=os.environ | environment,
        )
        assert done.returncode == 0, done.stderr
        return done.stdout

    return run_script


@pytest.fixture(autouse=True, scope="module")
def _release_compiled_code():
    """Thousands of live executables would exhaust the process's memory maps."""
    yield
    code_cache.clear_cache()
    jax.clear_caches()
