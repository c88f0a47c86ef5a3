"""The readers of files at their stated sizes: `read_table` beside pandas, and `read_record`.

python bench/readers.py [tables] [records]
"""

import tempfile
import tracemalloc
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import pandas
from common import Targets, median_seconds, print_table, run_parts

import jaxrel as rel

ROWS = 10**6


def peak_megabytes(work: Callable[[], object]) -> float:
    """What Python and NumPy allocate. The buffers of pandas' C parser are not seen, which favours pandas."""
    tracemalloc.start()
    work()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 2**20


def tables(targets: Targets) -> None:
    frame = pandas.DataFrame(np.random.default_rng(0).normal(5, 2, (ROWS, 5)), columns=["b", "h", "E", "P", "σ"])
    labelled = frame.assign(b=[f"DP {row}" for row in range(ROWS)])
    forms = {
        "commas": (frame, {}, "%.6f"),
        "all 17 digits": (frame, {}, None),
        "semicolons, decimal commas": (frame, {"sep": ";", "decimal": ","}, "%.6f"),
        "spaces, exponents": (frame, {"sep": " "}, "%.6e"),
        "a column of labels": (labelled, {}, "%.6f"),
    }
    results = []
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "table.csv"
        for form, (table, dialect, digits) in forms.items():
            table.to_csv(path, index=False, float_format=digits, **dialect)
            routes = {"jaxrel": partial(rel.read_table, path), "pandas": partial(pandas.read_csv, path, **dialect)}
            pandas.testing.assert_frame_equal(routes["jaxrel"](), routes["pandas"]())
            results.append((form, *median_seconds(routes, 3).values(), *map(peak_megabytes, routes.values())))
    header = ["1e6 rows of five columns", "read_table, s", "pandas, s", "read_table, MB", "pandas, MB"]
    print_table(header, ([form, *(f"{figure:.3g}" for figure in figures)] for form, *figures in results))
    for form, time, pandas_time, memory, pandas_memory in results:
        targets.at_most(f"{form}: time over pandas'", time / pandas_time, 5)
        targets.at_most(f"{form}: memory over pandas'", memory / pandas_memory, 3)


def records(targets: Targets) -> None:
    values = np.random.default_rng(0).normal(0, 0.1, ROWS)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "record.txt"
        for across in (1, 5):
            np.savetxt(path, values.reshape(-1, across), "%15.7E", header=f"NPTS= {ROWS}, DT= .0050 SEC", comments="")
            time = median_seconds({"jaxrel": partial(rel.structures.read_record, path)}, 3)["jaxrel"]
            targets.at_most(f"read_record, 1e6 values, {across} to a line: seconds", time, 3)


if __name__ == "__main__":
    run_parts(tables, records)
