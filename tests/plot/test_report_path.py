import pytest

import jaxrel as rel
from jaxrel.cli import main
from jaxrel.plot.report.page import write_page


@pytest.mark.parametrize("name", ["model.py", "index.html", "notes"])
def test_a_report_never_replaces_another_file(name, tmp_path):
    (path := tmp_path / name).write_text(content := "<!DOCTYPE html>\n<title>My own page</title>")
    with pytest.raises(ValueError, match="not a jaxrel report, and is left as it is"):
        rel.form(rel.Problem(rel.BlackBox(lambda x: 3 - x), {"x": rel.Normal(mean=0, std=1)})).report(path)
    assert path.read_text() == content


def test_a_report_replaces_an_empty_file_and_an_earlier_report(tmp_path):
    (path := tmp_path / "report.html").touch()
    for title in ("First\nstudy", "Second study"):
        write_page({}, "A subject", path, title)
        assert title in path.read_text(encoding="utf-8")
    with pytest.raises(ValueError, match=r"name of an \.html file"):
        write_page({}, "A subject", tmp_path / "report.pdf", "A title")


@pytest.mark.parametrize("arguments", [["run", "r-s", "--report"], ["compare", "r-s", "--csv"]])
def test_the_command_line_refuses_another_file_before_it_runs(arguments, tmp_path, capsys):
    (path := tmp_path / "data.html").write_text("load,drift")
    assert main([*arguments, str(path)]) != 0
    output = capsys.readouterr()
    assert "is left as it is" in output.err and not output.out and path.read_text() == "load,drift"
