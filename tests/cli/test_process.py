"""Ctrl-C, consoles, BLAS threads, process pools and copies, in the command and in a user's own program."""

import copy
import dataclasses
import gc
import io
import json
import os
import pickle
import signal
import subprocess
import sys
import textwrap
import time

import jax.numpy as jnp
import pytest
from threadpoolctl import ThreadpoolController

import jaxrel as rel
from jaxrel.cli import main
from jaxrel.engine.hardware import blas, interrupts
from jaxrel.model.methods import public_method
from jaxrel.sampling.crude import counting

posix = pytest.mark.skipif(sys.platform == "win32", reason="needs fork or a POSIX signal")
X = {"x": rel.Normal(mean=0, std=1)}
# Never reached by a test that passes.
HANG_SECONDS = 600


def start_script(script, *arguments, **options):
    prelude = "import signal; signal.signal(signal.SIGINT, signal.default_int_handler)\n"
    command = [sys.executable, "-c", prelude + textwrap.dedent(script), *map(str, arguments)]
    return subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True, **options)


def wait_for_exit(process):
    """The pipes close only when the process and all its workers have ended."""
    try:
        output, errors = process.communicate(timeout=180)
    finally:
        process.kill()
    return process.returncode, output, errors


def start_command(file, source, *arguments):
    file.write_text("import os, signal, sys, time\nimport jaxrel as rel\n" + textwrap.dedent(source), encoding="utf-8")
    return start_script("import sys, jaxrel.cli; sys.exit(jaxrel.cli.main())", "run", file, *arguments, cwd=file.parent)


@pytest.mark.slow
def test_help_and_mistakes_need_no_jax_and_a_run_loads_only_what_it_uses(run_python, tmp_path):
    (tmp_path / "broken.py").write_text("problem = (")
    run_python(
        """
        import os, sys, jaxrel, jaxrel.cli
        os.chdir(os.environ["DIRECTORY"])

        def get_status(line):
            try:
                return jaxrel.cli.main(line.split())
            except SystemExit as stop:
                return stop.code

        for line in ["--help", "--version", "run --help", "compare --help", "reproduce --help"]:
            assert get_status(line) == 0, line
        for line in ["go", "run absent.py", "run broken.py", "reproduce nobody", "reproduce --seed -1",
                     "compare --runs 0", "compare --csv absent/a.csv"]:
            assert get_status(line), line
        for flags in ["--fast", "--optimizer guess", "--seed x", "--samples 0.5", "--max-calls nan", "--target-cov 5",
                      "--report absent/a.html"]:
            assert get_status("run r-s " + flags), flags
        assert not {"jax", "numpy"} & set(sys.modules)
        before = set(sys.modules)
        import scipy.special  # in newer SciPy, it loads scipy.linalg itself
        by_scipy = {"scipy.linalg"} & (set(sys.modules) - before)
        assert get_status("run cantilever") == 0
        unused = "scipy.linalg scipy.optimize scipy.spatial multiprocessing jaxrel.learning jaxrel.optimizers"
        assert not set(unused.split()) & (set(sys.modules) - by_scipy)
        import scipy.linalg, threadpoolctl
        blas = threadpoolctl.ThreadpoolController().select(user_api="blas")
        assert len(jaxrel.engine.hardware.blas._find_libraries()) == len(blas)
        from jaxrel.examples import load
        assert "jaxrel.plot" not in sys.modules and load("r-s").plot().get_xlabel()
        assert "analyze" in dir(jaxrel) and not hasattr(jaxrel, "analyse")
        for line in ["run nothing", "examples nothing", "compare r-s nothing", "run r-s --method guess",
                     "run r-s --method sweep", "run r-s --method form --samples 9"]:
            assert get_status(line), line
        from jaxrel import *
        assert analyze is jaxrel.analyze and structures.Frame
        """,
        DIRECTORY=str(tmp_path),
    )


@posix
def test_ctrl_c_while_jax_loads():
    script = """
        import sys, jaxrel.cli
        sys.addaudithook(lambda event, what: event == "import" and what[0] == "jaxlib" and signal.raise_signal(2))
        sys.exit(jaxrel.cli.main())
        """
    assert wait_for_exit(start_script(script, "run", "r-s")) == (130, "", "jaxrel: interrupted.\n")


