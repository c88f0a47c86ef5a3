"""The ray search, on the host and inside a compiled program."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxrel as rel
from jaxrel.design_point.form import rays

UNIT = rel.Normal(mean=0, std=1)


@pytest.mark.parametrize("side", [1.0, -1.0])
def test_every_loop_brackets_the_nearest_crossing_and_nan(side):
    def g(x, y):
        return side * jnp.where(y > 4, jnp.nan, 2.5 - x)

    def run_probe(limit_state):
        evaluator = rel.Problem(limit_state, {"x": UNIT, "y": UNIT}).model.build_evaluator()
        return rays.probe_rays(evaluator, side, 4, np.random.default_rng(0)), evaluator.calls

    with jax.enable_x64(True):
        batched, all_calls = run_probe(g)
        stepped, fewer_calls = run_probe(rel.BlackBox(lambda x, y: np.nan if y > 4 else side * (2.5 - x)))
        in_trace = jax.jit(lambda drawn, spare: rays.probe_in_trace(lambda u: g(*u.T), side, drawn, spare))
        traced = in_trace(rays.draw_rays(4, 2, np.random.default_rng(0)), np.zeros((3, 2)))

    assert fewer_calls < all_calls
    for seen in (batched, stepped, traced):
        # A bracket is at most half its inner radius wide, and is then halved three times.
        assert 2.5 <= float(seen.crossing) <= 2.5 * (1 + 1 / 16)
        assert 4 <= float(seen.undefined) <= 4 * (1 + 1 / 16)
        np.testing.assert_allclose(seen.starts, batched.starts)
