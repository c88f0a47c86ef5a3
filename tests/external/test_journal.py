import csv
import errno
import math
import shutil
import signal
import subprocess
import sys
import time
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest

import jaxrel as rel
from jaxrel.io import journal

VERSION_1 = Path(__file__).parent / "fixtures" / "journal-version-1.csv"  # never regenerate it
VERSION_3 = VERSION_1.with_name("journal-version-3.csv")  # nor this one
X = np.array([0.1, 1 / 3, -2.5e-300, 1e22])


def triple(x):
    return 3 * x


def at(box, x, **fixed):
    return box.evaluate({"x": np.asarray(x, float)}, {name: np.asarray(each, float) for name, each in fixed.items()})


@pytest.fixture
def path(tmp_path):
    """A journal of `triple` at X."""
    at(rel.BlackBox(triple, journal=tmp_path / "calls.csv"), X)
    return tmp_path / "calls.csv"


def test_version_1_still_resumes_and_reads(tmp_path):
    box = rel.BlackBox(lambda R, q, limit: 99.0, journal=shutil.copy(VERSION_1, tmp_path))
    R, q = np.array([0.1, 1 / 3, -1, 1e22]), np.array([[1, 2], [3, 4], [5, 6], [-0.0, 5e-324]])
    g = box.evaluate({"q": q, "R": R}, {"limit": np.array(2.0)})
    expected = [math.sqrt(0.1) - 1.5, math.sqrt(1 / 3) - 3.5, 99, 1e11]
    assert (g.tolist(), box.calls) == (expected, 1)
    with pytest.warns(UserWarning, match="undefined at 1 of its points"):
        table = rel.read_table(VERSION_1)
    assert list(table) == ["R", "q[0]", "q[1]", "limit", "g"]
    np.testing.assert_array_equal(table, np.column_stack([R, q, [2] * 4, expected])[[0, 1, 3]])


def build_beam_problem(path, function=None, **options):
    def run_beam(q, depth):
        return {"moments": q / depth, "drift": math.sqrt(q[0])}

    box = rel.BlackBox(function or run_beam, journal=path, **options)
    variables = {"q": rel.Normal(mean=[4.0, 6.0], std=1)}
    return rel.Problem(lambda drift: 3 - drift, variables, parameters={"depth": 2.0}, solver=box)


def test_version_3_resumes_and_reads(tmp_path):
    problem = build_beam_problem(shutil.copy(VERSION_3, tmp_path))
    assert (problem.solver.calls, problem.model.solver.output_shapes) == (0, {"drift": (), "moments": (2,)})
    outputs = problem.model.solver.run({"q": [0.25, 1 / 3], "depth": 0.5})
    assert (outputs["moments"].tolist(), problem.solver.calls) == ([[0.5, 2 / 3]], 2)  # both are verifications
    with pytest.warns(UserWarning, match="undefined at 1 of its points"):
        table = rel.read_table(VERSION_3)
    assert table.iloc[0].to_dict() == {"q[0]": 4, "q[1]": 6, "depth": 2, "drift": 2, "moments[0]": 2, "moments[1]": 3}


def test_replay_shows_the_runs_in_their_first_order_until_one_is_paid_for(tmp_path):
    points = [[1.0, 1], [2, 2], [3, 3]]
    build_beam_problem(tmp_path / "calls.csv").model.solver.run({"q": points, "depth": 2.0})
    solver, counts = build_beam_problem(tmp_path / "calls.csv").model.solver, []
    for point in (points[0], [9.0, 9]):
        solver.run({"q": point, "depth": 2.0})
        counts.append(len(solver.get_runs().outputs["drift"]))
    assert counts == [2, 5]


def test_journal_of_another_kind_of_result_is_refused(path, tmp_path):
    with pytest.raises(ValueError, match="holds values of g"):
        rel.Problem(lambda y: y, {"x": rel.Normal(mean=0, std=1)}, solver=rel.BlackBox(triple, journal=path))
    with pytest.raises(ValueError, match="another model"):
        build_beam_problem(shutil.copy(VERSION_3, tmp_path), lambda q, depth: {"drift": 1.0})


