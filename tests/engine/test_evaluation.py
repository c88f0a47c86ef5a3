import io
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special

import jaxrel as rel
from jaxrel.engine import progress
from jaxrel.engine.hardware import platform
from jaxrel.engine.kernels import seeded
from jaxrel.engine.kernels.probabilities import RandomDraw
from jaxrel.engine.kernels.threefry import convert_words, derive_row_keys, generate_word_pairs

MIXED = rel.Problem(
    lambda a, b, c, d: jnp.sqrt(a + 2) + b.sum() - c * d - 1,
    {
        "a": rel.Normal(mean=0, std=1),
        "b": rel.Exponential(mean=[1, 2]),
        "c": rel.Gumbel(mean=1, std=1),
        "d": rel.Normal(mean=1, std=1),
    },
)


def count_reference_outcomes(problem, first_pair, pairs, skip, take):
    with jax.enable_x64(True):
        words = generate_word_pairs(jnp.asarray(derive_row_keys(3, problem.dimension)), jnp.int64(first_pair), pairs)
        u = np.stack([RandomDraw(convert_words(words, parity), jnp.float64).u for parity in (0, 1)], axis=-1)
    g = problem.g(u.reshape(problem.dimension, -1).T[skip : skip + take])
    return [(g <= 0).sum(), np.isnan(g).sum(), 0]


@pytest.mark.parametrize("first_pair", [0, 2**31 - 512, 2**32 - 512])
def test_counts_are_those_of_the_numbered_samples_even_across_2_to_the_32(first_pair, host):
    halves = (
        count_reference_outcomes(MIXED, first_pair, 512, 5, 1019),
        count_reference_outcomes(MIXED, first_pair + 512, 512, 0, 777),
    )
    keys = derive_row_keys(3, MIXED.dimension)[:, MIXED.model.draw_order]
    bounds = np.array([2 * first_pair + 5, 2 * first_pair + 1024 + 777])
    np.testing.assert_array_equal(
        seeded.count_outcomes(MIXED.model, keys, bounds, 0.0, block=64, dtype="float64"), np.sum(halves, 0)
    )


def test_neither_threads_nor_block_size_change_the_count(monkeypatch, compiled, host):
    histories = []
    for threads, block in [(1, 2048), (2, 2048), (5, 64)]:
        monkeypatch.setenv("JAXREL_THREADS", str(threads))
        monkeypatch.setattr(platform, "get_block_size", lambda cost, block=block: block)
        assert MIXED.model.build_evaluator().threads == threads
        result = rel.monte_carlo(MIXED, 3_000_001, seed=5)
        histories.append([*result.history["pf"], result.undefined])
    assert histories[0] == histories[1] == histories[2]


@pytest.mark.parametrize(
    "names",
    [
        "arctan",
        "arcsin arccos tan sinh cosh tanh arcsinh arccosh arctanh exp exp2 expm1 log log2 log10 log1p cbrt sin cos",
        "erf erfc erfinv expit gammaln digamma ndtr ndtri log_ndtr i0e",
    ],
    ids=lambda names: names.split()[0],
)
@pytest.mark.slow
def test_elementary_functions_survive_the_compiler_options(names, compiled):
    ours, theirs = (jax.scipy.special, special) if names.startswith("erf") else (jnp, np)
    names = names.split()

    def g(x, pick):
        return jnp.sum(jnp.where(pick, jnp.stack([getattr(ours, name)(x) for name in names]), 0))

    problem = rel.Problem(g, {"x": rel.Normal(mean=0, std=1)}, parameters={"pick": np.zeros(len(names))})
    u = np.linspace(-2.9, 2.9, 1024)[:, None]
    for name, pick in zip(names, np.eye(len(names)), strict=True):
        evaluator = problem.replace(parameters={"pick": pick}).model.build_evaluator()
        with np.errstate(all="ignore"):
            exact = getattr(theirs, name)(u[:, 0])
        np.testing.assert_allclose(evaluator.evaluate(u), exact, rtol=1e-9, atol=1e-12, err_msg=name)
        assert evaluator.estimate_float32_error() < 1e-3 and not evaluator.code.fault, name


def test_a_bad_thread_setting_is_named(monkeypatch):
    monkeypatch.setenv("JAXREL_THREADS", "many")
    with pytest.raises(ValueError, match="JAXREL_THREADS"):
        rel.monte_carlo(MIXED, 10)


def test_padding_is_neither_returned_nor_counted(compiled):
    evaluator, points = MIXED.model.build_evaluator(), np.random.default_rng(0).standard_normal((2500, 5))
    np.testing.assert_allclose(evaluator.evaluate(points), MIXED.g(points), atol=1e-13)
    assert evaluator.evaluate_with_gradients(points[:33])[1].shape == (33, 5)
    assert evaluator.calls == 2533


@pytest.mark.slow
def test_a_limit_state_that_solves_equations_does_not_hang(run_python):
    output = run_python(
        """
        import jax.numpy as jnp, jax.scipy.linalg as la, numpy as np, jaxrel as rel
        for size, solve in [(3, jnp.linalg.solve), (60, jnp.linalg.solve),
                            (150, lambda K, f: la.cho_solve(la.cho_factor(K), f))]:
            g = lambda k: solve(jnp.diag(k), jnp.ones(size))[0] - 0.1
            problem = rel.Problem(g, {"k": rel.Normal(mean=np.full(size, 10.0), std=1)})
            print(rel.monte_carlo(problem, 5000).pf)
        """,
        JAXREL_THREADS="2",
    )
    np.testing.assert_allclose([float(line) for line in output.split()], [0.5] * 3, atol=0.03)


@pytest.mark.skipif(sys.platform == "win32", reason="sends a POSIX signal")
def test_ctrl_c_ends_a_run_that_would_take_days(run_python):
    output = run_python(
        """
        import os, signal, threading, jaxrel as rel
        signal.signal(signal.SIGINT, signal.default_int_handler)
        problem = rel.examples.load("rp8")
        before = rel.monte_carlo(problem, 1e5).pf
        threading.Timer(0.5, os.kill, (os.getpid(), signal.SIGINT)).start()
        try:
            rel.monte_carlo(problem, 1e14)
        except KeyboardInterrupt:
            workers = [each for each in threading.enumerate() if each.name.startswith("jaxrel")]
            print(workers, rel.monte_carlo(problem, 1e5).pf == before)
        """,
        timeout=60,
    )
    assert output.strip() == "[] True"


@pytest.mark.parametrize("terminal", [True, False])
def test_progress_shows_only_on_a_terminal(monkeypatch, terminal):
    stream = io.StringIO()
    stream.isatty = lambda: terminal
    monkeypatch.setattr(sys, "stderr", stream)
    monkeypatch.setattr(progress, "_DELAY_SECONDS", 0)
    rel.monte_carlo(MIXED, 1e5)
    assert ("samples" in stream.getvalue()) == terminal
