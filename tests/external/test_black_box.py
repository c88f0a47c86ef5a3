import fractions
import math
import pickle
import sys
import tracemalloc

import numpy as np
import pytest

import jaxrel as rel
from jaxrel.engine import progress
from jaxrel.external import evaluation_cache


def at(box, x, **fixed):
    return box.evaluate({"x": np.asarray(x, float)}, {name: np.asarray(each, float) for name, each in fixed.items()})


def test_a_scalar_function_gets_floats_and_arrays_of_its_own():
    seen = []

    def margin(a, q, k, table):
        seen.append((type(a), q.shape, type(k), table.shape))
        g = a + q[1, 0] * k + table.sum()
        q[:], table[:] = 0, 0
        return g

    q, table = np.arange(8.0).reshape(2, 2, 2), np.ones(3)
    g = rel.BlackBox(margin).evaluate({"q": q, "a": np.array([10.0, 20])}, {"table": table, "k": np.array(2.0)})
    assert g.tolist() == [17, 35]
    assert seen == [(float, (2, 2), float, (3,))] * 2
    assert (q.sum(), table.sum()) == (28, 3)


def test_a_vectorised_function_may_scribble_on_its_arguments_and_reuse_its_output():
    out = np.empty(3)

    def margin(x, k):
        x *= k
        return np.sum(x, axis=1, out=out)

    box, x = rel.BlackBox(margin, vectorized=True), np.arange(6.0).reshape(3, 2)
    first, second = at(box, x, k=2), at(box, x, k=3)
    assert (first.tolist(), second.tolist(), x.sum()) == ([2, 10, 18], [3, 15, 27], 15)
    assert (at(box, x, k=2).tolist(), box.calls) == ([2, 10, 18], 6)


@pytest.mark.parametrize("vectorized", [False, True])
def test_no_point_is_paid_for_twice(vectorized):
    seen = []

    def margin(x, k):
        seen.extend(np.atleast_1d(x).tolist())
        return np.where(x == 2, np.nan, k * x)

    box = rel.BlackBox(margin, vectorized=vectorized)
    np.testing.assert_array_equal(at(box, [3, 1, 3, 2, 1], k=2), [6, 2, 6, np.nan, 2])
    np.testing.assert_array_equal(at(box, [2, 4, 3], k=2), [np.nan, 8, 6])
    assert at(box, [3], k=5) == 15
    assert (seen, box.calls) == ([3, 1, 2, 4, 3], 5)


def test_inputs_of_other_names_are_other_points():
    box = rel.BlackBox(lambda a=0, b=0: a - b)
    assert [box.evaluate({name: np.ones(1)}, {})[0] for name in "ab"] == [1, -1]


def test_the_memory_is_bounded_and_keeps_the_latest(monkeypatch):
    monkeypatch.setattr(evaluation_cache, "_MAX_CACHE_BYTES", 2000)
    box = rel.BlackBox(lambda x: x)
    at(box, np.arange(100))
    assert (at(box, [99, 95]).tolist(), box.calls) == ([99, 95], 100)
    assert (at(box, [0]).tolist(), box.calls) == ([0], 101)


def test_a_cheap_vectorised_function_costs_little_memory():
    box, x = rel.BlackBox(lambda x: x + 1, vectorized=True), np.arange(1e6)
    at(box, -1 - x[:100_000])
    tracemalloc.start()
    g = at(box, x)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    np.testing.assert_array_equal(g, x + 1)
    assert peak < 3 * x.nbytes


def test_a_failure_is_undefined_and_the_first_is_kept():
    def solver(x):
        return sys.exit("diverged") if x == 9 else math.sqrt(x)

    box = rel.BlackBox(solver)
    assert (at(box, [4]), box.first_failure) == (2, None)
    np.testing.assert_array_equal(at(box, [-1.5, 9, math.inf, *range(-30, -10)])[:3], [np.nan, np.nan, np.inf])
    assert box.first_failure.startswith("At x=-1.5:\nTraceback")
    assert "in solver" in box.first_failure
    assert box.first_failure.splitlines()[-1].startswith("ValueError: ")


@pytest.mark.parametrize("vectorized", [False, True])
@pytest.mark.parametrize(("broken", "shown"), [(lambda x: {}["licence"], "KeyError"), (lambda x: x * np.nan, "NaN")])
def test_a_box_whose_first_calls_all_fail_stops_and_can_be_mended(vectorized, broken, shown):
    current = [broken]
    box = rel.BlackBox(lambda x: current[0](x), vectorized=vectorized)
    with pytest.raises(RuntimeError, match=f"(?s)calls of the limit state all failed.*{shown}"):
        at(box, np.arange(5000))
    assert 8 <= box.calls <= (50 if vectorized else 8)
    current[0] = lambda x: x
    assert at(box, np.arange(20)).tolist() == list(range(20))


