import io

import openpyxl
import pandas as pd
import pytest

from jaxrel.analysis.table import rows
from jaxrel.cli import main

MODEL = """
import jaxrel as rel
problem = rel.Problem(lambda R, S: R - S, {"R": rel.Normal(mean=30, std=4), "S": rel.Normal(mean=15, std=3)})
"""
TABLE = "Members\n\nid;note;section;R.mean\n007;=1+1;1.1;32,5\n008;b\x01;1.10;\n009;Süd;2;35\n"


@pytest.fixture
def run_table(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "model.py").write_text(MODEL)
    (tmp_path / "members.csv").write_text(TABLE, encoding="utf-8")

    def run_command(*arguments, table="members.csv"):
        return main(["table", "model.py", table, "--method", "form", *arguments]), *capsys.readouterr()

    return run_command


def test_csv_keeps_text_and_reports_a_missing_cell(run_table):
    status, output, errors = run_table("--target-beta", "3.8")
    result = pd.read_csv(io.StringIO(output), dtype={"id": str, "section": str})
    assert status == 0 and errors == "2 of 3 rows converged; 1 with a beta below 3.8; warnings: invalid_row in 1.\n"
    assert result["beta"].tolist() == pytest.approx([3.5, float("nan"), 4], nan_ok=True)
    assert result.loc[0, ["id", "note"]].tolist() == ["007", "'=1+1"] and result["section"][1] == "1.10"


def test_a_workbook_is_written_without_formulas_and_can_be_read_again(run_table, tmp_path):
    assert run_table("-o", "out.xlsx")[:2] == (0, "")
    cells = openpyxl.load_workbook(tmp_path / "out.xlsx").active[2]
    assert [(each.value, each.data_type) for each in cells[:2]] == [("007", "s"), ("=1+1", "s")]
    assert run_table("-o", "out.xlsx")[0] == 0
    result = pd.read_csv(io.StringIO(run_table(table="out.xlsx")[1]))
    assert result["beta"].dropna().tolist() == pytest.approx([3.5, 4])


@pytest.mark.parametrize(
    ("text", "arguments", "message"),
    [
        ("id;R.mean\nA;1.250\n", [], "Give --decimal"),
        ("id,R.Mean\nA,30\n", [], "Did you mean 'R.mean'"),
        (TABLE, ["-o", "members.csv"], "would replace the table"),
        (TABLE, ["-o", "other.csv"], "is left as it is"),
        (TABLE, ["-o", "out.txt"], ".csv or .xlsx"),
        (TABLE, ["--target-cov", "0.1"], "needs --method analyze"),
    ],
)
def test_bad_input_is_refused(run_table, tmp_path, text, arguments, message):
    for name in ("members.csv", "other.csv"):
        (tmp_path / name).write_text(text, encoding="utf-8")
    status, output, errors = run_table(*arguments)
    assert (status, output) == (1, "") and message in errors
    assert (tmp_path / "other.csv").read_text(encoding="utf-8") == text


def test_ctrl_c_writes_the_finished_rows(run_table, tmp_path, monkeypatch):
    def interrupt(*arguments):
        raise KeyboardInterrupt

    monkeypatch.setattr(rows, "_analyze_row", interrupt)
    assert run_table("-o", "out.csv")[0] == 130
    result = pd.read_csv(tmp_path / "out.csv")
    assert result["beta"][0] == pytest.approx(3.5) and result["warning_codes"][2] == "interrupted"
    assert result["note"][2] == "Süd"
