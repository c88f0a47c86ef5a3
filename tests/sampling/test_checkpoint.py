import json
import signal
import subprocess
import sys
import time
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest

import jaxrel as rel
from jaxrel.cli import main
from jaxrel.engine.seeded_samples import SeededSamples
from jaxrel.sampling.crude import checkpoint
from jaxrel.sampling.crude.fingerprint import Fingerprint, _build_test_points

# Written by the first release that had checkpoints. Never regenerate it.
VERSION_1 = Path(__file__).parent / "fixtures" / "checkpoint-version-1.json"


def margin(R, S, q, k, weights):
    return k * jnp.sqrt(R - 230) + 120 - S - weights @ q


PROBLEM = rel.Problem(
    margin,
    {"R": rel.LogNormal(mean=300, cov=0.1), "S": rel.Gumbel(mean=150, std=30), "q": rel.Normal(mean=[1, 2], std=1)},
    correlation={("R", "S"): 0.3},
    parameters={"k": 20.0, "weights": [1.0, 2.0]},
)
X = {"x": rel.Normal(mean=0, std=1)}


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.json"


@pytest.fixture
def written(path):
    """A copy of the fixture: 100,000 samples of PROBLEM with seed 7."""
    path.write_bytes(VERSION_1.read_bytes())
    return path


@pytest.fixture
def drawn(monkeypatch):
    ranges, count_range = [], SeededSamples._count_range

    def watched(self, route, start, stop):
        ranges.append((start, stop))
        return count_range(self, route, start, stop)

    monkeypatch.setattr(SeededSamples, "_count_range", watched)
    return ranges


def held(path):
    return max(json.loads(path.read_text())["counts"]["samples"], default=0) if path.exists() else 0


def assert_as_unbroken(path, samples, problem=PROBLEM, **options):
    resumed = rel.monte_carlo(problem, samples, seed=7, checkpoint=path, **options)
    np.testing.assert_equal(resumed.to_dict(), rel.monte_carlo(problem, samples, seed=7, **options).to_dict())


def assert_refused(path, message, problem=PROBLEM, **options):
    before = path.read_bytes()
    with pytest.raises(ValueError, match=message):
        rel.monte_carlo(problem, 2e5, **{"seed": 7, "checkpoint": path} | options)
    assert path.read_bytes() == before and list(path.parent.iterdir()) == [path]


def with_a_rare_load(chance):
    load = rel.Mixture([0, rel.Normal(mean=3, std=1)], [1 - chance, chance])
    return rel.Problem(lambda R, Q: R - Q, {"R": rel.Normal(mean=2, std=1), "Q": load})


def test_version_2_opens_and_notices_a_part_too_rare_for_any_test_point(tmp_path):
    (path := tmp_path / "run.json").write_bytes(VERSION_1.with_name("checkpoint-version-2.json").read_bytes())
    with pytest.raises(ValueError, match="'Q'"):
        rel.monte_carlo(with_a_rare_load(2e-7), 2e4, checkpoint=path)
    resumed = rel.monte_carlo(with_a_rare_load(1e-7), 2e4, checkpoint=path)
    assert resumed.pf == rel.monte_carlo(with_a_rare_load(1e-7), 2e4).pf
    assert '"version": 2' in path.read_text()


def test_version_1_opens_and_is_extended_without_drawing_its_samples_again(written, drawn):
    result = rel.monte_carlo(PROBLEM, 1e5, seed=7, checkpoint=written)
    assert (round(result.pf * 1e5), result.undefined) == (769, 435)
    rel.monte_carlo(PROBLEM, 3e5, seed=7, checkpoint=written)
    assert held(written) == 3e5 and '"version": 2' in written.read_text()
    assert not [(start, stop) for start, stop in drawn if stop > 1e4 and start < 1e5]  # a tenth is counted as a check
    assert_as_unbroken(written, 3e5)


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_runs_of_any_lengths_in_any_order_give_what_unbroken_ones_give(path, dtype):
    for samples in (50, 12_345, 12_345, 200_001, 12_345, 10_000, 77_777, 7, 200_002):
        before = held(path)
        assert_as_unbroken(path, samples, dtype=dtype)
        assert held(path) == max(before, samples)


def test_a_target_stops_where_it_would_have_whatever_the_file_holds(written):
    for target in (0.2, 0.01, 0.05):
        assert_as_unbroken(written, 1e8, target_cov=target)


