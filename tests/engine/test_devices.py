"""The same numbers from one device, from several, and from several processes."""

import json
import os
import socket
import subprocess
import sys
import threading

import jax.numpy as jnp
import numpy as np
import pytest

import jaxrel as rel
from jaxrel.design_point.search import population
from jaxrel.engine.hardware import workers

pytestmark = pytest.mark.slow

JOBS = """
import json, sys
import jax, jax.numpy as jnp, numpy as np
import jaxrel as rel

def build(shift=2.0):
    normal = rel.Normal(mean=0, std=1)
    return rel.Problem(lambda a, b: jnp.sqrt(a + 3.5) - b + shift, {"a": normal, "b": normal})

def counts(result):
    return [result.samples, result.calls, result.undefined, *result.history["pf"]]

JOBS = {
    "direct": lambda: counts(rel.monte_carlo(build(), 1_000_001, seed=5)),
    "target": lambda: counts(rel.monte_carlo(build(), 1e9, seed=5, target_cov=0.1)),
    "screened": lambda: counts(rel.monte_carlo(build(), 1e6, screen=build(2.01))),
    "rare": lambda: counts(rel.cross_entropy(build(), target_cov=0.005)),
    "search": lambda: list(rel.search(build(), rel.PSO(iterations=30), runs=7, polish=False, strict=False).betas),
}
"""

ON_FOUR_DEVICES = """
import types
from jaxrel.design_point.search import population
from jaxrel.engine import evaluation, routes
from jaxrel.engine.hardware import platform, workers

routes.SETTINGS = routes.Settings(reuses=float("inf"))
workers._MIN_THREADED_SECONDS = 0
used, advance, iterate = set(), population.advance_runs, evaluation._run_fused_steps

def fetch(array):
    used.update(device.id for device in array.devices())
    return np.asarray(array)

def watched(*args, **keywords):
    runs, history = advance(*args, **keywords)
    if args[-1][1] > 0:  # not merely compiling
        fetch(history)
    return runs, history

def watched_loop(*args, **keywords):
    state, calls, witnesses = iterate(*args, **keywords)
    return state, fetch(calls), witnesses

evaluation._run_fused_steps = watched_loop
population.advance_runs = watched
platform.np = types.SimpleNamespace(asarray=fetch, float32=np.float32, clip=np.clip)
results = {}
for name, job in JOBS.items():
    used.clear()
    results[name] = job(), sorted(used)
used.clear()
with jax.default_device(jax.devices()[2]):
    results["confined"] = JOBS["direct"](), sorted(used)
print(json.dumps(results))
"""

IN_TWO_PROCESSES = """
import functools
from jaxlib import _jax
from jaxrel.engine.seeded_samples import SeededSamples

index, address = int(sys.argv[1]), f"127.0.0.1:{sys.argv[2]}"
# Gloo would listen on whatever address the machine's name has.
_jax.make_gloo_tcp_collectives = functools.partial(_jax.make_gloo_tcp_collectives, hostname="127.0.0.1")
jax.config.update("jax_num_cpu_devices", 1 + index)
jax.distributed.initialize(
    address, 2, index, cluster_detection_method="deactivate", coordinator_bind_address=address
)
drawn, count_range = [], SeededSamples._count_range

def watched(self, route, start, stop):
    if is_failing and index == 1 and start > 1000:
        raise MemoryError("out of memory")
    drawn.append(stop - start)
    return count_range(self, route, start, stop)

def error(**second):
    try:
        rel.monte_carlo(**{"problem": build(), "samples": 1e4, "seed": 13} | (second if index else {}))
    except Exception as error:
        return str(error)

SeededSamples._count_range, is_failing = watched, True
results = {"problem": error(problem=build(2.1)), "seed": error(seed=1), "samples": error(samples=2e4)}
results |= {"invalid": error(samples=-1), "midway": error()}
drawn.clear()
is_failing = False
results |= {"direct": JOBS["direct"](), "drawn": sum(drawn), "target": JOBS["target"]()}
rel.monte_carlo(build(), 123_456, seed=5, checkpoint=f"{index}.json")
results["resumed"] = counts(rel.monte_carlo(build(), 1_000_001, seed=5, checkpoint=f"{index}.json"))
try:
    rel.monte_carlo(build(), 100, seed=6, checkpoint=f"{index}.json")
except (ValueError, RuntimeError) as refusal:
    results["refused"] = str(refusal)
results["analyze"] = counts(rel.analyze(build(-1.0), max_calls=39))
with open(f"results-{index}", "w") as file:
    json.dump(results, file)
"""