def test_change_of_any_output_is_detected(tmp_path):
    def run_beam(q, depth):
        return {"drift": q[0], "moments": [q[1], q[1] * factor]}

    factor = 1.0
    rel.form(build_beam_problem(tmp_path / "calls.csv", run_beam))
    factor = 1.01
    with pytest.raises(ValueError, match=r"a call that gave moments\[1\]"):
        rel.form(build_beam_problem(tmp_path / "calls.csv", run_beam))


def test_input_that_is_named_like_an_output_column_is_escaped(tmp_path):
    rel.BlackBox(lambda **values: 1.0, journal=tmp_path / "calls.csv").evaluate({"out:x": np.array([2.0])}, {})
    assert rel.read_table(tmp_path / "calls.csv").to_dict("list") == {"out:x": [2], "g": [1]}


@pytest.mark.parametrize("vectorized", [False, True])
def test_a_new_box_pays_only_for_new_points(path, vectorized):
    box, x = rel.BlackBox(triple, vectorized=vectorized, journal=path), np.append(X, 0.1 + 1e-9)
    assert (at(box, x).tolist(), box.calls) == ((3 * x).tolist(), 1)
    assert rel.read_table(path).to_dict("list") == {"x": x.tolist(), "g": (3 * x).tolist()}


def test_each_call_is_in_the_file_before_the_next_starts(tmp_path):
    box = rel.BlackBox(lambda x: (tmp_path / "calls.csv").read_text().count("\n"), journal=tmp_path / "calls.csv")
    assert at(box, [7, 8, 9]).tolist() == [0, 3, 4]


def test_parameters_are_part_of_a_point_and_the_order_of_names_is_not(tmp_path):
    def run(order, k):
        box = rel.BlackBox(lambda a, b, k: k * a - b, journal=tmp_path / "calls.csv")
        box.bind(dict.fromkeys(order, ()))
        return box.evaluate({"a": np.array([1.0]), "b": np.array([2.0])}, {"k": np.array(k)})[0], box.calls

    assert [run("kba", 5.0), run("abk", 5.0), run("abk", 6.0)] == [(3, 1), (3, 0), (4, 1)]
    assert list(rel.read_table(tmp_path / "calls.csv")) == ["k", "b", "a", "g"]


def test_failed_calls_are_tried_again_and_do_not_stop_a_resumed_study(tmp_path):
    def margin(x):
        if x > 0 and not licence:
            raise OSError('no "licence",\nsorry \N{DEGREE SIGN}')
        return x

    licence = ""
    for calls in (21, 20):
        box = rel.BlackBox(margin, journal=tmp_path / "calls.csv")
        assert (np.isnan(at(box, range(21))).sum(), box.calls) == (20, calls)
    licence = "valid"
    assert at(rel.BlackBox(margin, journal=tmp_path / "calls.csv"), range(21)).tolist() == list(range(21))
    with warnings.catch_warnings(action="error"):
        assert len(rel.read_table(tmp_path / "calls.csv")) == 21


def test_a_write_torn_at_any_byte_loses_only_that_line(path, monkeypatch):
    monkeypatch.setattr(journal.os, "fsync", lambda file: None)
    whole = path.read_bytes()
    for size in range(len(whole)):
        path.write_bytes(whole[:size])
        box = rel.BlackBox(triple, journal=path)
        assert at(box, X).tolist() == (3 * X).tolist()
        assert box.calls == len(X) - max(0, whole[: size + 1].count(b"\n") - 2)
        assert path.read_bytes().rstrip() == whole.rstrip()


