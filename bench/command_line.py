"""The wait for the command, over `python -c "import jax"`, each in a new process and taken in turns.

Targets: `jaxrel run cantilever`, run a second time, at most 1.6; help and mistakes at most 0.5, which JAX would exceed.

python bench/command_line.py [--repeats 9] [example]
"""

import argparse
import compileall
import os
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from common import Targets, print_machine, print_table

import jaxrel

BASELINE = "import jax"
SCRIPT = "import jaxrel as rel; rel.keep_compiled_code(); rel.analyze(rel.examples.load({!r}))"


def wait_for(arguments: list[str], status: int, cache: str) -> float:
    own = {name: value for name, value in os.environ.items() if name != "JAXREL_NO_CACHE"}
    own |= {"XDG_CACHE_HOME": cache, "LOCALAPPDATA": cache}
    began = time.perf_counter()
    done = subprocess.run([sys.executable, *arguments], env=own, capture_output=True, text=True)
    if done.returncode != status:
        raise SystemExit(f"{' '.join(arguments)} ended with status {done.returncode}.\n{done.stderr}")
    return time.perf_counter() - began


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("example", nargs="?", default="cantilever")
    parser.add_argument("--repeats", type=int, default=9)
    options = parser.parse_args()
    compileall.compile_dir(Path(jaxrel.__file__).parent, quiet=1)  # as an installer does
    run = ["-m", "jaxrel", "run", options.example]
    cases = {  # the arguments, the exit status and the target
        BASELINE: (["-c", BASELINE], 0, None),
        "run, a second time": (run, 0, 1.6),
        "run --no-cache": ([*run, "--no-cache"], 0, None),
        "a script, a second time": (["-c", SCRIPT.format(options.example)], 0, None),
        "--help": (["-m", "jaxrel", "--help"], 0, 0.5),
        "an unknown method": ([*run, "--method", "guess"], 2, 0.5),
    }
    with tempfile.TemporaryDirectory() as cache:
        wait_for(run, 0, cache)
        rounds = [{name: wait_for(*case[:2], cache) for name, case in cases.items()} for _ in range(options.repeats)]
    seconds = {name: statistics.median(each[name] for each in rounds) for name in cases}
    ratios = {name: statistics.median(each[name] / each[BASELINE] for each in rounds) for name in cases}
    print_machine()
    print_table(["median", "s", "ratio"], ((name, f"{seconds[name]:.2f}", f"{ratios[name]:.2f}") for name in cases))
    targets = Targets()
    for name, (_, _, target) in cases.items():
        if target:
            targets.at_most(f"{name}, over importing JAX", ratios[name], target)
    return targets.missed


if __name__ == "__main__":
    raise SystemExit(main())
