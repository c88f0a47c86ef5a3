import contextlib
import inspect
import os
import re
import select
import signal
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest

import jaxrel as rel
from jaxrel.external.command import Command
from jaxrel.external.template import Template

PYTHON = [sys.executable, "-S", "-I"]


def printed(run):
    return float(run.stdout)


def at(box, x):
    return box.evaluate({"x": np.asarray(x, float)}, {})


class Family:
    """A solver that hangs with a child which ignores SIGTERM. Both hold a pipe open for as long as they live."""

    def __init__(self, folder):
        os.mkfifo(folder / "alive")
        self.pipe = os.open(folder / "alive", os.O_RDONLY | os.O_NONBLOCK)
        self.arguments = [
            *PYTHON,
            "-c",
            f"import os, signal, time; x = <%x%>; pipe = os.open({str(folder / 'alive')!r}, os.O_WRONLY)\n"
            "if not os.fork(): signal.signal(15, signal.SIG_IGN); os.write(pipe, b'.')\n"
            "time.sleep(40)",
        ]

    def _next(self):
        return os.read(self.pipe, 1) if select.select([self.pipe], [], [], 20)[0] else None

    def has_started(self):
        return self._next() == b"."

    def has_ended(self):
        return self._next() == b""


@pytest.fixture
def family(tmp_path):
    family = Family(tmp_path)
    yield family
    os.close(family.pipe)


def test_a_command_agrees_with_form_on_the_formula(tmp_path):
    (tmp_path / "deck.py").write_text("print(<%S%> * <% q[1] %>)")
    command = Command(
        [*PYTHON, "in/deck.py"],
        files={"in/deck.py": tmp_path / "deck.py"},
        parse=lambda run, R, unit=1: unit * R - float(run.stdout),
        folder=tmp_path / "runs",
    )
    assert str(inspect.signature(command.function)) == "(*, S, q, R, unit=1)"
    variables = {"R": rel.Normal(mean=10, std=3), "S": rel.Normal(mean=1, std=2)}
    assert rel.form(rel.Problem(command, variables, parameters={"q": [7, 2]}), starts=1).beta == pytest.approx(8 / 5)
    assert not list((tmp_path / "runs").iterdir())


@pytest.mark.slow
def test_a_solver_that_crashes_hangs_or_prints_rubbish_on_a_tenth_of_its_calls(tmp_path):
    solver = (
        "import os, time; x = <%x%>; fate = int(abs(x) * 1e6) % 30\n"
        "if fate == 0: os.kill(os.getpid(), 9)\n"
        "if fate == 1: time.sleep(40)\n"
        "print('*******' if fate == 2 else x)"
    )
    variables = {"x": rel.Normal(mean=1, std=1)}
    with ThreadPoolExecutor(4) as pool:
        command = Command([*PYTHON, "-c", solver], parse=printed, timeout=2, folder=tmp_path, executor=pool)
        result = rel.monte_carlo(rel.Problem(command, variables), 80, seed=1)
    x = []
    rel.monte_carlo(rel.Problem(rel.BlackBox(lambda **v: x.append(v["x"]) or 1), variables), 80, seed=1)
    fates = (np.abs(x) * 1e6).astype(int) % 30
    assert {0, 1, 2} <= {*fates}
    assert result.undefined == np.sum(fates < 3) == len(list(tmp_path.iterdir()))
    assert result.pf == pytest.approx(np.mean((fates < 3) | (np.array(x) <= 0)))


@pytest.mark.parametrize(
    ("script", "shown"),
    [
        ("print(1); raise SystemExit('no convergence')", r"(?s)exited with status 1.*stderr.txt ends with:\nno conv"),
        ("import os; print(1, flush=True); os.kill(os.getpid(), 9)", "ended by signal 9"),
        ("import os; os.write(1, b'\\xff***')", "could not convert string to float"),
        ("print('NaN')", "parse returned NaN"),
        ("input()", "EOFError"),
    ],
)
def test_a_failed_run_says_why_and_keeps_its_folder(tmp_path, script, shown):
    command = Command([*PYTHON, "-c", script], files={"in.txt": "x=<%x%>"}, parse=printed, folder=tmp_path)
    assert np.isnan(at(command, [0.5])[0])
    (kept,) = tmp_path.iterdir()
    assert re.search(shown, command.first_failure)
    assert str(kept) in command.first_failure.splitlines()[-1]
    assert (kept / "in.txt").read_text() == "x=0.5"


def test_a_timeout_ends_the_children_too(tmp_path, family):
    command = Command(family.arguments, parse=printed, timeout=1, folder=tmp_path / "runs")
    assert np.isnan(at(command, [1])[0])
    assert "timeout of 1 s" in command.first_failure
    assert family.has_started()
    assert family.has_ended()


@pytest.mark.parametrize("executor", [contextlib.nullcontext, lambda: ThreadPoolExecutor(1)])
def test_ctrl_c_ends_the_children_too(tmp_path, family, executor, ctrl_c):
    main = threading.main_thread().ident
    threading.Thread(target=lambda: family.has_started() and signal.pthread_kill(main, signal.SIGINT)).start()
    with executor() as pool:
        command = Command(family.arguments, parse=printed, folder=tmp_path / "runs", executor=pool)
        with pytest.raises(KeyboardInterrupt):
            at(command, [1, 2, 3])
        assert family.has_ended()
    assert (command.calls, command.first_failure, list((tmp_path / "runs").iterdir())) == (0, None, [])


