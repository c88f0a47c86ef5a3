"""The value of a parameter at which an example or a file meets a target."""

import argparse

import jaxrel
from jaxrel.cli import studies
from jaxrel.cli.output import print_result
from jaxrel.cli.problems import load_problem


def configure(parser: argparse.ArgumentParser) -> None:
    studies.configure(parser)
    target = parser.add_mutually_exclusive_group(required=True)
    target.add_argument("--beta", type=float, metavar="B", help="the target")
    target.add_argument("--pf", type=float, metavar="P", help="the target as a probability")
    parser.add_argument("--bounds", type=float, nargs=2, metavar=("LOW", "HIGH"), help="of the value")


def check(options: argparse.Namespace) -> list[str]:
    if options.pf is not None and not 0 < options.pf < 1:
        raise ValueError(f"--pf must lie between 0 and 1, not {options.pf}.")
    return [studies.check(options), "solve_for"]


def execute(options: argparse.Namespace) -> None:
    keywords = {"beta": options.beta, "pf": options.pf, "bounds": options.bounds, **studies.get_keywords(options)}
    print_result(jaxrel.solve_for(load_problem(options.problem), options.name, **keywords), options)
