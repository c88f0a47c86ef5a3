"""Ctrl-C at moments spread over a run. Target: each ends it within 3 s, with one line and no crash.

python bench/interrupts.py [--count 20] [--script] [example]
"""

import argparse
import signal
import subprocess
import sys
import time

TARGET_SECONDS = 3.0


def interrupt(command: list[str], delay: float) -> tuple[int, float, str] | None:
    """The exit status, the seconds from the signal to the end, and standard error. None if the run ended first."""
    with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True) as process:
        time.sleep(delay)
        if process.poll() is not None:
            return None
        process.send_signal(signal.SIGINT)
        began = time.perf_counter()
        errors = process.communicate()[1]
        return process.returncode, time.perf_counter() - began, errors


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("example", nargs="?", default="frame-24-storey")
    parser.add_argument("--count", type=int, default=20)
    parser.add_argument("--script", action="store_true", help="interrupt a script, which ends with a traceback")
    options = parser.parse_args()
    script = f"import jaxrel as rel; rel.analyze(rel.examples.load({options.example!r}))"
    command = [sys.executable, *(["-c", script] if options.script else ["-m", "jaxrel", "run", options.example])]
    signal.signal(signal.SIGINT, signal.default_int_handler)  # or a background job's children would ignore it

    began = time.perf_counter()
    subprocess.run(command, check=True, capture_output=True)
    whole = time.perf_counter() - began
    print(f"An unbroken run takes {whole:.1f} s.\n\n| Sent at, s | Ended after, s | Status | |\n|---|---|---|---|")
    misses = 0
    for index in range(options.count):
        delay = whole * (index + 0.5) / options.count
        while (outcome := interrupt(command, delay)) is None:
            delay *= 0.95
        status, seconds, errors = outcome
        is_clean = status in (130, -signal.SIGINT) and (options.script or "Traceback" not in errors)
        is_met = is_clean and seconds <= TARGET_SECONDS
        misses += not is_met
        print(f"| {delay:.1f} | {seconds:.2f} | {status} | {'' if is_met else f'MISS {errors[-200:]!r}'} |", flush=True)
    print(f"\n{options.count - misses} of {options.count} met the target.")
    return 1 if misses else 0


if __name__ == "__main__":
    raise SystemExit(main())
