"""The wait for a job with a GPU present, beside the same host with the GPU hidden: its first call, and again.

    python bench/gpu_waits.py [word ...]    # on Linux with a GPU; only the jobs whose names hold one of the words
    python bench/gpu_waits.py --check       # two small jobs on any machine: the figures mean nothing

Each measurement has a new process and two cores to itself. The clock starts after the imports, JAX's start and the
construction of the problem. A job of over a minute runs once, and "again" is that time less its tracing and
compilation. A process is stopped after four minutes, and a ratio over that timeout is an upper bound.
"""

import json
import math
import os
import queue
import statistics
import subprocess
import sys
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
from common import Targets, print_machine, print_table, seconds

import jaxrel as rel

CORES_PER_PROCESS = 2
REPEAT_SECONDS, MAX_REPEATS = 3, 25  # a short job is run again so long, and its median is reported
LONG_JOB_SECONDS, TIMEOUT_SECONDS = 60, 240
FIRST_TARGET = 1.2


class Job(NamedTuple):
    example: str
    run: Callable[[rel.Problem], object]
    again_target: float = 1.1


def search_cone(optimizer_name: str) -> Job:
    return Job("cone", lambda problem: rel.search(problem, getattr(rel, optimizer_name)(), runs=1000, strict=False))


def train_and_screen(problem: rel.Problem) -> object:
    return rel.monte_carlo(problem, 1e7, screen=rel.fit_surrogate(problem))


JOBS = {  # the longest first
    "`analyze`, `bouc-wen-building`": Job("bouc-wen-building", rel.analyze, again_target=0.1),
    "Training and screening `frame-24-storey`, 1e7": Job("frame-24-storey", train_and_screen),
    "`fit_surrogate`, `frame-12-storey`": Job("frame-12-storey", rel.fit_surrogate),
    "1,000 runs on `cone`: PSO": search_cone("PSO"),
    "1,000 runs on `cone`: harmony search": search_cone("HarmonySearch"),
    "1,000 runs on `cone`: ABC": search_cone("ABC"),
    "`analyze`, `linear-oscillator`": Job("linear-oscillator", rel.analyze),
    "`analyze`, `diffusion`": Job("diffusion", rel.analyze),
    "`analyze`, `frame-24-storey`": Job("frame-24-storey", rel.analyze),
    "`analyze`, `rp8`": Job("rp8", rel.analyze),
    "`subset_simulation`, `rp8`": Job("rp8", rel.subset_simulation),
    "`monte_carlo`, `rp8`, 1e7": Job("rp8", lambda problem: rel.monte_carlo(problem, 1e7)),
    "`form`, `rp8`": Job("rp8", rel.form),
}


def measure_job(job: Job) -> tuple[float, float]:
    """The seconds of the first call and of a later one, in this process."""
    jax.devices()
    problem, compile_seconds = rel.examples.load(job.example), []

    def record_compilation(event: str, duration: float, **details: Any) -> None:
        if "/compile/" in event:
            compile_seconds.append(duration)

    jax.monitoring.register_event_duration_secs_listener(record_compilation)
    first, repeats = seconds(lambda: job.run(problem)), []
    if first > LONG_JOB_SECONDS:
        return first, first - sum(compile_seconds)
    while sum(repeats) < REPEAT_SECONDS and len(repeats) < MAX_REPEATS:
        repeats.append(seconds(lambda: job.run(problem)))
    return first, statistics.median(repeats)


def format_times(times: list[float]) -> str:
    return f"> {TIMEOUT_SECONDS}" if math.inf in times else "{:.3g} / {:.3g}".format(*times)


def measure_in_process(name: str, has_gpu: bool, free_cores: queue.Queue[list[int]]) -> list[float]:
    cores = free_cores.get()
    try:
        command = ["taskset", "--cpu-list", ",".join(map(str, cores)), sys.executable, __file__, "--job", name]
        environment = os.environ | {"JAXREL_NO_CACHE": "1"} | ({} if has_gpu else {"JAX_PLATFORMS": "cpu"})
        output = subprocess.check_output(command, env=environment, text=True, timeout=TIMEOUT_SECONDS)
        times = json.loads(output.splitlines()[-1])
    except subprocess.TimeoutExpired:
        times = [math.inf, math.inf]
    finally:
        free_cores.put(cores)
    print(f"{name}, {'with the GPU' if has_gpu else 'CPU alone'}: {format_times(times)} s", flush=True)
    return times


def main(words: list[str]) -> int:
    print_machine()
    is_check = "--check" in words
    if jax.default_backend() == "cpu" and not is_check:
        raise SystemExit("JAX finds no GPU. Pass --check to run this script on two small jobs.")
    names = [name for name in JOBS if not words or any(word in name for word in words)]
    names = list(JOBS)[-2:] if is_check else names
    cores, free_cores = sorted(os.sched_getaffinity(0)), queue.Queue[list[int]]()
    for start in range(0, max(len(cores) - 1, 1), CORES_PER_PROCESS):
        free_cores.put(cores[start : start + CORES_PER_PROCESS])
    with ThreadPoolExecutor(free_cores.qsize()) as pool:
        futures = [[pool.submit(measure_in_process, name, gpu, free_cores) for gpu in (True, False)] for name in names]
    targets, rows = Targets(), []
    for name, pair in zip(names, futures, strict=True):
        gpu_times, cpu_times = (each.result() for each in pair)
        first, again = (gpu / min(cpu, TIMEOUT_SECONDS) for gpu, cpu in zip(gpu_times, cpu_times, strict=True))
        ratios = {"first": (first, FIRST_TARGET), "again": (again, JOBS[name].again_target)}
        times = format_times(gpu_times), format_times(cpu_times)
        rows.append([name, *times, *(f"{ratio:.2f} ({target:g})" for ratio, target in ratios.values())])
        for kind, (ratio, target) in ratios.items() if not is_check else ():
            targets.at_most(f"{name}, {kind}: over the CPU's wait", ratio, target)
    print()
    print_table(["Seconds, first call / again", "With the GPU", "CPU alone", "First (target)", "Again (target)"], rows)
    return targets.missed


if __name__ == "__main__":
    if sys.argv[1:2] == ["--job"]:
        print(json.dumps(measure_job(JOBS[sys.argv[2]])))
    else:
        raise SystemExit(main(sys.argv[1:]))
