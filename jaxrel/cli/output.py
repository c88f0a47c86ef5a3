"""A command's result: printed as text or JSON, and written as a report."""

import argparse
import json
import math
from pathlib import Path
from typing import Any

from jaxrel.io.report_path import check_report_path


def add_output_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--report", type=Path, metavar="FILE.html", help="also write a page for a checker")
    parser.add_argument("--json", action="store_true", help="print one JSON object; infinities and NaN are null")


def check_output(options: argparse.Namespace) -> None:
    if options.report:
        _check_report_path(options.report)


def print_result(result: Any, options: argparse.Namespace) -> None:
    try:
        print(json.dumps(_null_non_finite(result.to_dict())) if options.json else result, flush=True)
    finally:  # whatever the console does
        if options.report:
            result.report(options.report, title=f"Reliability analysis of {Path(options.problem).name}")


def _check_report_path(path: Path) -> None:
    if path.suffix.lower() not in (".html", ".htm") or path.is_dir():
        raise ValueError(f"--report needs the name of an .html file, not {path}.")
    if not path.parent.is_dir():
        raise ValueError(f"Cannot write {path}: its folder does not exist.")
    check_report_path(path)


def _null_non_finite(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _null_non_finite(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_null_non_finite(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