@pytest.mark.slow
def test_ctrl_c_saves_the_samples_counted_so_far(path, monkeypatch):
    add = checkpoint.Checkpoint.add

    def interrupted(self, total, lasting):
        add(self, total, lasting=lasting)
        if total.samples > 1e5 and not lasting:
            raise KeyboardInterrupt(total.samples)

    monkeypatch.setenv("JAXREL_THREADS", "2")  # which cuts pieces between the stops
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt) as interrupt:
        patch.setattr(checkpoint.Checkpoint, "add", interrupted)
        rel.monte_carlo(PROBLEM, 1e6, seed=7, checkpoint=path)
    assert held(path) == interrupt.value.args[0]
    assert_as_unbroken(path, 1e6)


@pytest.mark.skipif(sys.platform == "win32", reason="sends a POSIX signal")
@pytest.mark.slow
def test_a_killed_command_resumes_in_another_process(path, capsys):
    arguments = ["run", "r-s", "--seed", "7", "--checkpoint", str(path)]
    script = (
        "import sys, jaxrel.cli, jaxrel.sampling.crude.checkpoint as checkpoint\n"
        "checkpoint._SECONDS_BETWEEN_SAVES = 0\n"
        "jaxrel.cli.main(sys.argv[1:])"
    )
    with subprocess.Popen([sys.executable, "-c", script, *arguments, "--samples", "1e14"]) as process:
        try:
            while held(path) < 1e6 and process.poll() is None:  # each look also finds a whole file
                time.sleep(0.01)
        finally:
            process.kill()
    assert process.returncode == -signal.SIGKILL
    samples = held(path) + 100_001
    assert main([*arguments, "--samples", str(samples), "--json"]) == 0
    unbroken = rel.monte_carlo(rel.examples.load("r-s"), samples, seed=7)
    assert json.loads(capsys.readouterr().out)["pf"] == unbroken.pf and held(path) == samples
    assert_as_unbroken(path, samples, rel.examples.load("r-s"))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"parameters": {"k": 20.000001}}, "parameter 'k' differs"),
        ({"parameters": {"weights": [2.0, 1.0]}}, "parameter 'weights' differs"),
        ({"variables": {"S": rel.Gumbel(mean=150.001, std=30)}}, "of 'S' differs"),
        ({"correlation": {("R", "S"): 0.301}}, "correlation of 'S' differs"),
        ({"limit_state": lambda **x: margin(**x) + 1e-3}, "g differs"),
    ],
)
def test_another_problem_is_refused(written, change, message):
    assert_refused(written, f"another problem: .*{message}", PROBLEM.replace(**change))


def test_other_variables_another_seed_and_another_dtype_are_refused(written):
    assert_refused(written, r"variables are 'R', 'S', 'q\[2\]', not 'x'", rel.Problem(lambda x: 3 - x, X))
    assert_refused(written, "seed=7, not 8", seed=8)
    assert_refused(written, "dtype='float64', not 'float32'", dtype="float32")


def test_a_g_that_is_only_rounded_otherwise_is_accepted(written):
    assert_as_unbroken(written, 1e5, PROBLEM.replace(lambda **x: margin(**x) + 1e-8 * jnp.sin(x["S"])))


@pytest.mark.parametrize("dimension", [1, 100])
def test_a_g_that_differs_only_beyond_five_deviations_is_told_apart(dimension):
    def g(x):
        along = jnp.sum(x) / dimension**0.5
        return jnp.stack([6 - along, jnp.where(along > 5, -1, 6 - along)])

    variables = {"x": rel.Normal(mean=np.zeros(dimension), std=1)}
    one, other = (Fingerprint(rel.Problem(lambda x, pick=pick: g(x)[pick], variables)) for pick in (0, 1))
    assert "g differs" in other.difference(one.record)


def test_a_change_between_the_test_points_is_found_by_counting_again(path):
    points = np.sort(_build_test_points(512, 1).ravel())
    at = np.argmax(np.diff(points) * (abs(points[1:]) < 2))
    low, high = points[at] + 1e-4, points[at + 1] - 1e-4
    rel.monte_carlo(rel.Problem(lambda x: 3 - x, X), 1e5, seed=7, checkpoint=path)
    assert_refused(path, "of its first 10,000", rel.Problem(lambda x: jnp.where((x > low) & (x < high), -1, 3 - x), X))


def test_one_number_of_a_long_parameter_is_noticed():
    record = np.sin(np.arange(5000.0))
    problem = rel.Problem(lambda x, record: record[0] + 3 - x, X, parameters={"record": record})
    changed = problem.replace(parameters={"record": record + 1e-5 * (np.arange(5000) == 4321)})
    assert "'record' differs" in Fingerprint(changed).difference(Fingerprint(problem).record)


