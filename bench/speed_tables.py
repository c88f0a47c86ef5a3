"""Measure every table again, and write it into docs/benchmarks.md: python bench/speed_tables.py [SCRIPT ...]

A block of that page between `<!-- MODE: SCRIPT PARTS -->` and `<!-- end -->` is replaced by the command, the machine
and what the script prints. The mode "run" keeps its tables and its targets, "tables" its tables and any missed
targets, and "targets" its targets alone.
"""

import re
import subprocess
import sys
from pathlib import Path

BENCH = Path(__file__).parent
PAGE = BENCH.parent / "docs" / "benchmarks.md"
BLOCK = re.compile(r"<!-- (run|tables|targets): (.+?) -->\n(.*?)<!-- end -->", re.DOTALL)
TARGET = re.compile(r"(met|MISSED) +(.+): (\S+) \((.+)\)")


def run_script(command: str) -> str:
    script, *parts = command.split()
    done = subprocess.run([sys.executable, BENCH / script, *parts], capture_output=True, text=True)
    if "Traceback" in done.stderr or done.returncode < 0:  # a missed target also exits non-zero
        raise SystemExit(f"{command} failed:\n{done.stderr}")
    print(done.stdout, flush=True)
    return done.stdout


def format_block(mode: str, command: str, output: str) -> str:
    """Return the Markdown for `output`, whose first line describes the machine."""
    tables = [] if mode == "targets" else re.findall(r"(?:^\|.*\n)+", output, re.MULTILINE)
    rows = [
        f"| {label} | {float(f'{float(value):.3g}'):,g} | {target}{': **missed**' * (verdict != 'met')} |\n"
        for verdict, label, value, target in TARGET.findall(output)
        if mode != "tables" or verdict != "met"
    ]
    if rows:
        tables.append("| Measure | Result | Target |\n| --- | --- | --- |\n" + "".join(rows))
    return "\n".join([f"`python bench/{command}` on {output.splitlines()[0]}.\n", *tables])


def main() -> None:
    for mode, command, _ in BLOCK.findall(PAGE.read_text(encoding="utf-8")):
        if sys.argv[1:] and not {command, command.split()[0]} & set(sys.argv[1:]):
            continue
        text = format_block(mode, command, run_script(command))
        page = PAGE.read_text(encoding="utf-8")
        block = next(match for match in BLOCK.finditer(page) if match[2] == command)
        PAGE.write_text(page[: block.start(3)] + text + page[block.end(3) :], encoding="utf-8")


if __name__ == "__main__":
    main()
