"""Every trace is compared with plain calls of the user's function."""

import functools
import logging
import math
import sys
import time
import types
import warnings
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxrel as rel

UNIT = rel.Normal(mean=0, std=1)


def normal(mean, std):
    return rel.Normal(mean=mean, std=std)


def analyze(g, **variables):
    return rel.analyze(rel.Problem(g, variables), target_cov=0.02)


def assert_estimates(estimate, expected):
    assert estimate.converged and not estimate.warnings
    assert estimate.pf == pytest.approx(expected, rel=0.08)


def test_booleans_add_as_numbers():
    estimate = analyze(lambda a, b, S: 5 - 2 * ((a > 0) + (b > 0)) - S, a=UNIT, b=UNIT, S=UNIT)
    assert_estimates(estimate, stats.norm.sf([5, 3, 1]) @ [0.25, 0.5, 0.25])


def test_booleans_add_as_numbers_where_both_are_rarely_true_beside_jax_code():
    problem = rel.Problem(lambda a, b: jnp.cos(a) - 2 * ((a > 4) + (b < -4)), {"a": UNIT, "b": UNIT})
    assert problem.g([5, -5]) == pytest.approx(math.cos(5) - 4)


@pytest.mark.parametrize("unit", [1e-8, 1, 1e5, 1e8])
def test_a_view_updates_its_array_in_any_units(unit):
    def g(w):
        drifted = w[:2]
        drifted *= 1.5
        return 470 * unit - w.sum()

    problem = rel.Problem(g, {"w": normal([100.0 * unit] * 3, 10 * unit)})
    assert problem.is_compiled
    assert rel.form(problem).beta == pytest.approx(7 / math.sqrt(5.5))


@pytest.mark.parametrize("unit", [1e-8, 1, 1e8])
def test_a_value_is_a_float_in_any_units(unit):
    def g(M):
        return 4 * unit - (1.25 if isinstance(M, float) else 1) * M

    assert rel.form(rel.Problem(g, {"M": normal(2.6 * unit, 0.2 * unit)})).beta == pytest.approx(3)


def test_a_margin_in_small_units_is_checked_beside_one_in_large_units():
    def g(a, b):
        return jnp.maximum(1e8 * (1 - a), 1e-8 * (2 - (1.5 if isinstance(b, float) else 1) * b))

    assert rel.Problem(g, {"a": UNIT, "b": UNIT}).g([2, 2]) == pytest.approx(-1e-8)


def test_a_library_that_drops_a_traced_value():
    def g(a, b):
        return 100 - a - pd.DataFrame({"name": ["snow"], "load": [b]}).sum(numeric_only=True).sum()

    assert rel.form(rel.Problem(g, {"a": normal(80, 3), "b": normal(5, 4)})).beta == pytest.approx(3, abs=1e-4)


def test_a_handler_cannot_turn_a_failed_trace_into_a_number():
    scope = {"math": math}  # without source, and differing from its handler only in a narrow window
    source = "def g(x):\n try: return 3 - x - 9 * (abs(math.fabs(x) - 1.2345) < 1e-4)\n except Exception: return 3 - x"
    exec(source, scope)
    assert rel.Problem(scope["g"], {"x": UNIT}).g([1.2345]) < 0


def test_a_division_by_a_rare_zero_is_undefined():
    for probabilities in ([0.001, 0.002, 0.997], [0.5, 1e-9, 0.5 - 1e-9]):
        count = rel.Discrete([-1, 0, 2], probabilities)
        problem = rel.Problem(lambda R, n: R / n - 2, {"R": normal(10, 1), "n": count})
        assert problem.is_compiled and np.isnan(problem.g(problem.to_standard({"R": 10, "n": 0})))
    estimate = rel.monte_carlo(problem.replace(variables={"n": rel.Discrete([0, 2], [0.002, 0.998])}), 1e5)
    assert estimate.undefined == pytest.approx(200, abs=50)


@pytest.mark.parametrize("shape", [(), (1,)])
def test_an_index_past_the_end_is_undefined(shape):
    def g(n, S):
        return jnp.array([5.0, 4, 3])[n.astype(int).reshape(shape)] - S

    problem = rel.Problem(g, {"n": rel.Discrete([1, 2, 3], [0.8, 0.1, 0.1]), "S": UNIT})
    assert problem.is_compiled
    assert rel.monte_carlo(problem, 1e5).undefined == pytest.approx(1e4, abs=400)


def test_replace_repeats_the_check():
    problem = rel.Problem(lambda x, k: 3 - x / k, {"x": UNIT}, parameters={"k": 1})
    assert np.isnan(problem.replace(parameters={"k": 0}).g([1.0]))
    problem = rel.Problem(lambda a, b: 1.0 * ((a > 20) + (b > 20)), {"a": UNIT, "b": UNIT})
    assert problem.replace(variables=dict.fromkeys("ab", normal(21, 1))).g([0, 0]) == 2


def test_float32_constants_are_no_difference():
    weights = jnp.array([0.1, 0.7], "float32")
    problem = rel.Problem(lambda a, b: 801 - jnp.sum(a * weights) - b, {"a": normal(1000, 1), "b": UNIT}, compile=True)
    assert problem.g([0, 0]) == pytest.approx(1, abs=1e-3)


def test_the_check_compiles_nothing(compilations):
    def g(x, y):
        return 9 - jax.lax.fori_loop(0, 3, lambda _, total: total + jnp.tanh(x * y), jnp.cosh(x))

    rel.Problem(lambda x, y: x + y, {"x": UNIT, "y": UNIT})
    with compilations() as seen:
        assert rel.Problem(g, {"x": UNIT, "y": UNIT}).is_compiled
    assert not seen


