"""Windows, by mocks."""

import shutil
import types

import numpy as np
import pytest

import jaxrel as rel
from jaxrel.external import child_processes, launchers

CMD = r'"C:\Windows\System32\cmd.exe" /e:on /v:off /d /s /c '


@pytest.fixture(autouse=True)
def windows(monkeypatch):
    programs = {"abaqus": r"C:\Program Files (x86)\abaqus.BAT", "run": r"C:\run.cmd", "solver": r"C:\solver.exe"}
    monkeypatch.setattr(launchers, "sys", types.SimpleNamespace(platform="win32"))
    monkeypatch.setattr(shutil, "which", programs.get)
    monkeypatch.setenv("SYSTEMROOT", r"C:\Windows")


def test_a_launcher_is_started_by_its_full_path(monkeypatch):
    started, start = [], child_processes._start_process
    monkeypatch.setattr(
        child_processes, "_start_process", lambda line, **more: started.append(line) or start(["true"], **more)
    )
    for program in ("abaqus", "solver"):
        command = rel.Command([program, "x=<%x%>", "-i"], parse=lambda run: 1)
        assert command.evaluate({"x": np.array([0.5])}, {}).tolist() == [1]
    assert started == [CMD + r'""C:\Program Files (x86)\abaqus.BAT" "x=0.5" -i"', [r"C:\solver.exe", "x=0.5", "-i"]]


@pytest.mark.parametrize(
    ("text", "written"),
    [
        ("-1.5e+07", "-1.5e+07"),
        ("", '""'),
        ("R&D|a>b^c!d!", '"R&D|a>b^c!d!"'),
        ('6" & more', '"6"" & more"'),
        ("%PATH%", '"%%cd:~,%PATH%%cd:~,%"'),
        ("C:\\my runs\\", '"C:\\my runs\\\\"'),
    ],
)
def test_text_stays_text_under_cmd(text, written):
    assert launchers.build_command_line(["run", text]) == CMD + rf'"C:\run.cmd {written}"'


def test_a_line_break_stops_the_study():
    with pytest.raises(OSError, match="cannot be given a line break"):
        rel.Command(["run", "a\n<%x%>"], parse=lambda run: 1).evaluate({"x": np.ones(1)}, {})
