import json

import pytest

import jaxrel as rel
from jaxrel.benchmarking.papers import PAPERS
from jaxrel.cli import main
from jaxrel.cli.methods import find_methods
from jaxrel.cli.reproduce import PAPER_NAMES

HEADER = "import math\nimport jaxrel as rel\nx = {'x': rel.Normal(mean=0, std=1)}\n"


@pytest.fixture
def jaxrel(capsys):
    def run(*arguments):
        try:
            status = main([str(argument) for argument in arguments])
        except SystemExit as stop:
            status = stop.code
        return status, *capsys.readouterr()

    return run


def test_run_prints_the_analysis(jaxrel):
    status, output, errors = jaxrel("run", "cantilever")
    assert (status, errors) == (0, "")
    assert "beta 2.3309" in output and "165.465" in output and "95 % interval" in output


def test_json_is_one_strict_object_whatever_the_file_prints(jaxrel, tmp_path):
    (tmp_path / "neighbour.py").write_text("LIMIT = 50")
    file = tmp_path / "model.py"
    file.write_text(
        HEADER + "from neighbour import LIMIT\nprint('hello')\nproblem = rel.Problem(lambda x: LIMIT - x, x)"
    )
    status, output, _ = jaxrel("run", file, "--method", "monte-carlo", "--samples", "1e3", "--seed", 3, "--json")
    result = json.loads(output, parse_constant=pytest.fail)
    assert (status, result["pf"], result["beta"], result["samples"]) == (0, 0, None, 1000)


def test_examples(jaxrel):
    assert [line.split()[0] for line in jaxrel("examples")[1].splitlines()[1:]] == rel.examples.names()
    assert "misprint" in jaxrel("examples", "exponential-2")[1]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ([], "required"),
        (["run", "cantilver"], "Did you mean 'cantilever'"),
        (["run", "absent.py"], "no file absent.py"),
        (["run", "rp8", "--method", "guess"], "invalid choice"),
        (["run", "rp8", "--method", "form", "--samples", "10"], "form does not use --samples"),
        (["run", "rp8", "--samples", "-5"], "samples must be a whole number"),
        (["run", "rp8", "--samples", "lots"], "--samples"),
        (["run", "rp75", "--method", "cornell"], "no slope"),
    ],
)
def test_a_mistake_gives_one_line(jaxrel, arguments, message):
    status, output, errors = jaxrel(*arguments)
    assert status != 0 and output == "" and errors.count("\n") == 1 and message in errors


@pytest.mark.parametrize(
    ("body", "message"),
    [
        ("problem = (", "SyntaxError"),
        ("problem = 3", "must define `problem"),
        ("1 / 0", "line 4: ZeroDivisionError"),
        (
            "def g(x):\n    return math.factorial(x)\nproblem = rel.Problem(g, x)",
            "TypeError: 'float' object cannot be interpreted as an integer",
        ),
    ],
)
def test_a_mistake_in_a_file_gives_one_line(jaxrel, tmp_path, body, message):
    (tmp_path / "model.py").write_text(HEADER + body)
    status, _, errors = jaxrel("run", tmp_path / "model.py")
    assert status == 1 and errors.count("\n") == 1 and message in errors


def test_report_is_written_and_an_invalid_path_is_refused(tmp_path, capsys):
    page, model = tmp_path / "r-s.html", tmp_path / "model.py"
    assert main(["run", "r-s", "--method", "line-sampling", "--seed", "765", "--report", str(page)]) == 0
    assert "line_sampling" in capsys.readouterr().out and ">765<" in page.read_text(encoding="utf-8")
    for path in (model, tmp_path / "absent" / "r.html"):
        assert main(["run", "r-s", "--report", str(path)]) == 1 and not path.exists()


def test_methods_are_the_public_functions_that_return_a_result():
    methods = find_methods()
    assert {"analyze", "form", "sorm", "search", "subset_simulation", "sobol"} <= methods.keys()
    assert not {"sweep", "solve_for", "compare", "series", "Problem"} & methods.keys()
    assert methods["monte_carlo"] >= {"samples", "seed", "dtype", "checkpoint"} and "samples" not in methods["form"]


def test_the_help_of_reproduce_names_every_paper():
    assert tuple(PAPERS) == PAPER_NAMES
