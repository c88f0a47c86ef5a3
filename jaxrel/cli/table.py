"""Analyse one case of an example or a file for each row of a table."""

import argparse
import collections
import re
import sys
import zipfile
from pathlib import Path
from typing import Any, BinaryIO

import jaxrel
from jaxrel.cli import stopping
from jaxrel.cli.problems import check_problem, load_problem
from jaxrel.io.atomic import check_overwrite, write_atomically

_KEYWORDS = ("method", "seed", "target_cov", "max_calls", "gates", "keep", "decimal", "header_row", "sheet")
_SUFFIXES = {"output": (".csv", ".xlsx"), "plot": (".png", ".pdf", ".svg")}
_MARKER = b"warning_codes"  # a column of every result
_CONTROL_CHARACTERS = re.compile(r"[\x00-\x08\x0b\x0c\x0e-\x1f]")  # which a workbook cannot hold


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("problem", metavar="NAME_OR_FILE.py")
    parser.add_argument("table", type=Path, metavar="TABLE", help="with columns such as span, R.mean, R.cov or h.loc")
    parser.add_argument("-o", "--output", type=Path, metavar="FILE", help=".csv or .xlsx; default: print CSV")
    parser.add_argument("--method", choices=("analyze", "form"), default="analyze", help="default: analyze")
    parser.add_argument("--seed", type=int, metavar="S")
    parser.add_argument("--target-cov", type=float, metavar="C", help="the precision of each pf; 0.01 is 1 %%")
    parser.add_argument("--max-calls", type=float, metavar="N", help="the most evaluations of g for each row")
    parser.add_argument(
        "--no-gates", dest="gates", action="store_false", help="leave out the betas of a system's parts"
    )
    parser.add_argument("--keep", action="append", metavar="COLUMN", help="carry it through, whatever its name")
    parser.add_argument("--decimal", choices=(".", ","), metavar="MARK", help="'.' or ',', if the table leaves it open")
    parser.add_argument("--header-row", type=int, metavar="N", help="the row of names, counted from 1")
    parser.add_argument("--sheet", metavar="NAME", help="for a workbook with several tables")
    parser.add_argument("--plot", type=Path, metavar="FILE", help="also draw the betas, as .png, .pdf or .svg")
    parser.add_argument(
        "--target-beta", type=float, metavar="B", help="count, and mark in the figure, the rows below it"
    )


def check(options: argparse.Namespace) -> list[str]:
    if not options.table.is_file():
        raise ValueError(f"There is no file {options.table}.")
    for key, suffixes in _SUFFIXES.items():
        if (path := getattr(options, key)) and (path.suffix.lower() not in suffixes or path.is_dir()):
            raise ValueError(f"--{key} needs the name of a {' or '.join(suffixes)} file, not {path}.")
        if path and not path.parent.is_dir():
            raise ValueError(f"Cannot write {path}: its directory does not exist.")
    if options.output:
        if options.output.exists() and options.output.samefile(options.table):
            raise ValueError(f"--output would replace the table {options.table}. Give another path.")
        check_overwrite(options.output, "a result of this command", _is_result)
    if options.method == "form" and options.target_cov is not None:
        raise ValueError("--target-cov needs --method analyze.")
    return [check_problem(options.problem), "analyze_table"]


def execute(options: argparse.Namespace) -> None:
    given = {key: getattr(options, key) for key in _KEYWORDS if getattr(options, key) is not None}
    try:
        result = jaxrel.analyze_table(load_problem(options.problem), options.table, **given)
    except BaseException as error:
        partial = vars(error).pop("result", None)
        if partial is not None and partial["warning_codes"].ne("interrupted").any():
            _write_result(partial, options)
        if type(error) is ValueError:  # the messages name keywords
            text = re.sub(r"\b(decimal|header_row|sheet)=", lambda name: f"--{name[1].replace('_', '-')} ", str(error))
            raise ValueError(text.replace("list it in keep", "give --keep").replace(" .", ".")) from error
        raise
    _write_result(result, options)
    if options.plot:
        import matplotlib

        matplotlib.use("agg")  # so that no display is needed
        figure: Any = jaxrel.plot.cases(result, target_beta=options.target_beta).figure
        with write_atomically(options.plot) as file:
            figure.savefig(file, format=options.plot.suffix[1:].lower(), dpi=150)


def _write_result(result: Any, options: argparse.Namespace) -> None:
    """If the file cannot be written, the result is printed, so that it is not lost."""
    with stopping.saving:
        is_written = False
        try:
            if options.output:
                _write_file(result, options.output)
                is_written = True
        finally:
            if not is_written:
                print(result.to_csv(index=False, lineterminator="\n"), end="", flush=True)
        print(_summarize_result(result, options.target_beta), file=sys.stderr, flush=True)


def _write_file(result: Any, path: Path) -> None:
    def clean_text(value: Any) -> Any:
        return _CONTROL_CHARACTERS.sub("\ufffd", value) if isinstance(value, str) else value

    with write_atomically(path) as file:
        if path.suffix.lower() == ".xlsx":
            result.map(clean_text).rename(columns=clean_text).to_excel(file, index=False, freeze_panes=(1, 0))
        else:
            text = result.to_csv(index=False)
            file.write(text.encode("ascii" if text.isascii() else "utf-8-sig"))  # Excel needs the byte-order mark


def _summarize_result(result: Any, target_beta: float | None) -> str:
    parts = [f"{result['converged'].sum():,} of {len(result):,} rows converged"]
    if target_beta is not None:
        parts.append(f"{(result['beta'] < target_beta).sum():,} with a beta below {target_beta:g}")
    if counts := collections.Counter(code for each in result["warning_codes"] for code in each.split()):
        parts.append("warnings: " + ", ".join(f"{code} in {count:,}" for code, count in counts.most_common()))
    return "; ".join(parts) + "."


def _is_result(file: BinaryIO) -> bool:
    if not zipfile.is_zipfile(file):
        file.seek(0)
        return _MARKER in file.readline(2**20)
    with zipfile.ZipFile(file) as archive:
        names = archive.namelist()
        is_one_sheet = sum(name.startswith("xl/worksheets/sheet") for name in names) == 1
        return is_one_sheet and any(_MARKER in archive.open(name).read(2**20) for name in names)
