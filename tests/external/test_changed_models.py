"""Stored values of one model are never given to another."""

import dataclasses
import functools
import itertools
import math
import runpy
import shutil
import sys
import types
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest

import jaxrel as rel
from jaxrel.external.source_code import SourceCode, are_different
from jaxrel.external.verification import select_test_indices, verify_values

FIXTURES = Path(__file__).parent / "fixtures"
VARIABLES = {"x": rel.Normal(mean=0, std=1), "y": rel.Normal(mean=0, std=1)}
SAMPLE_COUNT = 100
SCRIPT_NUMBERS = itertools.count()


def run_study(box, **options):
    return rel.monte_carlo(rel.Problem(box, VARIABLES), SAMPLE_COUNT, **options)


def compute_expected_pf(function):
    return run_study(rel.BlackBox(function)).pf


def load_function(directory, text):
    (path := directory / f"model_{next(SCRIPT_NUMBERS)}.py").write_text(text)
    return runpy.run_path(str(path))["g"]


@pytest.fixture
def journal(tmp_path):
    return tmp_path / "calls.csv"


@dataclasses.dataclass
class Section:
    capacity: float = 2.0
    unit: float = 1.0

    def compute_margin(self, x, y):
        return self.unit * (self.capacity - x)


@pytest.mark.parametrize("vectorized", [False, True])
@pytest.mark.parametrize("unit", [1e-8, 1e8])
def test_a_reused_box_gives_the_present_function_to_new_and_old_problems(unit, vectorized):
    section = Section(unit=unit)
    box = rel.BlackBox(section.compute_margin, vectorized=vectorized)
    old_problem = rel.Problem(box, VARIABLES)
    assert rel.form(old_problem).beta == pytest.approx(2)
    section.capacity = 1.0
    new_result = rel.form(rel.Problem(box, VARIABLES))
    assert new_result.beta == pytest.approx(1) and not new_result.warnings
    section.capacity = 3.0
    old_result = rel.form(old_problem)
    assert old_result.beta == pytest.approx(3) and "changed after this problem" in old_result.warnings[0]
    section.capacity = 4.0
    assert old_problem.g([0, 0]) == 4 * unit


def test_an_unchanged_box_costs_three_calls_an_analysis_and_one_a_point():
    box = rel.BlackBox(lambda x, y, limit: limit - x)
    problem = rel.Problem(box, VARIABLES, parameters={"limit": 2})
    for expected_calls in (SAMPLE_COUNT, SAMPLE_COUNT + 3):
        assert not any("changed" in each for each in rel.monte_carlo(problem, SAMPLE_COUNT).warnings)
        assert box.calls == expected_calls
    assert [problem.g([x, 0]) for x in range(5)] == [2, 1, 0, -1, -2] and box.calls == SAMPLE_COUNT + 8
    before = box.calls
    curve = rel.sweep(problem, "limit", [2.1, 2.2, 2.3], method="form")
    assert box.calls - before <= curve.calls + 3


def test_a_reused_box_retries_calls_that_failed():
    state = types.SimpleNamespace(has_license=False)
    box = rel.BlackBox(lambda x, y: 2 - x if state.has_license or y < 1 else math.nan)
    assert run_study(box).undefined
    state.has_license = True
    assert not run_study(box).undefined


def test_a_reused_box_follows_a_helper_that_was_redefined_in_a_small_region():
    def compute_resistance(y):
        return 2

    box = rel.BlackBox(lambda x, y: compute_resistance(y) - x)
    run_study(box)

    def compute_resistance(y):  # noqa: F811
        return -9 if 0.5 < y < 0.6 else 2

    assert run_study(box).pf == compute_expected_pf(box.function) > compute_expected_pf(lambda x, y: 2 - x)


CHANGES = {
    "everywhere": lambda x, y: 2.001 - x,
    "where g is lowest": lambda x, y: 2 - x if x < 1.5 else 1.0,
    "in the scatter": lambda x, y: 2 - x + 0.1 * y,
    "to a crash": lambda x, y: 1 / 0,
}