@pytest.mark.parametrize(
    "change",
    [
        lambda data: b"\xef\xbb\xbf" + data,
        lambda data: data.replace(b"\n", b"\r\n"),
        lambda data: data.replace(b"\n", b"\r"),
        lambda data: data.replace(b"\n", b" \n") + b"\n\n",
        lambda data: data + b"\0" * 300,  # what a power cut leaves
    ],
)
def test_what_editors_do_to_a_file_is_survived(path, change):
    path.write_bytes(change(path.read_bytes()))
    box = rel.BlackBox(triple, journal=path)
    assert (at(box, [*X, 5]).tolist(), box.calls) == ([*(3 * X), 15], 1)
    assert rel.read_table(path)["x"].tolist() == [*X, 5]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda data: data.replace(b",1.0,", b",7.0,"), "Line 4 .* is damaged"),
        (lambda data: data.replace(b",3e+22,", b",3e+21,"), "Line 6 .* is damaged"),
        (lambda data: data.replace(b"x,g", b"y,g"), "Line 3 .* is damaged"),
        (lambda data: data.replace(b",", b";"), "Line 2 .* is damaged"),
        (lambda data: data.replace(b"version 3", b"version 4"), "version 4.*Upgrade"),
        (lambda data: data.decode().encode("utf-16"), "must be UTF-8"),
        (lambda data: b"x,g\n1,2\n", "not a jaxrel journal"),
        (lambda data: b"one line of notes", "not a jaxrel journal"),
    ],
)
def test_other_files_are_refused_and_left_untouched(path, change, message):
    path.write_bytes(data := change(path.read_bytes()))
    with pytest.raises(ValueError, match=message):
        rel.BlackBox(triple, journal=path)
    if "not a" not in message:
        with pytest.raises(ValueError, match=message):
            rel.read_table(path)
    assert path.read_bytes() == data


@pytest.mark.parametrize(
    ("shapes", "named"), [({"y": ()}, "'y'"), ({"x": (), "k": ()}, "'k'"), ({"x": (2,)}, r"'x\[0")]
)
def test_a_journal_of_other_variables_is_refused(path, shapes, named):
    data = path.read_bytes()
    with pytest.raises(ValueError, match=f"other variables.*Only in this problem: {named}"):
        rel.BlackBox(triple, journal=path).bind(shapes)
    assert path.read_bytes() == data


def test_a_missing_folder_is_found_before_any_call(tmp_path):
    with pytest.raises(FileNotFoundError, match="folder does not exist"):
        rel.BlackBox(triple, journal=tmp_path / "absent" / "calls.csv")


def test_a_journal_that_is_deleted_during_a_study_starts_again(path):
    box = rel.BlackBox(triple, journal=path)
    path.unlink()
    at(box, [5])
    assert rel.read_table(path).to_dict("list") == {"x": [5], "g": [15]}


def test_names_that_look_like_its_own_columns(tmp_path):
    values = {"g": np.array([9.81]), 'failure, "σ"': np.array([2.0]), "m": np.ones((1, 1, 2))}
    rel.BlackBox(lambda **x: -x["g"], journal=tmp_path / "calls.csv").evaluate(values, {})
    table = rel.read_table(tmp_path / "calls.csv")
    assert table.iloc[0].to_dict() == {"g": 9.81, [*values][1]: 2, "m[0,0]": 1, "m[0,1]": 1, "g_": -9.81}
    with pytest.raises(ValueError, match=r"no column 'G_'\. Did you mean 'g_'"):
        rel.read_table(tmp_path / "calls.csv", columns="G_")


def test_a_journal_trains_a_surrogate(tmp_path):
    a, b = np.random.default_rng(0).normal(size=(2, 60))
    rel.BlackBox(lambda a, b: 3 - a * b, journal=tmp_path / "calls.csv").evaluate({"a": a, "b": b}, {})
    surrogate = rel.fit_response(tmp_path / "calls.csv", inputs=["a", "b"], outputs="g", model="quadratic")
    assert surrogate(a=0.5, b=-1.0) == pytest.approx(3.5, rel=1e-5)


