import importlib
import multiprocessing
import os
import signal
import sys
import threading
import time
from concurrent.futures import Executor, Future, ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pytest

import jaxrel as rel
from jaxrel.external.command import Command
from jaxrel.io.journal import read_journal


def at(box, x):
    return box.evaluate({"x": np.asarray(x, float)}, {})


class Counting(ThreadPoolExecutor):
    most = 0

    def submit(self, *arguments):
        self.most = max(self.most, self._work_queue.qsize())
        return super().submit(*arguments)


@pytest.mark.parametrize("vectorized", [False, True])
def test_calls_run_side_by_side_and_come_back_in_order(vectorized):
    together = threading.Barrier(3, timeout=20)

    def margin(x):
        if vectorized or x < 3:
            together.wait()
        time.sleep(0.002 * (np.ravel(x)[0] % 2))
        return 2 * x

    with Counting(3) as pool:
        box = rel.BlackBox(margin, vectorized=vectorized, executor=pool)
        assert at(box, range(90)).tolist() == list(range(0, 180, 2))
    assert (box.workers, box.calls) == (3, 90)
    assert pool.most <= 6


def test_quick_crashes_do_not_condemn_a_slow_solver():
    with ThreadPoolExecutor(12) as pool:
        box = rel.BlackBox(lambda x: time.sleep(0.2) or x if x % 30 == 0 else 1 / 0, executor=pool)
        assert np.flatnonzero(~np.isnan(at(box, range(40)))).tolist() == [0, 30]
        box = rel.BlackBox(lambda x: 1 / 0, executor=pool)
        with pytest.raises(RuntimeError, match="ZeroDivisionError"):
            at(box, range(5000))
        assert box.calls < 40


def test_ctrl_c_cancels_what_waits_and_keeps_what_is_still_running(tmp_path, ctrl_c):
    release, started = threading.Event(), []

    def margin(x):
        started.append(x)
        if x == 5:
            time.sleep(0.1)
            signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
        assert x < 4 or release.wait(20)
        if x == 4:
            raise ChildProcessError("Ctrl-C ended the solver too.")
        return x

    with ThreadPoolExecutor(2) as pool:
        with pytest.raises(KeyboardInterrupt):
            at(rel.BlackBox(margin, executor=pool, journal=tmp_path / "calls.csv"), range(100))
        release.set()
    columns, undefined = read_journal(tmp_path / "calls.csv")
    assert (sorted(started), sorted(columns["g"]), undefined) == (list(range(6)), [0, 1, 2, 3, 5], 0)


def test_a_closed_executor_is_an_error_of_the_set_up():
    with ThreadPoolExecutor(1) as pool:
        box = rel.BlackBox(lambda x: pool.shutdown(wait=False, cancel_futures=True) or x, executor=pool)
        for _ in range(2):
            with pytest.raises(RuntimeError, match="must stay open"):
                at(box, range(5))
    assert box.first_failure is None


def test_a_process_pool(tmp_path, monkeypatch):
    (tmp_path / "fragile_solver.py").write_text(
        "import os\n"
        "class Odd(Exception):\n"
        "    def __init__(self, a, b): super().__init__('cannot be unpickled')\n"
        "def margin(x):\n"
        "    if x == 1: raise Odd(1, 2)\n"
        "    return os._exit(3) if x == 9 else os.getpid()\n"
        "def parse(run): return float(run.stdout)\n"
    )
    monkeypatch.syspath_prepend(tmp_path)
    solver = importlib.import_module("fragile_solver")
    with ProcessPoolExecutor(1, mp_context=multiprocessing.get_context("spawn")) as pool:
        box = rel.BlackBox(solver.margin, executor=pool, journal=tmp_path / "calls.csv")
        pid, failed = at(box, [0, 1])
        assert 0 < pid != os.getpid()
        assert np.isnan(failed)
        assert box.first_failure.endswith("Odd: cannot be unpickled")

        command = Command([sys.executable, "-SIc", "print(<%x%>)"], parse=solver.parse, executor=pool)
        assert at(command, [0.1]).tolist() == [0.1]
        with pytest.raises(RuntimeError, match="top level of a module"):
            at(rel.BlackBox(lambda x: x, executor=pool), [1])
        with pytest.raises(RuntimeError, match=r"A worker died.*as a Command"):
            at(box, [8, 9, 10])
    with pytest.warns(UserWarning, match="undefined at 1 of"):
        assert rel.read_table(tmp_path / "calls.csv")["x"].tolist() == [0, 8]


@pytest.mark.slow
def test_a_dask_cluster_that_loses_a_worker(tmp_path):
    distributed = pytest.importorskip("distributed")

    def margin(R, S):
        if R > 4.5 and not (tmp_path / "died").exists():
            (tmp_path / "died").touch()
            os.kill(os.getpid(), signal.SIGKILL)
        return R - S

    def counter(x):
        with open(tmp_path / "count", "a") as file:
            file.write(".")
            return file.tell()

    variables = {"R": rel.Normal(mean=3, std=1), "S": rel.Normal(mean=2, std=1)}
    local = {"host": "127.0.0.1", "dashboard_address": None, "local_directory": str(tmp_path), "silence_logs": 50}
    # An empty top-level package spares each worker the import of JAX.
    local["preload"] = f"import sys\nm = sys.modules['jaxrel'] = type(sys)('jaxrel'); m.__path__ = {rel.__path__}"
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, **local) as cluster,
        distributed.Client(cluster) as client,
    ):
        box = rel.BlackBox(margin, executor=client)
        assert box.workers == 2
        result = rel.monte_carlo(rel.Problem(box, variables), 60)
        hashing = client.get_executor()  # takes equal tasks for one
        held = [at(rel.BlackBox(counter, executor=hashing), [1])[0] for _ in range(2)]
    assert (tmp_path / "died").exists()
    assert (result.undefined, box.calls, held) == (0, 60, [1, 2])
    assert result.pf == rel.monte_carlo(rel.Problem(rel.BlackBox(lambda R, S: R - S), variables), 60).pf


def test_of_the_calls_that_dask_blames_for_a_dead_worker_only_the_guilty_is_undefined():
    distributed = pytest.importorskip("distributed")

    class Blaming(Executor):
        max_workers, innocent = 2, (2, 4)

        def submit(self, function, call, token):
            future, x = Future(), call.arguments["x"]
            if x == 3 or x in self.innocent:
                self.innocent = {*self.innocent} - {x}
                future.set_exception(distributed.KilledWorker(token, type("Worker", (), {"address": "here"}), 3))
            else:
                future.set_result(function(call, token))
            return future

    box = rel.BlackBox(lambda x: x, executor=Blaming())
    np.testing.assert_array_equal(at(box, range(6)), [0, 1, 2, np.nan, 4, 5])
    assert box.first_failure.startswith("At x=3.0:\nThe call ended every worker")