@pytest.mark.parametrize("change", CHANGES)
def test_a_journal_is_refused_after_a_change_that_the_source_does_not_show(change, journal):
    state = types.SimpleNamespace(function=lambda x, y: 2 - x)
    old_problem = rel.Problem(rel.BlackBox(lambda x, y: state.function(x, y), journal=journal), VARIABLES)
    old_pf, content = rel.monte_carlo(old_problem, SAMPLE_COUNT).pf, journal.read_bytes()
    state.function, function = CHANGES[change], old_problem.limit_state.function
    for problem in (old_problem, rel.Problem(box := rel.BlackBox(function, journal=journal), VARIABLES)):
        with pytest.raises(ValueError, match=r"another model: a call that gave g = .*reuse_journal=True"):
            rel.monte_carlo(problem, 2 * SAMPLE_COUNT)
    assert box.calls == 3 and journal.read_bytes() == content
    reused = run_study(rel.BlackBox(function, journal=journal, reuse_journal=True))
    assert reused.pf == old_pf and "another model" in reused.warnings[0]


def test_a_journal_is_verified_on_the_executor_at_its_own_parameters(journal):
    def margin(y, limits, x):
        return limits[1] - x[0] + 0.1 * y * limits[0]

    variables = {"y": VARIABLES["y"], "x": rel.Normal(mean=[0, 1], std=1)}
    with ThreadPoolExecutor(2) as pool:
        for limit, expected_calls in [(1, 20), (2, 23), (1, 3)]:
            box = rel.BlackBox(margin, journal=journal, executor=pool)
            rel.monte_carlo(rel.Problem(box, variables, parameters={"limits": [3, limit]}), 20)
            assert box.calls == expected_calls


def test_a_noisy_solver_resumes_its_own_journal_and_no_other(journal):
    section, rng = Section(), np.random.default_rng(0)

    def margin(x, y):
        return section.compute_margin(x, y) + 0.01 * rng.standard_normal()

    first = run_study(rel.BlackBox(margin, journal=journal))
    resumed = run_study(box := rel.BlackBox(margin, journal=journal))
    assert (resumed.pf, box.calls) == (first.pf, 3) and "noisy" in resumed.warnings[0]
    section.capacity = 1.0
    with pytest.raises(ValueError, match="another model"):
        run_study(rel.BlackBox(margin, journal=journal))


@pytest.mark.parametrize(
    ("fresh_values", "expected"),
    [
        ([1, -2, 3], "exact"),
        ([1 + 1e-7, -2, 3], "rounded"),
        ([math.nan, 1, -2], "exact"),
        ([1, -2, math.nan], "doubt"),
        ([1, math.nan, math.nan], "difference"),
        ([1, -2, 3.01], "difference"),
        ([math.inf] * 3, "difference"),
        ([1.02, 0.98, 1.01], "doubt"),
        ([2.02, 1.98, 2.01], "difference"),
    ],
)
def test_three_calls_tell_a_change_from_rounding_noise_and_a_chance_crash(fresh_values, expected):
    calls = iter(fresh_values)
    verdict = verify_values([1, -2, 3], 1.0, lambda index, attempt: next(calls))
    outcome = "difference" if verdict.difference else "doubt" if verdict.warning else "rounded"
    assert ("exact" if verdict.is_exact else outcome) == expected


def test_the_test_points_are_distinct_defined_and_of_every_group():
    rows, g = np.array([[0.0], [1], [2], [9], [20]]), np.array([-5, 0.1, 3, 4, np.nan])
    assert select_test_indices(rows, g) == [1, 0, 3]
    assert select_test_indices(rows, g, [np.array([0, 1]), np.array([2])]) == [1, 2, 0]
    assert select_test_indices(rows[3:], g[3:]) == [0] and select_test_indices(rows[4:], g[4:]) == []


def test_a_journal_of_an_earlier_release_is_verified_by_its_values(tmp_path):
    def evaluate(offset):
        path = shutil.copy(FIXTURES / "journal-version-1.csv", tmp_path)
        box = rel.BlackBox(lambda R, q, limit: math.sqrt(R) - q.sum() / limit + offset, journal=path)
        variables = {"R": rel.Normal(mean=0.1, std=1), "q": rel.Normal(mean=[1, 2], std=1)}
        problem = rel.Problem(box, variables, parameters={"limit": 2})
        return problem.g([0, 0, 0]), box.calls, problem.model.list_warnings()

    assert evaluate(0) == (math.sqrt(0.1) - 1.5, 3, ())
    with pytest.raises(ValueError, match="another model"):
        evaluate(1)