def test_a_solver_does_not_outlive_a_killed_study(family):
    # The module is run from its path, to spare the import of JAX.
    study = "import runpy, sys, threading as t; runpy.run_path(sys.argv[1])['run_program'](sys.argv[2:], 40, t.Event())"
    module = Path(rel.__file__).parent / "external" / "child_processes.py"
    solver = [each.replace("<%x%>", "1") for each in family.arguments]
    with subprocess.Popen([*PYTHON, "-c", study, module, *solver]) as parent:
        assert family.has_started()
        parent.kill()
    assert family.has_ended()


def test_no_shell_reads_the_arguments_and_a_relative_program_is_found(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("solver").write_text('#!/bin/sh\nprintf "%s|" "$@" > out.txt')
    Path("solver").chmod(0o755)
    seen = []
    command = Command(
        ["./solver", "$HOME *; a", "--x=<%x%>"],
        parse=lambda run, **all: seen.append(((run.folder / "out.txt").read_text(), all)) or 1,
    )
    command.evaluate({"x": np.array([0.25]), "y": np.array([2.0])}, {})
    assert seen == [("$HOME *; a|--x=0.25|", {"x": 0.25, "y": 2})]


def test_a_parse_that_returns_no_number_is_a_mistake_and_not_a_failure():
    with pytest.raises(TypeError, match="boolean"):
        at(Command([*PYTHON, "-c", "print(<%x%>)"], parse=lambda run: float(run.stdout) < 1), [1])


def test_a_journal_notices_an_edited_template(tmp_path):
    def command(deck):
        return Command([*PYTHON, "deck"], files={"deck": deck}, parse=printed, journal=tmp_path / "calls.csv")

    variables = {"x": rel.Normal(mean=1, std=1)}
    assert [rel.Problem(command("print(<%x%>)"), variables).g([0]) for _ in range(2)] == [1, 1]
    with pytest.raises(ValueError, match="input files differ"):
        rel.Problem(command("print(min(<%x%>, 9))"), variables).g([0])


@pytest.mark.parametrize(
    ("template", "filled"),
    [
        (b"<%E%> <% E %>", b"0.30000000000000004 0.30000000000000004"),
        (b"<%E:10.3e%>|<%E:<6.2f%>|<%n:3d%>", b" 3.000e-01|0.30  |  4"),
        (b"<%m[1, 0]%>; <%m[0]%>; <%m:.0f%>", b"3.0; 1.0 2.0; 1 2 3 4"),
        (b"set a {{E}}; $E ${E} @E@ %(E)s '<%s>' <%n%> <<E>> \\1\r\n\xe9", None),
        (b"\0<%E%><%?%>", b"\0<%E%><%?%>"),
    ],
)
def test_only_placeholders_change(template, filled):
    values = {"E": 0.1 + 0.2, "n": 4.0, "m": np.array([[1.0, 2], [3, 4]])}
    assert Template(template, "it").fill(values) == (filled or template.replace(b"<%n%>", b"4.0"))


@pytest.mark.parametrize(("spec", "message"), [("5.2f", "does not fit the 5 columns"), ("d", "needs a whole number")])
def test_a_number_is_never_cut_to_its_format(spec, message):
    with pytest.raises(ValueError, match=message):
        Template(f"<%x:{spec}%>".encode(), "it").fill({"x": 123.5})


@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        ({"arguments": "solver in.txt"}, TypeError, "list of strings"),
        ({"arguments": ["no-such-solver"]}, FileNotFoundError, "full path"),
        ({"files": {"in": "{x}"}}, ValueError, "No placeholder"),
        ({"files": {"in": __file__}}, TypeError, r"Write Path\("),
        ({"files": {"../in": "<%x%>"}}, ValueError, "inside the run's folder"),
        ({"files": {"stdout.txt": "<%x%>"}}, ValueError, "other than stdout.txt"),
        ({"files": {"in": "<%2 * x%>"}}, ValueError, r"<%2 \* x%> in 'in' is not a placeholder"),
        ({"files": {"in": "<%x:F8.3%>"}}, ValueError, "format that Python does not know"),
        ({"files": {"in": "<%x[0]%>"}}, ValueError, "'x' is one number"),
        ({"files": {"in": "<%x%> <%q[2]%>"}}, ValueError, r"has shape \(2,\)"),
        ({"files": {"in": "<%x%> <%X%>"}}, ValueError, "'X'.* is not among the names"),
        ({"parse": float}, TypeError, "function of the finished run"),
        ({"parse": lambda: 1}, TypeError, "finished run first"),
        ({"timeout": 0}, ValueError, "above 0"),
        ({"timeout": "60"}, TypeError, "number of seconds"),
    ],
)
def test_a_bad_command_is_refused_before_any_run(changes, error, message):
    options = {"arguments": PYTHON, "files": {"in": "<%x%>"}, "parse": printed} | changes
    with pytest.raises(error, match=message):
        rel.Problem(Command(**options), {"x": rel.Normal(mean=0, std=1), "q": rel.Normal(mean=[0, 0], std=1)})


def test_a_utf16_template_is_refused_and_not_copied_unfilled():
    with pytest.raises(ValueError, match="Save it as UTF-8"):
        Template("<%x%>".encode("utf-16"), "it")


def test_a_variable_with_no_placeholder_is_named_in_the_result():
    command = Command([*PYTHON, "-c", "print(3 - <%x%>)"], parse=printed)
    x = rel.Normal(mean=0, std=1)
    (warning,) = rel.cornell(rel.Problem(command, {"x": x, "E": x})).warnings
    assert "<%E%>" in warning
    through_another = {"m": x, "x": rel.Conditional(lambda m: rel.Normal(mean=m, std=1))}
    assert not any("placeholder" in each for each in rel.form(rel.Problem(command, through_another), starts=1).warnings)