@posix
@pytest.mark.slow
def test_ctrl_c_while_xla_compiles_ends_a_script_without_a_crash():
    script = """
        import os, threading, jax, numpy
        from jaxrel.model.methods import public_method

        def schedule_interrupt(event, value, **details):
            if event.endswith("backend_compile_duration"):
                threading.Timer(0.1, os.kill, (os.getpid(), signal.SIGINT)).start()

        def slow_to_compile(x):
            for step in range(80):
                x = jax.lax.sort(jax.lax.sin(x) * float(step))
            return x

        jax.monitoring.register_scalar_listener(schedule_interrupt)
        public_method(lambda problem: jax.jit(slow_to_compile)(numpy.ones(50, "float32")))(None)
        """
    status, _, errors = wait_for_exit(start_script(script))
    assert status == -signal.SIGINT and "backend_compile" in errors


def test_ctrl_c_in_a_garbage_collection_callback_is_sent_again(ctrl_c, monkeypatch):
    others, pending_signals = [], [signal.SIGINT]

    def callback(phase, details):
        if pending_signals:
            signal.raise_signal(pending_signals.pop())

    monkeypatch.setattr(sys, "unraisablehook", others.append)
    with interrupts.protect_interrupts():
        with pytest.raises(KeyboardInterrupt):
            gc.callbacks.append(callback)
            gc.collect()
            for _ in range(6000):
                time.sleep(0.01)
        gc.callbacks.remove(callback)
        type("Broken", (), {"__del__": lambda self: 1 / 0})()
    assert sys.unraisablehook == others.append
    assert [each.exc_type for each in others] == [ZeroDivisionError]


@posix
def test_ctrl_c_saves_the_checkpoint_and_the_journal_and_ends_a_pool_that_is_stuck(tmp_path):
    source = f"""
        from concurrent.futures import ProcessPoolExecutor
        from multiprocessing import get_context
        import jaxrel.sampling.crude.checkpoint
        jaxrel.sampling.crude.checkpoint._SECONDS_BETWEEN_SAVES = {HANG_SECONDS}
        calls = []

        def g(x):
            calls.append(x)
            if len(calls) == 150:
                os.kill(os.getppid(), signal.SIGINT)
                time.sleep({HANG_SECONDS})
            return 2 - x

        box = rel.BlackBox(g, executor=ProcessPoolExecutor(1, get_context("fork")), journal="calls.csv")
        problem = rel.Problem(box, dict(x=rel.Normal(mean=0, std=1)))
        """
    options = "--samples", 1000, "--target-cov", 0.01, "--checkpoint", "run.json"
    status, output, errors = wait_for_exit(start_command(tmp_path / "model.py", source, *options))
    assert (status, output, errors.count("jaxrel: interrupted."), "Traceback" in errors) == (130, "", 1, False)
    assert json.loads((tmp_path / "run.json").read_text())["counts"]["samples"][-1] == 133
    assert len(rel.read_table(tmp_path / "calls.csv")) == 149


@posix
def test_ctrl_c_stops_a_commands_program(tmp_path):
    source = f"""
        from concurrent.futures import ThreadPoolExecutor
        log = open("log.txt", "w")
        log.write("begun")
        solver = f"echo $$ > {tmp_path}/pid; kill -INT {{os.getpid()}}; exec sleep {HANG_SECONDS} # <%x%>"
        box = rel.Command(["sh", "run.sh"], files={{"run.sh": solver}}, parse=lambda run: log, folder="runs",
                          executor=ThreadPoolExecutor(1))
        problem = rel.Problem(box, dict(x=rel.Normal(mean=0, std=1)))
        """
    assert wait_for_exit(start_command(tmp_path / "model.py", source, "--samples", 1)) == (
        130,
        "",
        "jaxrel: interrupted.\n",
    )
    with pytest.raises(ProcessLookupError):
        os.kill(int((tmp_path / "pid").read_text()), 0)
    assert not list((tmp_path / "runs").iterdir()) and (tmp_path / "log.txt").read_text() == "begun"


@pytest.mark.slow
def test_a_spawned_pool_in_a_file(tmp_path):
    source = """
        from concurrent.futures import ProcessPoolExecutor
        from multiprocessing import get_context

        class Margin:
            def __call__(self, x):
                return 1 - x

        box = rel.BlackBox(Margin(), vectorized=True, executor=ProcessPoolExecutor(1, get_context("spawn")))
        problem = rel.Problem(box, dict(x=rel.Normal(mean=0, std=1)))
        """
    status, output, errors = wait_for_exit(
        start_command(tmp_path / "my model.v2.py", source, "--samples", 100, "--json")
    )
    assert status == 0, errors
    assert json.loads(output)["pf"] == rel.monte_carlo(rel.Problem(lambda x: 1 - x, X), 100).pf


