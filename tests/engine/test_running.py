import time

import jax
import jax.extend
import numpy as np
import pytest
from jax.interpreters import mlir

import jaxrel as rel
from jaxrel.cli import main
from jaxrel.engine import running
from jaxrel.engine.hardware import platform
from jaxrel.sampling import integration
from jaxrel.sampling.crude import counting

VARIABLES = {"x": rel.Normal(mean=0, std=1)}


def interrupt_at(monkeypatch, module, call):
    """Ctrl-C, just after the module has kept so many estimates."""
    calls = []

    def keep(*arguments):
        running.set_partial_estimate(*arguments)
        calls.append(None)
        if len(calls) == call:
            raise KeyboardInterrupt

    monkeypatch.setattr(module, "set_partial_estimate", keep)


@pytest.mark.parametrize(("module", "call", "beta", "pf"), [(integration, 2, 4, 3.167e-5), (counting, 8, 1, 0.1587)])
def test_ctrl_c_leaves_the_estimate_so_far(monkeypatch, module, call, beta, pf):
    interrupt_at(monkeypatch, module, call)
    with pytest.raises(KeyboardInterrupt) as caught:
        rel.analyze(rel.Problem(lambda x: beta - x, VARIABLES), target_cov=0.002)
    estimate = caught.value.result
    assert estimate.pf == pytest.approx(pf, rel=0.3) and estimate.cov > 0.002
    assert not estimate.converged and "interrupted" in estimate.warnings[0]


def test_the_estimate_of_a_derived_problem_is_not_attached(monkeypatch):
    interrupt_at(monkeypatch, counting, 2)
    with (
        pytest.raises(KeyboardInterrupt) as caught,
        running.track_run("sweep", rel.Problem(lambda x: 3 - x, VARIABLES)),
    ):
        rel.monte_carlo(rel.Problem(lambda x: 1 - x, VARIABLES), 1e4)
    assert caught.value.result is None


def test_the_command_prints_the_estimate_so_far_apart_from_results(monkeypatch, capsys):
    interrupt_at(monkeypatch, counting, 8)
    assert main(["run", "r-s", "--samples", "1e6"]) == 130
    out, err = capsys.readouterr()
    assert not out and "95 % interval" in err


@pytest.mark.parametrize("setting", ["1", "0"])
def test_progress_is_logged_on_request(monkeypatch, capsys, setting):
    monkeypatch.setenv("JAXREL_PROGRESS", setting)
    monkeypatch.setattr(running, "_LOG_INTERVAL_SECONDS", 0.01)
    problem = rel.Problem(lambda x: 1 - x, VARIABLES)
    with running.track_run("analyze", problem):
        rel.monte_carlo(problem, 1e4)
        time.sleep(0.2)
    assert ("pf so far 1." in capsys.readouterr().err) == (setting == "1")


@pytest.mark.parametrize("error", [KeyboardInterrupt, ValueError])
def test_a_kernel_whose_first_compilation_raised_is_then_compiled_once(compilations, error):
    errors, primitive = [error], jax.extend.core.Primitive("identity")

    def lower(context, x):
        if errors:
            raise errors.pop()
        return [x]

    primitive.def_abstract_eval(lambda x: x)
    mlir.register_lowering(primitive, lower)
    x = np.ones(3, "float32")
    kernel = platform.jit(lambda x: 2 * primitive.bind(x), jax.make_jaxpr(primitive.bind)(x))
    with pytest.raises(error):
        kernel(x)
    with compilations() as seen:
        assert [kernel(x).tolist() for _ in range(3)] == [[2, 2, 2]] * 3
    assert len(seen) == 1
