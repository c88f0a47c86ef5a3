"""Compare optimisers on examples or files, at equal call budgets."""

import argparse
from pathlib import Path

import jaxrel
from jaxrel.cli.optimizers import DEFAULT_OPTIMIZERS, OPTIMIZER_HELP, build_optimizer, parse_optimizer_name
from jaxrel.cli.problems import check_problem, load_problem
from jaxrel.io.atomic import check_overwrite, write_atomically

_BETA = "{:.5f}".format
_SHOWN = {
    "optimizer": str,
    **dict.fromkeys(("best", "mean", "worst"), _BETA),
    "std": "{:.1e}".format,
    "success_rate": "{:.0%}".format,
    "calls_to_tolerance": "{:,.0f}".format,
    "expected_calls": "{:,.0f}".format,
    "rank": str,
    "p_value": "{:.2g}".format,
    "seconds": "{:.2g}".format,
    "compile_seconds": "{:.1f}".format,
}


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "problems", nargs="*", default=["axial-bar"], metavar="NAME_OR_FILE.py", help="default: axial-bar"
    )
    parser.add_argument(
        "--optimizers",
        nargs="+",
        type=parse_optimizer_name,
        metavar="NAME",
        help=f"{OPTIMIZER_HELP}; default: the papers' seven",
    )
    parser.add_argument("--runs", type=int, default=30, metavar="N")
    parser.add_argument("--calls", type=float, metavar="N", help="for each run; default: the smallest own budget")
    parser.add_argument("--penalty", choices=("quadratic", "absolute"), help="default: a search over directions")
    parser.add_argument("--tolerance", type=float, default=1e-3, help="in beta, for a run to succeed")
    parser.add_argument("--bound", type=float, default=10.0, help="the half-width of the box, in standard deviations")
    parser.add_argument("--seed", type=int, default=0, metavar="S")
    parser.add_argument("--csv", type=Path, metavar="FILE.csv", help="also write the whole table")


def check(options: argparse.Namespace) -> list[str]:
    if options.csv and (options.csv.is_dir() or not options.csv.parent.is_dir()):
        raise ValueError(f"--csv needs a file in a folder that exists, not {options.csv}.")
    if options.csv:
        check_overwrite(options.csv, "a table of compare", lambda file: file.read(18) == b"problem,optimizer,")
    return [*map(check_problem, options.problems), "compare"]


def execute(options: argparse.Namespace) -> None:
    table = jaxrel.compare(
        {name: load_problem(name) for name in options.problems},
        [build_optimizer(name) for name in options.optimizers or DEFAULT_OPTIMIZERS],
        **{name: getattr(options, name) for name in ("runs", "calls", "penalty", "tolerance", "bound", "seed")},
    )
    for problem, rows in table.groupby("problem", sort=False):
        reference, calls = _BETA(rows["reference"].iloc[0]), rows["calls"].max()
        print(f"{problem}: reference beta {reference}; {options.runs} runs of up to {calls:,.0f} calls")
        print(rows.to_string(columns=list(_SHOWN), formatters=_SHOWN, index=False, na_rep="-"))
        for _, row in rows[rows["on_surface"] < 1].iterrows():
            print(
                f"Only {row['on_surface']:.0%} of the runs of {row['optimizer']} ended on g = 0; the betas are theirs."
            )
        print()
    if options.csv:
        with write_atomically(options.csv) as file:
            file.write(table.to_csv(index=False).encode())