@pytest.mark.slow
@posix
def test_a_forked_pool_works_before_jax_starts_and_is_refused_after(run_python):
    output = run_python(
        """
        import multiprocessing, jax.numpy as jnp, jaxrel as rel
        from jaxrel.engine.kernels.seeded import draw_range_on_host
        from jaxrel.engine.kernels.threefry import derive_row_keys

        def analyse():
            return rel.monte_carlo(rel.Problem(lambda x: 1 - x, {"x": rel.Normal(mean=0, std=1)}), 100).pf

        def run_in_fork(task):
            with multiprocessing.get_context("fork").Pool(1) as pool:
                try:
                    return pool.apply(task)
                except RuntimeError as error:
                    return "spawn" in str(error) and "refused"

        def compile_anew():
            return jnp.cumsum(jnp.ones(7))

        def call_compiled():
            return draw_range_on_host(derive_row_keys(0, 1), 0, 10)

        print(run_in_fork(analyse) == analyse(), run_in_fork(analyse), run_in_fork(compile_anew))
        call_compiled()
        print(run_in_fork(call_compiled))
        """
    )
    assert output.split() == ["True", "refused", "refused", "refused"]


@pytest.fixture(scope="module")
def result():
    return rel.form(rel.Problem(lambda σ: 3 - σ, {"σ": X["x"]}))


@pytest.mark.parametrize(("encoding", "shown"), [("cp1252", r"\u03c3"), ("ascii", r"\u03c3"), ("cp437", "σ")])
def test_a_result_prints_on_any_console(result, monkeypatch, encoding, shown):
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(io.BytesIO(), encoding))
    print(result, result.design_points, flush=True)
    header, row = sys.stdout.buffer.getvalue().decode(encoding).splitlines()[6:8]
    assert row.split()[0] == shown and row.index("1.0000") + len("1.0000") == header.index("alpha") + len("alpha")


def test_the_report_is_written_whatever_the_console_does(tmp_path, monkeypatch):
    model, page = tmp_path / "σ.py", tmp_path / "page.html"
    model.write_text("from jaxrel import *\nproblem = Problem(lambda σ: 3 - σ, {'σ': Normal(mean=0, std=1)})", "utf-8")
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(io.BytesIO(), "cp1252"))
    assert main(["run", str(model), "--method", "form"]) == 0
    print(model.name, flush=True)  # as `compare` does
    assert sys.stdout.buffer.getvalue().count(rb"\u03c3") == 2
    monkeypatch.setattr(sys, "stdout", io.StringIO())
    sys.stdout.close()
    assert main(["run", str(model), "--method", "form", "--report", str(page)]) == 1
    assert ">σ<" in page.read_text(encoding="utf-8")


def test_a_copy_writes_its_report_and_a_pickle_leaves_the_problem_behind(result, tmp_path, monkeypatch):
    monkeypatch.setattr("jaxrel.plot.report.writers._list_figures", lambda result: [])
    for number, duplicate in enumerate([copy.copy, copy.deepcopy, dataclasses.replace]):
        duplicate(result).report(tmp_path / f"{number}.html")
        assert "3 - σ" in (tmp_path / f"{number}.html").read_text(encoding="utf-8")
    sent = pickle.loads(pickle.dumps(result))
    assert sent.beta == result.beta
    with pytest.raises(ValueError, match="just as a method returned it"):
        sent.report(tmp_path / "sent.html")


@pytest.mark.slow
def test_blas_has_one_thread_for_jaxrel_and_all_for_the_users_model(monkeypatch):
    libraries, own, users = blas._find_libraries(), set(), set()
    if not len(ThreadpoolController().select(user_api="blas")):
        pytest.skip("this BLAS cannot be controlled")

    def get_thread_counts():
        return {each["num_threads"] for each in libraries.info()}

    def g(x):
        users.update(get_thread_counts())
        return 2 - x

    interval = counting.compute_binomial_limits
    monkeypatch.setattr(counting, "compute_binomial_limits", lambda *a: own.update(get_thread_counts()) or interval(*a))
    with libraries.limit(limits=2):
        rel.monte_carlo(rel.Problem(rel.BlackBox(g), X), 10)
        with pytest.raises(ValueError):
            rel.monte_carlo(rel.Problem(rel.BlackBox(g), X), -1)
        assert (own, users, get_thread_counts()) == ({1}, {2}, {2})
        with_lapack = rel.Problem(lambda x: jnp.linalg.solve(jnp.eye(3) + x, jnp.ones(3))[0], X)
        assert public_method(lambda problem: get_thread_counts())(with_lapack) == {2}
