"""Beta and pf over a parameter of an example or a file."""

import argparse

import jaxrel
from jaxrel.cli import studies
from jaxrel.cli.output import print_result
from jaxrel.cli.problems import load_problem

_MAX_VALUES = 10**6  # a larger count is taken as a typing error


def configure(parser: argparse.ArgumentParser) -> None:
    studies.configure(parser)
    values = parser.add_mutually_exclusive_group(required=True)
    values.add_argument("--values", type=float, nargs="+", metavar="V")
    values.add_argument("--range", type=float, nargs=3, metavar=("FIRST", "LAST", "N"), help="N evenly spaced values")


def check(options: argparse.Namespace) -> list[str]:
    if options.range and not (2 <= options.range[2] <= _MAX_VALUES and options.range[2] % 1 == 0):
        raise ValueError(f"N of --range must be a whole number from 2 to {_MAX_VALUES:,}, not {options.range[2]:g}.")
    return [studies.check(options), "sweep"]


def execute(options: argparse.Namespace) -> None:
    import numpy as np

    values = options.values or np.linspace(options.range[0], options.range[1], int(options.range[2]))
    print_result(
        jaxrel.sweep(load_problem(options.problem), options.name, values, **studies.get_keywords(options)), options
    )
