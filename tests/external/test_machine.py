"""A fault of the machine stops a study, and is never an undefined sample."""

import errno
import os
import shutil
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest

import jaxrel as rel
from jaxrel.io.journal import read_journal

ECHO = [sys.executable, "-SIc", "print(<%x%>)"]


def at(box, x):
    return box.evaluate({"x": np.asarray(x, float)}, {})


def printed(run):
    return float(run.stdout)


@pytest.mark.parametrize("threads", [0, 2])
@pytest.mark.parametrize(
    ("owner", "step", "number"),
    [
        (Path, "write_bytes", errno.ENOSPC),
        (tempfile, "mkdtemp", errno.ENOENT),
        (subprocess, "Popen", errno.ENOMEM),
        (tempfile, "TemporaryFile", errno.ENOSPC),  # the program filled the disk, and still exited with 0
        (Path, "read_text", errno.EMFILE),
    ],
)
def test_a_study_stops_and_resumes(tmp_path, monkeypatch, owner, step, number, threads):
    def refuse(*arguments, **options):
        raise OSError(number, os.strerror(number))

    options = {"files": {"in": "<%x%>"}, "parse": printed, "folder": tmp_path / "runs", "journal": tmp_path / "j.csv"}
    with ThreadPoolExecutor(2) as pool:
        command = rel.Command(ECHO, executor=pool if threads else None, **options)
        at(command, [0])
        monkeypatch.setattr(owner, step, refuse)
        with pytest.raises(OSError, match=f"{os.strerror(number)}.*no failure of the model") as caught:
            at(command, range(50))
    monkeypatch.undo()
    assert (caught.value.errno, command.first_failure, read_journal(options["journal"])[1]) == (number, None, 0)
    assert not list(options["folder"].iterdir())
    resumed = rel.Command(ECHO, **options)
    assert (at(resumed, [0, 1]).tolist(), resumed.calls) == ([0, 1], 1)


@pytest.mark.parametrize(
    ("script", "parse", "shown"),
    [
        ("import os, shutil; shutil.rmtree(os.getcwd())", printed, "No such file"),
        ("print(1)", lambda run: shutil.rmtree(run.folder) or printed(run), "No such file"),
        (f"raise SystemExit('scratch: {os.strerror(errno.ENOSPC)}')", printed, "No space left"),
    ],
)
def test_faults_that_only_the_program_or_parse_meets(tmp_path, script, parse, shown):
    command = rel.Command([sys.executable, "-SIc", script, "<%x%>"], parse=parse, folder=tmp_path)
    with pytest.raises(OSError, match=f"could not be run in .*{shown}"):
        at(command, [1])


def test_a_result_file_that_the_solver_did_not_write_is_still_the_models_failure(tmp_path):
    command = rel.Command(ECHO, parse=lambda run: float((run.folder / "out").read_text()), folder=tmp_path)
    assert np.isnan(at(command, [1])[0]) and "FileNotFoundError" in command.first_failure


@pytest.mark.parametrize("cause", [OSError(errno.EDQUOT, "Over quota"), MemoryError()])
def test_a_function_that_meets_a_fault_stops_the_study_even_if_it_wraps_the_error(cause):
    def margin(x):
        raise RuntimeError("The analysis failed.") from cause

    with pytest.raises(OSError, match="no failure of the model"):
        at(rel.BlackBox(margin), [1])


def test_a_batch_too_large_for_memory_is_still_split():
    def margin(x):
        if len(x) > 2:
            raise MemoryError
        return x

    assert at(rel.BlackBox(margin, vectorized=True), range(20)).tolist() == list(range(20))