STUDY = """
import os, time
import jaxrel as rel

def margin(R, S):
    with open("started.txt", "a") as log:
        print(R, file=log)
    if os.path.getsize("started.txt") > 1000:
        open("hanging", "w").close()
        time.sleep(60)
    return R - S

variables = {"R": rel.Normal(mean=3, std=1), "S": rel.Normal(mean=2, std=1)}
rel.monte_carlo(rel.Problem(rel.BlackBox(margin, journal="calls.csv"), variables), 150)
"""


@pytest.mark.slow
def test_a_study_killed_by_sigkill_resumes_with_no_finished_call_repeated(tmp_path):
    with subprocess.Popen([sys.executable, "-c", STUDY], cwd=tmp_path) as study:
        while not (tmp_path / "hanging").exists() and study.poll() is None:
            time.sleep(0.02)
        study.kill()
    assert study.returncode == -signal.SIGKILL
    *finished, cut_short = map(float, (tmp_path / "started.txt").read_text().split())

    seen, variables = [], {"R": rel.Normal(mean=3, std=1), "S": rel.Normal(mean=2, std=1)}
    box = rel.BlackBox(lambda R, S: seen.append(R) or R - S, journal=tmp_path / "calls.csv", reuse_journal=True)
    resumed = rel.monte_carlo(rel.Problem(box, variables), 150)
    assert len(finished) > 40
    assert (len(finished) + len(seen), seen[0], {*finished} & {*seen}) == (150, cut_short, set())
    assert resumed.pf == rel.monte_carlo(rel.Problem(rel.BlackBox(lambda R, S: R - S), variables), 150).pf


WRITER = """
import sys, types
import numpy as np
sys.modules["jaxrel"] = types.ModuleType("jaxrel")  # spares the import of JAX
sys.modules["jaxrel"].__path__ = [sys.argv[1]]
from jaxrel.io.journal import Journal

journal = Journal("calls.csv", "model")
print(flush=True)
input()
for x in np.arange(300.0) + float(sys.argv[2]):
    journal.append(["x"], np.array([[x]]), np.array([3 * x]), "")
"""


