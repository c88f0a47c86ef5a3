"""Timing and reporting shared by the benchmarks."""

import itertools
import os
import platform
import statistics
import subprocess
import sys
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path

import jax
from threadpoolctl import threadpool_limits

# Or this process would take most of a GPU's memory from those that `in_new_process` starts.
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")


def seconds(work: Callable[[], object], clock: Callable[[], float] = time.perf_counter) -> float:
    began = clock()
    work()
    return clock() - began


def pin_to_one_core() -> None:
    """Call it before JAX's first computation, which sizes its thread pool. Only Linux can pin a process."""
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
    threadpool_limits(1)


def median_seconds(
    routes: Mapping[str, Callable[[], object]], rounds: int = 5, clock: Callable[[], float] = time.perf_counter
) -> dict[str, float]:
    """The routes take turns, so that a slow spell of the machine falls on all of them."""
    times = [{name: seconds(work, clock) for name, work in routes.items()} for _ in range(rounds)]
    return {name: statistics.median(each[name] for each in times) for name in routes}


def in_new_process(statement: str, folders: Sequence[object] = ()) -> tuple[float, float]:
    """Seconds that the statement takes after the imports, and the process's peak memory in MB."""
    script = (
        f"import resource, sys, time; sys.path[:0] = {list(map(str, folders))}; import jaxrel as rel; rel.analyze\n"
        f"began = time.perf_counter(); {statement}; took = time.perf_counter() - began\n"
        "peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss\n"
        "print(took, peak / (2**20 if sys.platform == 'darwin' else 2**10))"
    )
    took, peak = map(float, subprocess.check_output([sys.executable, "-c", script]).split())
    return took, peak


def print_machine() -> None:
    cpuinfo = Path("/proc/cpuinfo")
    lines = cpuinfo.read_text().splitlines() if cpuinfo.exists() else []
    model = next((line.split(":")[1].strip() for line in lines if "model name" in line), platform.processor())
    print(
        f"{model}, {os.cpu_count()} cores; device {jax.devices()[0].device_kind}; "
        f"Python {platform.python_version()}, JAX {jax.__version__}\n"
    )


def print_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    for row in itertools.chain([header, ["---"] * len(header)], rows):
        print("| " + " | ".join(map(str, row)) + " |", flush=True)
    print()


class Targets:
    """Prints each figure beside its target. The script's exit status says whether all were met."""

    def __init__(self) -> None:
        self.missed = 0

    def at_least(self, label: str, value: float, target: float) -> None:
        self._report(label, value, f"at least {target:g}", value >= target)

    def at_most(self, label: str, value: float, target: float) -> None:
        self._report(label, value, f"at most {target:g}", value <= target)

    def _report(self, label: str, value: float, target: str, met: bool) -> None:
        print(f"{'met   ' if met else 'MISSED'} {label}: {value:.5g} ({target})", flush=True)
        self.missed += not met


def run_parts(*parts: Callable[[Targets], None]) -> None:
    """Runs the parts that the command line names, or else all, and exits with the number of missed targets."""
    print_machine()
    named, targets = {part.__name__: part for part in parts}, Targets()
    for name in sys.argv[1:] or named:
        named[name](targets)
    raise SystemExit(targets.missed)
