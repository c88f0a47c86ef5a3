"""Problems whose functions are translated, and what the translator refuses."""

import collections
import math
import runpy
from pathlib import Path

import jax
import numpy as np
import pytest
from scipy import optimize, special

import jaxrel as rel
from jaxrel.engine.tracing import jaxprs
from jaxrel.translation import TranslationError, translate

CASES = runpy.run_path(str(Path(__file__).parents[2] / "bench" / "plain_limit_states.py"))["CASES"]
UNIT = rel.Normal(mean=0, std=1)
XY = {"x": UNIT, "y": UNIT}
SHARED_ITERATOR = iter(range(9))


def trace(function, *shapes):
    with jax.enable_x64(True):
        return jax.make_jaxpr(translate(function))(*(np.ones(shape) for shape in shapes or [()]))


@pytest.mark.parametrize("name", CASES)
def test_limit_states_of_engineers(name, compare_with_plain_calls):
    function, twin, variables = CASES[name]
    problem = rel.Problem(function, variables)
    u = 2 * np.random.default_rng(1).standard_normal((100, problem.dimension))
    expected = compare_with_plain_calls(function, **problem.model.to_physical(u))
    assert problem.is_compiled and np.isfinite(expected).all() and len(CASES) == 30
    np.testing.assert_allclose(
        rel.Problem(twin, variables).model.build_evaluator().pipelines.evaluate(u), expected, rtol=1e-9
    )


def halve_until_small(x):
    while abs(x) > 0.1:
        x /= 2
    return x


def recurse(x):
    return x if x < 1 else recurse(x / 2)


def step_many_times(x):
    for _ in range(10**6):
        x = math.sin(x)
    return x


def hide_error(x):
    try:
        return optimize.brentq(lambda t: t**3 - x, -9, 9)
    except BaseException:
        return 0.0


def append_to_deque(x):
    queue = collections.deque()
    if x > 0:
        queue.append(1)
    return len(queue)


def use_insertion_order(x):
    table = {}
    if x > 0:
        table["a"] = 1
    table["b"] = 2
    table["a"] = 3
    return next(iter(table.values()))


def iterate_twice(x):
    terms = (k * x for k in range(3))
    return sum(terms) + sum(terms)


def raise_on_warning(x):
    with np.errstate(all="raise"):
        return np.log(x)


@pytest.mark.parametrize(
    ("function", "reason", "source"),
    [
        (halve_until_small, "keeps a loop running", "while abs(x)"),
        (recurse, "recursion", "recurse(x / 2)"),
        (step_many_times, "1000000 iterations", ""),
        (hide_error, "brentq", ""),
        (append_to_deque, "side effects", "queue.append(1)"),
        (use_insertion_order, "order", "table.values()"),
        (iterate_twice, "more than once", "sum(terms)"),
        (raise_on_warning, "warnings into exceptions", "errstate"),
        (lambda x: special.j0(x), "`j0`", "special.j0(x)"),
        (lambda x: float(f"{x:.2f}"), "as a number", ":.2f"),
        (lambda x: next(SHARED_ITERATOR) if x > 0 else 0, "`next`", "SHARED_ITERATOR"),
        (lambda x: x + np.random.normal(), "side effects", "np.random"),
        (lambda x: x + math.sqrt(-1), "ValueError for every input", "sqrt(-1)"),
    ],
)
def test_a_refusal_gives_its_reason_and_line(function, reason, source):
    with pytest.raises(TranslationError, match=reason) as caught:
        trace(function)
    assert "test_plain_python.py, line " in caught.value.location and source in caught.value.location
    assert not isinstance(caught.value, Exception) and "\n" not in str(caught.value)


def test_the_users_objects_are_unchanged():
    class Model:
        factor = 2.0

    model, history, last, work, count = Model(), [1], {"x": 0}, np.ones(2), 0

    def record(x):
        nonlocal count
        count += 1
        history.insert(0, x)
        if x > 0:
            history.append(x)
            last["x"] = last["y"] = model.factor = work[0] = x
        work[1] = 5
        return work.sum() + (special.j0(x) if is_refused else 0)

    is_refused = False
    trace(record)
    is_refused = True
    with pytest.raises(TranslationError):
        trace(record)
    assert (vars(model), history, last, work.tolist(), count) == ({}, [1], {"x": 0}, [1, 1], 0)


def test_conditions_in_a_loop_cost_linear_work():
    def accumulate(v):
        total, worst, kept = 0, None, []
        for each in v:
            if each > 9:
                break
            if each < 0:
                continue
            total += each
            kept.append(each)
            if worst is None or each > worst:
                worst = each
        return total + sum(kept) + (worst or 0)

    short, long = (len(trace(accumulate, size).eqns) for size in (20, 40))
    assert long < 2.2 * short


def test_construction_compiles_nothing_and_keeps_comparisons(compilations):
    function, _, variables = CASES["buckling_curve"]
    with compilations() as seen:
        problem = rel.Problem(function, variables)
    names = {each.primitive.name for each in jaxprs.iterate_equations(jax.make_jaxpr(problem.model.g)(np.zeros(3)))}
    assert not seen and "le" in names and not names & {"cond", "while"}


def test_a_component_that_raises_is_undefined_alone():
    problem = rel.Problem(rel.series(lambda x: math.sqrt(x), lambda y: max(y, -2)), XY, compile=True)
    g = problem.model.build_evaluator().pipelines.evaluate(np.array([[4.0, 3], [-1, -3], [-1, 3]]))
    np.testing.assert_allclose(g, [2, -2, np.nan])


def test_a_conditional():
    def get_distribution(x):
        return rel.Normal(mean=math.exp(x), std=2) if x > 0 else rel.Normal(mean=5, std=math.sqrt(x + 2))

    problem = rel.Problem(lambda x, y: y + 0 * x, {"x": UNIT, "y": rel.Conditional(get_distribution)}, compile=True)
    g = problem.model.build_evaluator().pipelines.evaluate(np.array([[1.0, 1], [-1, 1], [-3, 1]]))
    np.testing.assert_allclose(g, [math.e + 2, 6, np.nan])


def test_compiled_methods_agree_with_the_closed_form():
    system = rel.series(lambda x, k: k - x if x > 0 else math.exp(k), lambda y: 4 - min(y, 9))
    problem = rel.Problem(system, XY, parameters={"k": 2}, compile=True)
    assert rel.form(problem).beta == pytest.approx(2)
    assert rel.monte_carlo(problem, 10**6, dtype="float32").pf == pytest.approx(special.ndtr(-2), rel=0.03)