def test_processes_share_a_journal(tmp_path):
    options = {"cwd": tmp_path, "stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "bufsize": 0}
    writers = [subprocess.Popen([sys.executable, "-c", WRITER, rel.__path__[0], n], **options) for n in ("0", "300")]
    for writer in writers:
        writer.stdout.readline()
    for writer in writers:
        writer.stdin.write(b"\n")
    for writer in writers:
        writer.communicate(timeout=60)
    table = rel.read_table(tmp_path / "calls.csv")
    assert sorted(table["x"]) == list(range(600))
    assert (table["g"] == 3 * table["x"]).all()


def test_a_writer_waits_for_another_that_is_in_the_middle_of_a_line(path):
    box, whole = rel.BlackBox(triple, journal=path), path.read_bytes()
    with ThreadPoolExecutor(1) as pool:
        with open(path, "wb", buffering=0) as other, journal._lock_file(other):
            other.write(whole[:-9])
            waiting = pool.submit(at, box, [5])
            time.sleep(0.1)
            other.write(whole[-9:])
        waiting.result()
    assert rel.read_table(path)["x"].tolist() == [*X, 5]


NAMED = {"=1+1": np.array([1.0, 2.0, 3.0]), "'=1+1": np.array([3.0, 5.0, 7.0]), "R": np.array([0.5, 0.25, 1.0])}


@pytest.mark.parametrize("name", ["journal-version-1-formula.csv", "journal-version-2.csv"])  # never regenerate them
def test_stored_journals_with_names_like_formulas_resume_and_read(tmp_path, name):
    path = shutil.copy(VERSION_1.with_name(name), tmp_path)
    box = rel.BlackBox(lambda **x: 99.0, journal=path)
    assert (box.evaluate(NAMED, {}).tolist(), box.calls) == ([-0.5, 0.75, 99], 1)
    expected = {label: values.tolist() for label, values in NAMED.items()}
    assert rel.read_table(path).to_dict("list") == expected | {"g": [-0.5, 0.75, 99]}


def test_no_name_or_failure_is_a_formula_in_a_spreadsheet(tmp_path):
    def margin(**x):
        raise ValueError("The solver said:\n@SUM(A1)")

    values = {name: np.ones(1) for name in ("=1+1", "+a", "-b", "@c", " =d")}
    rel.BlackBox(margin, journal=tmp_path / "calls.csv").evaluate(values, {})
    _, header, call = csv.reader((tmp_path / "calls.csv").read_text().splitlines())
    assert header[:5] == [f"'{name}" for name in sorted(values)] and call[6] == "'@SUM(A1)"


def refuse_writing(monkeypatch, number):
    def reading_only(path, mode, **options):
        if mode != "rb":
            raise OSError(number, "Refused", str(path))
        return open(path, mode, **options)

    monkeypatch.setattr(journal, "open", reading_only, raising=False)


@pytest.mark.parametrize("number", [errno.EACCES, errno.EROFS])
def test_a_read_only_journal_replays_and_pays_for_nothing_that_it_could_not_keep(path, monkeypatch, number):
    at(rel.BlackBox(triple, journal=path), [np.nan])
    refuse_writing(monkeypatch, number)
    box = rel.BlackBox(triple, journal=path)
    np.testing.assert_array_equal(at(box, [*X, np.nan]), [*(3 * X), np.nan])
    with pytest.raises(OSError, match=r"Cannot write the journal .*calls\.csv: Refused\. Allow writing"):
        at(box, [*X, 5])
    assert box.calls == 0 and "read-only" in box.first_failure
    with pytest.raises(OSError, match=r"Cannot write the journal .*new\.csv"):
        rel.BlackBox(triple, journal=path.with_name("new.csv"))


def test_a_call_that_a_full_disk_kept_out_of_the_journal_is_written_later(path, monkeypatch):
    def margin(x):
        if x == 6:
            refuse_writing(monkeypatch, errno.ENOSPC)
        return 3 * x

    box = rel.BlackBox(margin, journal=path)
    for _ in range(2):
        with pytest.raises(OSError, match=r"journal .*calls\.csv: Refused\. Free some space"):
            at(box, [5, 6, 7])
    monkeypatch.undo()
    assert (at(box, [5, 6, 7]).tolist(), box.calls) == ([15, 18, 21], 3)
    assert rel.read_table(path)["x"].tolist() == [*X, 5, 6, 7]


def test_on_windows_a_journal_that_a_scanner_holds_is_waited_for(path, monkeypatch):
    box = rel.BlackBox(triple, journal=path)
    with monkeypatch.context() as windows, pytest.MonkeyPatch.context() as scanner:
        refuse_writing(scanner, errno.EACCES)
        windows.setattr(journal, "sys", type("Windows", (), {"platform": "win32"}))
        windows.setattr(time, "sleep", lambda seconds: scanner.undo())
        assert at(box, [5]).tolist() == [15]
    assert rel.read_table(path)["x"].tolist() == [*X, 5]


def test_a_journal_replays_points_that_differ_by_rounding_and_no_others(tmp_path):
    calls = []

    def evaluate(x, y):
        box = rel.BlackBox(lambda x, y: calls.append(x) or x - y, journal=tmp_path / "calls.csv")
        return box.evaluate({"x": x, "y": y}, {})

    x, y = np.random.default_rng(0).normal([[1e6], [0]], [[0.01], [1]], (2, 50))
    first = evaluate(x, y)
    np.testing.assert_array_equal(evaluate(np.nextafter(x, 0), y + 1e-13), first)
    assert len(calls) == 50
    evaluate(x + 1e-7, y), evaluate(x, y + 1e-8)
    assert len(calls) == 150
