import json
import math
import types

import pytest

import jaxrel as rel
from jaxrel.benchmarking.papers import PAPERS
from jaxrel.benchmarking.papers.row import Row
from jaxrel.cli import main


@pytest.mark.slow
def test_a_real_paper_as_json(capsys):
    assert main(["reproduce", "elegbede", "--json"]) == 0
    output, errors = capsys.readouterr()
    result = json.loads(output, parse_constant=pytest.fail)
    rows = {row["example"]: row for row in result["rows"] if row["figure"] == "PSO"}
    assert {name: row["status"] for name, row in rows.items()} == {
        **dict.fromkeys(("parabola", "exponential-1", "cantilever", "axial-bar"), "reproduced"),
        "exponential-2": "misprint",
        "cone": "assumed inputs",
    }
    for name, row in rows.items():
        assert row["computed"] == pytest.approx(rel.examples.info(name).beta, abs=1e-4)
    assert (errors, result["full"], sum(result["counts"].values())) == ("", False, len(result["rows"]))


def test_rows_print_as_they_finish_and_misses_show(capsys, monkeypatch):
    def rows(full, seed):
        assert (full, seed) == (True, 7)
        yield Row(example="first", figure="beta", published=3.0, computed=3.5, tolerance=0.01)
        assert "3.50000       0.01  not reproduced" in capsys.readouterr().out
        yield Row(example="second", figure="beta", published=3.0, computed=math.inf, tolerance=0.01, assumed_model="E")

    monkeypatch.setitem(PAPERS, "zhao", types.SimpleNamespace(TITLE="Made up", rows=rows))
    assert main(["reproduce", "Zhao", "zhao", "--full", "--seed", "7"]) == 0
    line, _, counts = capsys.readouterr().out.splitlines()
    assert "none" in line and line.endswith("assumed inputs, differs")
    assert counts == "reproduced: 0; misprint: 0; beats published: 0; assumed inputs: 1; not reproduced: 1"


def test_mistakes_are_refused_before_any_work(capsys):
    with pytest.raises(SystemExit):
        main(["reproduce", "elegbede", "pso"])
    assert "there is no paper 'pso'; choose from elegbede" in capsys.readouterr().err
    assert main(["reproduce", "--seed", "-1"]) == 1
    output, errors = capsys.readouterr()
    assert not output and "seed" in errors