def test_a_vectorised_call_that_raises_loses_only_the_samples_at_fault():
    def margin(x):
        if (x % 1000 == 77).any():
            raise np.linalg.LinAlgError("singular")
        return x

    box, x = rel.BlackBox(margin, vectorized=True), np.arange(3000.0)
    np.testing.assert_array_equal(at(box, x), np.where(x % 1000 == 77, np.nan, x))
    assert box.first_failure.startswith("At x=77.0:")
    assert box.calls < 2.5 * len(x)


@pytest.mark.parametrize(
    ("value", "g"),
    [(3, 3), (np.float32(0.5), 0.5), ([2.5], 2.5), (fractions.Fraction(1, 4), 0.25), (np.ma.masked, np.nan)],
)
def test_numbers_of_any_kind_are_taken(value, g):
    np.testing.assert_array_equal(at(rel.BlackBox(lambda x: value), [1]), [g])


@pytest.mark.parametrize(
    ("function", "vectorized", "error", "message"),
    [
        (lambda x: x < 1, False, TypeError, "boolean"),
        (lambda x: x < 1, True, TypeError, "boolean"),
        (lambda x: None, False, TypeError, "`return` missing"),
        (lambda x: "1.5", False, TypeError, r"float\(\)"),
        (lambda x: (-x) ** 0.5, False, TypeError, "complex"),
        (lambda x: (x, x), False, ValueError, r"vector of shape \(2,\)"),
        (lambda x: x.min(), True, ValueError, r"shape \(3,\), but returned shape \(\)"),
        (lambda x: x - x[:, None], True, ValueError, r"returned shape \(3, 3\)"),
    ],
)
def test_what_cannot_be_g_is_refused_at_once(function, vectorized, error, message):
    box = rel.BlackBox(function, vectorized=vectorized)
    with pytest.raises(error, match=message):
        at(box, [1, 2, 3])
    assert box.calls == (3 if vectorized else 1)


@pytest.mark.parametrize(
    ("function", "options", "message"),
    [
        (3, {}, "needs a function"),
        (rel.BlackBox(abs), {}, "already"),
        (abs, {"vectorized": "no"}, "True or False"),
        (abs, {"executor": 4}, "ThreadPoolExecutor"),
        (abs, {"journal": True}, "path of a file"),
    ],
)
def test_bad_arguments_are_refused(function, options, message):
    with pytest.raises(TypeError, match=message):
        rel.BlackBox(function, **options)


@pytest.mark.parametrize("function", [lambda x: x - x.mean(), lambda x: np.max([x, 2 * x]) - np.sum([x], axis=0)])
def test_a_function_that_mixes_its_samples_is_refused_before_anything_is_kept(function, tmp_path):
    box = rel.BlackBox(function, vectorized=True, journal=tmp_path / "calls.csv")
    for _ in range(2):
        with pytest.raises(ValueError, match="mixes its samples"):
            at(box, np.arange(10))
    assert not (tmp_path / "calls.csv").read_text()


@pytest.mark.parametrize(
    ("function", "trial"),
    [
        (lambda x: np.max([x, -x], axis=0), 0),
        (lambda x: np.max([x, -x], 0), 12),
        (lambda x: x + 1e-2 * np.random.default_rng().random(len(x)).mean(), 12),
    ],
    ids=["axis by name", "axis by position", "noise"],
)
def test_only_a_doubtful_function_is_tried_for_mixing_and_only_once(function, trial):
    box = rel.BlackBox(function, vectorized=True)
    for x in (np.arange(10), np.arange(10, 20)):
        assert at(box, x) == pytest.approx(x, abs=0.02)
    assert box.calls == 20 + trial


def test_ctrl_c_loses_no_finished_call():
    def margin(x):
        if x == 3 and box.calls == 3 and not interrupted:
            interrupted.append(x)
            raise KeyboardInterrupt
        return x

    box, interrupted = rel.BlackBox(margin), []
    with pytest.raises(KeyboardInterrupt):
        at(box, range(6))
    assert (at(box, range(6)).tolist(), box.calls, box.first_failure) == (list(range(6)), 6, None)


def test_a_long_batch_shows_progress(monkeypatch, capsys):
    monkeypatch.setattr(progress, "_is_interactive", lambda: True)
    monkeypatch.setattr(progress, "_DELAY_SECONDS", -1)
    at(rel.BlackBox(lambda x: x), range(500))
    assert "/500" in capsys.readouterr().err


def test_a_pickled_box_shares_the_journal(tmp_path):
    box = rel.BlackBox(fractions.Fraction, journal=tmp_path / "calls.csv")
    box.evaluate({"numerator": np.array([0.5])}, {})
    copy = pickle.loads(pickle.dumps(box))
    assert (copy.evaluate({"numerator": np.array([0.5, 2])}, {}).tolist(), copy.calls) == ([0.5, 2], 1)