class Beam:
    def __init__(self):
        self.capacity = 4.0

    def margin(self, S):
        return self.capacity - S


@pytest.mark.parametrize("kind", ["attribute", "method", "integer", "array"])
def test_a_later_change_is_reported_and_the_old_values_are_kept(kind):
    section, beam, table, array = types.SimpleNamespace(W=4), Beam(), {"W": 4}, np.array([4])
    g, change = {
        "attribute": (lambda S: section.W - S, lambda: setattr(section, "W", 2)),
        "method": (beam.margin, lambda: setattr(beam, "capacity", 2)),
        "integer": (lambda S: jnp.subtract(table["W"], S), lambda: table.update(W=2)),
        "array": (lambda S: (array - S).sum(), lambda: array.fill(2)),
    }[kind]
    problem = rel.Problem(g, {"S": UNIT})
    assert not rel.form(problem).warnings
    change()
    for old in (problem, problem.replace(variables={"S": normal(0, 1.0)})):
        result = rel.form(old)
        assert result.beta == pytest.approx(4) and "has changed since" in result.warnings[0]
    assert rel.form(rel.Problem(g, {"S": UNIT})).beta == pytest.approx(2)


@pytest.mark.parametrize("access", ["name", "inlined", "dynamic"])
def test_a_new_problem_sees_a_changed_global_inside_a_jitted_helper(access):
    namespace = {"capacity": 4.0}
    namespace["helper"] = jax.jit(eval("lambda S: capacity - S", namespace), inline=access == "inlined")
    g = eval("lambda S: globals()['helper'](S)" if access == "dynamic" else "lambda S: helper(S)", namespace)
    for namespace["capacity"] in (4.0, 2.0):
        problem = rel.Problem(g, {"S": UNIT})
        assert problem.is_compiled and problem.g([0.0]) == namespace["capacity"]


@pytest.mark.slow
def test_a_network_that_is_trained_again_is_reported():
    from flax import nnx

    layer = nnx.Linear(1, 1, rngs=nnx.Rngs(0))
    problem = rel.Problem(lambda x: 3 - layer(x)[0], {"x": normal([0.0], 1)})
    assert problem.is_compiled and not problem.model.list_warnings()
    layer.bias[...] += 1
    assert "has changed since" in problem.model.list_warnings()[0]


@pytest.mark.parametrize("interp", [np.interp, jnp.interp])
@pytest.mark.parametrize("compile", [None, False])
def test_a_descending_table_is_refused(interp, compile):
    def g(U):
        return 0.5 - interp(U, np.array([1e-2, 1e-3, 1e-5]), np.array([0.1, 0.3, 0.8]))

    with pytest.raises(ValueError, match=r"test_trace_check.py, line \d+, the table descends"):
        rel.Problem(g, {"U": rel.Uniform(low=0, high=0.01)}, compile=compile)


@pytest.mark.parametrize("is_jax_first", [False, True])
@pytest.mark.parametrize("holder", ["closure", "tuple", "attribute", "partial"])
def test_the_users_own_jax_keeps_working(holder, is_jax_first):
    w = np.array([0.1, 2, 3])
    pair, model = (w, 1), types.SimpleNamespace(w=w)
    g = {
        "closure": lambda x: 9 - (x * w).sum(),
        "tuple": lambda x: 9 - jax.lax.fori_loop(0, 1, lambda _, total: (x * pair[0]).sum(), 0.0),
        "attribute": jax.jit(lambda x: 9 - (x * model.w).sum()),
        "partial": functools.partial(lambda x, w: 9 - (x * w).sum(), w=w),
    }[holder]
    own = jax.jit(g)
    if is_jax_first:
        own(1.0)
    problem = rel.Problem(g, {"x": UNIT})
    assert problem.is_compiled and problem.g([1.0]) == pytest.approx(3.9, abs=1e-14)
    rel.form(problem)
    np.testing.assert_allclose(jnp.ones(3) - w, [0.9, -1, -2], rtol=1e-6)
    assert own(1.0) == pytest.approx(3.9, abs=1e-5) and model.w is w and pair[0] is w


def test_trial_calls_leave_no_tracer_in_the_users_objects():
    history, state = [], types.SimpleNamespace(last=None)

    def g(x):
        history.append(x)
        state.last = x
        return 3 - x

    assert rel.Problem(g, {"x": UNIT}).is_compiled
    assert history == [] and state.last is None


def test_a_library_keeps_its_lazily_built_state_but_no_tracer():
    library = types.ModuleType("library")
    source = "table, last = {}, None\ndef scale(x):\n global last\n last = [x]\n return table.setdefault('k', 2) * x"
    exec(source, vars(library))
    scale = library.scale
    assert rel.Problem(lambda x: 3 - scale(x), {"x": UNIT}).is_compiled
    assert library.table == {"k": 2} and isinstance(library.last[0], float)


def test_checks_on_several_threads_leave_the_process_as_it_was():
    def g(x):
        time.sleep(1e-4)
        return 3 - x

    problem, before = rel.Problem(g, {"x": UNIT}), (sys.stdout, warnings.filters, logging.root.manager.disable)
    with ThreadPoolExecutor(4) as pool:
        assert not any(pool.map(lambda _: problem.model.list_warnings(), range(16)))
    assert (sys.stdout, warnings.filters, logging.root.manager.disable) == before