def start_script(script, *arguments, folder=None, **environment):
    command = [sys.executable, "-c", JOBS + script, *map(str, arguments)]
    environment = os.environ | {"JAX_PLATFORMS": "cpu"} | environment
    return subprocess.Popen(command, cwd=folder, env=environment, stdout=subprocess.PIPE, stderr=subprocess.PIPE)


def wait_for_outputs(*processes):
    try:
        outputs = [process.communicate(timeout=300) for process in processes]
    finally:
        for process in processes:
            process.kill()
    assert not any(process.returncode for process in processes), [errors.decode() for _, errors in outputs]
    return outputs[0][0]


@pytest.fixture(scope="module")
def here():
    exec(JOBS, scope := {})
    return scope


@pytest.fixture(scope="module")
def four_devices():
    return json.loads(wait_for_outputs(start_script(ON_FOUR_DEVICES, JAX_NUM_CPU_DEVICES="4", JAXREL_THREADS="1")))


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("processes")


@pytest.fixture(scope="module")
def two_processes(folder):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    wait_for_outputs(*[start_script(IN_TWO_PROCESSES, index, port, folder=folder) for index in range(2)])
    return [json.loads((folder / f"results-{index}").read_text()) for index in range(2)]


@pytest.mark.parametrize("job", ["direct", "screened", "rare", "search"])
def test_four_devices_all_work_and_give_what_one_gives(here, four_devices, job, compiled):
    result, used = four_devices[job]
    assert used == [0, 1, 2, 3]
    assert result == here["JOBS"][job]()


def test_four_devices_stop_at_the_same_target(here, four_devices):
    assert four_devices["target"][0] == here["JOBS"]["target"]()


def test_a_default_device_confines_the_work(four_devices):
    assert four_devices["confined"] == [four_devices["direct"][0], [2]]


@pytest.mark.parametrize("job", ["direct", "target"])
def test_two_processes_count_what_one_counts(here, two_processes, job):
    assert two_processes[0][job] == two_processes[1][job] == here["JOBS"][job]()


def test_two_processes_draw_each_sample_once_between_them(two_processes):
    drawn = [each["drawn"] for each in two_processes]
    assert min(drawn) > 0 and sum(drawn) == 1_000_001


def test_analyze_gives_every_process_the_answer_of_one(here, two_processes):
    alone = here["counts"](rel.analyze(here["build"](-1.0), max_calls=39))
    assert two_processes[0]["analyze"] == two_processes[1]["analyze"] == alone


def test_the_first_process_keeps_the_checkpoint_for_all(two_processes, folder):
    assert all(each["resumed"] == each["direct"] for each in two_processes)
    assert [path.name for path in folder.glob("*.json")] == ["0.json"]


@pytest.mark.parametrize(
    ("case", "cause"),
    [
        ("problem", "another problem than process 1: g differs"),
        ("seed", "Process 1 has seed=1, but process 0 has seed=13"),
        ("samples", "Process 1 has samples=20000"),
        ("invalid", "samples must be a whole number"),
        ("midway", "out of memory"),
        ("refused", "seed=5, not 6"),
    ],
)
def test_an_error_in_one_process_is_raised_in_both(two_processes, case, cause):
    assert all(cause in each[case] for each in two_processes)


def test_with_one_thread_everything_runs_in_the_callers(monkeypatch, compiled):
    monkeypatch.setattr(workers, "_MIN_THREADED_SECONDS", 0)
    problem, seen = rel.Problem(lambda x: 3 - jnp.sum(x), {"x": rel.Normal(mean=np.zeros(2), std=1)}), set()
    monkeypatch.setenv("JAXREL_THREADS", "1")
    evaluator = problem.model.build_evaluator()
    evaluator.map_batches(lambda *span: seen.add(threading.current_thread()), 0, 20, 1)
    advance = population.advance_runs
    monkeypatch.setattr(
        population, "advance_runs", lambda *a, **k: seen.add(threading.current_thread()) or advance(*a, **k)
    )
    rel.search(problem, rel.PSO(iterations=3), runs=2, polish=False, strict=False)
    assert seen == {threading.current_thread()}
