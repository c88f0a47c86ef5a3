import jax
import numpy as np
import pytest

from jaxrel.engine.interpreter import Interpreter
from jaxrel.engine.interpreter.arrays import broadcast_samples
from jaxrel.translation import translate


def call_plainly(function, columns):
    """`function` at each row, with floats and NumPy arrays; NaN where it raises or returns None."""
    results = []
    for row in zip(*columns, strict=True):
        try:
            results.append(float(function(*(each.copy() if each.ndim else float(each) for each in row))))
        except Exception:
            results.append(np.nan)
    return np.array(results)


def evaluate_trace(function, columns):
    program = jax.make_jaxpr(function)(*(each[0] for each in columns))
    outputs = Interpreter(program).bind_shared()(*(np.moveaxis(each, 0, -1) for each in columns))
    return [np.moveaxis(broadcast_samples(each, len(columns[0])), -1, 0) for each in outputs]


def compare_translation(function, has_gradient=True, **arguments):
    """Assert that values and gradients match plain calls, and return the values. An argument is a shape or samples."""
    generator = np.random.default_rng(1)
    columns = [2 * generator.standard_normal((100, *x)) if isinstance(x, tuple) else x for x in arguments.values()]
    with jax.enable_x64(True), np.errstate(all="ignore"):
        expected = call_plainly(function, columns)
        scale = np.median(abs(expected[np.isfinite(expected)])) if np.isfinite(expected).any() else 0
        translation = translate(function)
        if has_gradient:
            translation = jax.value_and_grad(lambda *x: 1.0 * translate(function)(*x), range(len(columns)))
        actual, *gradients = evaluate_trace(translation, columns)
        np.testing.assert_allclose(actual, expected, rtol=1e-10, atol=1e-12 * scale)
        if has_gradient:
            steps = [1e-6 * abs(each).mean() * generator.standard_normal(each.shape) for each in columns]
            pairs = list(zip(columns, steps, strict=True))
            after, before = (call_plainly(function, [x + sign * step for x, step in pairs]) for sign in (1, -1))
            change = sum((x * step).reshape(len(x), -1).sum(1) for x, step in zip(gradients, steps, strict=True))
            is_defined = np.isfinite(after - before)
            np.testing.assert_allclose(2 * change[is_defined], (after - before)[is_defined], 1e-4, 1e-11 * (scale + 1))
    return expected


@pytest.fixture
def compare_with_plain_calls():
    return compare_translation
