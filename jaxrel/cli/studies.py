"""What the commands `sweep` and `solve` share."""

import argparse
from typing import Any

from jaxrel.cli.output import add_output_options, check_output
from jaxrel.cli.problems import check_problem

_METHOD_HELP = "default: auto, which keeps FORM's answer if sampling confirms it, and otherwise gives the sampled one"


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("problem", metavar="NAME_OR_FILE.py")
    parser.add_argument("name", metavar="VARIED", help="a parameter, or a variable's moment such as R.mean or R.std")
    parser.add_argument("--method", choices=("auto", "form", "analyze"), default="auto", help=_METHOD_HELP)
    parser.add_argument("--seed", type=int, metavar="S")
    parser.add_argument("--target-cov", type=float, metavar="C", help="the precision of sampling; 0.01 is 1 %%")
    parser.add_argument("--max-calls", type=float, metavar="N", help="the most evaluations of g in all")
    add_output_options(parser)


def check(options: argparse.Namespace) -> str:
    """Returns the public name that loading the problem needs."""
    for key in ("target_cov", "max_calls"):
        if options.method == "form" and getattr(options, key) is not None:
            raise ValueError(f"--{key.replace('_', '-')} needs --method analyze or auto.")
    check_output(options)
    return check_problem(options.problem)


def get_keywords(options: argparse.Namespace) -> dict[str, Any]:
    given = {key: getattr(options, key) for key in ("method", "seed", "target_cov", "max_calls")}
    return {key: value for key, value in given.items() if value is not None}