def test_a_black_box_is_recognised_from_three_calls(path):
    def make_problem(capacity):
        return rel.Problem(rel.BlackBox(lambda x: capacity - x), X)

    rel.monte_carlo(make_problem(1), 200, seed=7, checkpoint=path)
    resumed = rel.monte_carlo(problem := make_problem(1), 300, seed=7, checkpoint=path)
    assert problem.limit_state.calls == 3 + 100 and resumed.pf == rel.monte_carlo(problem, 300, seed=7).pf
    assert_refused(path, "g differs", make_problem(1.01))


def test_a_black_box_checkpoint_without_a_source_digest_resumes(path):
    path.write_bytes(VERSION_1.with_name("checkpoint-version-1-black-box.json").read_bytes())
    box = rel.BlackBox(lambda x: 1 - x)
    resumed = rel.monte_carlo(problem := rel.Problem(box, X), 300, seed=7, checkpoint=path)
    assert box.calls == 3 + 100 and resumed.pf == rel.monte_carlo(problem, 300, seed=7).pf
    assert_refused(path, "source code", rel.Problem(rel.BlackBox(lambda x: 1 - x if x < 7 else 0), X))


@pytest.mark.parametrize("seconds", [1e4, 1e-9], ids=["cheap", "costly"])
def test_an_uncompiled_g_is_recognised_by_its_values_and_its_source(path, seconds, monkeypatch):
    def make_problem(capacity):
        return rel.Problem(lambda x: capacity - x, X, compile=False)

    monkeypatch.setattr("jaxrel.model.function_limit_state._DEFAULT_SECONDS", seconds)
    for samples in (200, 300):
        resumed = rel.monte_carlo(make_problem(1), samples, seed=7, checkpoint=path)
        assert resumed.pf == rel.monte_carlo(make_problem(1), samples, seed=7).pf
    assert_refused(path, "g differs", make_problem(1.01))
    last = make_problem(1).sample(300, seed=7).query("g > 0")["x"].iloc[-1]
    assert_refused(path, "source code", rel.Problem(lambda x: -1 if abs(x - last) < 1e-9 else 1 - x, X, compile=False))


def test_after_an_edit_every_sample_is_counted_again_or_the_user_vouches_for_it(path, monkeypatch):
    problem = rel.Problem(lambda x: 3 - x, X)
    rel.monte_carlo(problem, 1e4, seed=7, checkpoint=path)
    last = problem.sample(10_000, seed=7)["x"].iloc[-1]
    assert_refused(path, "source code", problem.replace(lambda x: jnp.where(abs(x - last) < 1e-9, -1, 3 - x)))
    assert_as_unbroken(path, 2e4, problem.replace(lambda x: -x + 3))
    monkeypatch.setattr(checkpoint, "_RECOUNT_OPERATIONS", 1000)
    assert_refused(path, "source code.*reuse_checkpoint=True", problem)
    assert_as_unbroken(path, 3e4, problem, reuse_checkpoint=True)
    assert_as_unbroken(path, 4e4, problem)


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda text: text[: len(text) // 2], "damaged"),
        (lambda text: "", "damaged"),
        (lambda text: text.replace("100000]", "100001]"), "checksum"),
        (lambda text: text.replace('"sha256"', '"sha"'), "lacks 'sha256'"),
        (lambda text: text.replace('"version": 1', '"version": 3'), "version 3, newer .* Upgrade"),
        (lambda text: text.replace('"version": 1', '"version": null'), "damaged"),
        (lambda text: '{"name": "my settings"}', "another format"),
        (lambda text: "[1, 2]", "another format"),
        (lambda text: "R,S\n1,2\n", "not a jaxrel checkpoint"),
    ],
)
def test_a_damaged_newer_or_foreign_file_is_refused(written, damage, message):
    written.write_text(damage(written.read_text()))
    assert_refused(written, message)


def test_an_editor_may_change_the_encoding_and_the_layout(written):
    written.write_text(json.dumps(json.loads(written.read_text()), indent=4), encoding="utf-16", newline="\r\n")
    assert_as_unbroken(written, 1e5)


def test_misuse_is_named_before_any_sample_is_drawn(path, drawn):
    for error, message, options in [
        (TypeError, "path of a file", {"checkpoint": True}),
        (ValueError, "must name a file", {"checkpoint": path.parent}),
        (FileNotFoundError, "folder does not exist", {"checkpoint": path / "run.json"}),
        (ValueError, "screened run cannot keep a checkpoint", {"checkpoint": path, "screen": PROBLEM}),
    ]:
        with pytest.raises(error, match=message):
            rel.monte_carlo(PROBLEM, 1e4, **options)
    assert not drawn and not path.exists()


def test_a_run_that_fails_at_once_leaves_no_file(path):
    with pytest.raises(ValueError, match="float64"):
        rel.monte_carlo(rel.Problem(rel.BlackBox(lambda x: 1 - x), X), 100, dtype="float32", checkpoint=path)
    assert not path.exists()