def test_a_commands_script_is_part_of_its_model(tmp_path, journal):
    def run_command(directory_name, text):
        (script := tmp_path / directory_name / "model.py").parent.mkdir(exist_ok=True)
        script.write_text(f"import sys\nx = float(sys.argv[1])\n{text}\n")
        command = rel.Command([sys.executable, "-S", script, "<%x%>"], parse=parse, journal=journal)
        return rel.monte_carlo(rel.Problem(command, {"x": VARIABLES["x"]}), 5) and command.calls

    def parse(run):
        return float(run.stdout)

    assert run_command("first", "print(2 - x)") == 5
    assert run_command("moved", "print(2-x)  # the margin") == 3
    with pytest.raises(ValueError, match="source code or the input files differ"):
        run_command("moved", "print(2 - x if x < 9 else 0)")


@pytest.mark.parametrize("keyword", ["journal", "checkpoint"])
@pytest.mark.parametrize("has_source", [True, False])
def test_an_edit_in_a_small_region_is_refused(keyword, has_source, tmp_path):
    def run(text):
        function = load_function(tmp_path, f"g = {text}") if has_source else eval(text)
        options = {keyword: tmp_path / "stored"}
        return (
            run_study(rel.BlackBox(function, **options))
            if keyword == "journal"
            else (run_study(rel.BlackBox(function), **options))
        )

    assert run("lambda x, y: 3 - x").pf == run("lambda x, y: (3-x)  # the same").pf
    content = (tmp_path / "stored").read_bytes()
    with pytest.raises(ValueError, match=f"source code.*reuse_{keyword}=True"):
        run("lambda x, y: 3 - x if abs(y - 2.2) > .003 else -1")
    assert (tmp_path / "stored").read_bytes() == content


@pytest.mark.parametrize(
    "script",
    [
        "R = {}\ndef g(x): return R - x",
        "def strength(n): return {} if n else strength(1)\ndef g(x): return strength(0) - x",
        "f, g = lambda x: 1 - x, lambda x: {} - x",
        "g = (lambda: lambda x: {} - x)()",
        "import functools\n@functools.cache\ndef g(x): return {} - x",
        "def first(x): return {}\nMODES = [first]\ndef g(x): return min(mode(x) for mode in MODES)",
        "class M:\n  @property\n  def R(self): return {}\n  def __call__(self, x): return self.R - x\ng = M()",
        "class M:\n  def solve(self): return {}\nmodel = M()\ndef g(x): return model.solve() - x",
    ],
)
def test_the_digest_follows_all_of_the_source_and_ignores_comments(script, tmp_path):
    texts = script.format(1), f"# A comment\n\n{script.format('(1)')}\nUNUSED = 3", script.format(2)
    first, same, other = (SourceCode(load_function(tmp_path, text)).compute_digest() for text in texts)
    assert first == same and are_different(first, other)


def test_the_digest_follows_a_module_of_the_user_and_not_a_later_edit_of_its_file(tmp_path, monkeypatch):
    digests = []
    for strength in (1, 2):
        (path := tmp_path / f"frame_{strength}.py").write_text(f"def solve(): return {strength}")
        module = types.ModuleType("frame")
        exec(compile(path.read_text(), path, "exec"), vars(module))
        monkeypatch.setitem(sys.modules, "frame", module)
        function = load_function(tmp_path, "import frame\ndef g(x): return frame.solve() - x")
        digests.append(SourceCode(function).compute_digest())
    path.write_text("def solve(): return 'edited, but not imported again'")
    assert are_different(*digests) and SourceCode(function).compute_digest() == digests[1]


def test_the_digest_is_the_same_in_every_version_of_python_and_jaxrel():
    def margin(x: float, /, *rest, scale=2.0) -> float:
        """Journals and checkpoints store the digest, so the expected value must never change."""
        import math as library

        label = f"{x!r:>{10}} {scale=}"
        try:
            return library.fsum(each**-1 for each in [x, *rest] if each) + len(label)
        except (ValueError, OverflowError) as error:
            raise RuntimeError({"label": b"\xff", None: ...}) from error

    assert SourceCode(functools.partial(margin, 1.0)).compute_digest() == "source-16fb6c43"
    assert not are_different("source-16fb6c43", "d51bd85e") and not are_different(
        "python3.14-00000000", "python3.15-11111111"
    )


def test_a_function_of_a_library_is_tried_for_mixing():
    import pandas as pd

    box = rel.BlackBox(lambda x, y: pd.Series(x).rank().to_numpy(), vectorized=True)
    with pytest.raises(ValueError, match="mixes its samples"):
        run_study(box)
