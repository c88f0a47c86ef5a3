"""Analyse a built-in example, or a Python file that defines `problem`."""

import argparse
from typing import Any

import jaxrel
from jaxrel.cli.methods import OPTIONS, find_methods, get_method_options
from jaxrel.cli.optimizers import OPTIMIZER_HELP, build_optimizer, parse_optimizer_name
from jaxrel.cli.output import add_output_options, check_output, print_result
from jaxrel.cli.problems import check_problem, load_problem

_DEFAULT_SAMPLES = 10**6  # a c.o.v. of 10 % at pf = 1e-4


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("problem", metavar="NAME_OR_FILE.py")
    parser.add_argument(
        "--method",
        dest="function",
        type=_parse_method,
        metavar="M",
        help="any method of the library, such as form, sorm, search, subset_simulation or active_learning; "
        "default: analyze, or monte_carlo if --samples or --checkpoint is given",
    )
    parser.add_argument("--samples", type=float, metavar="N", help="for monte_carlo (default 1e6) and sobol")
    parser.add_argument("--seed", type=int, metavar="S")
    parser.add_argument("--target-cov", type=float, metavar="C", help="the precision wanted; 0.01 is 1 %%")
    parser.add_argument("--max-calls", type=float, metavar="N", help="the most evaluations of g")
    parser.add_argument("--dtype", choices=("float64", "float32"), help="for monte_carlo")
    parser.add_argument("--checkpoint", metavar="FILE", help="for monte_carlo: keep the counts here, and resume")
    parser.add_argument("--optimizer", type=parse_optimizer_name, metavar="NAME", help=f"for search: {OPTIMIZER_HELP}")
    parser.add_argument("--runs", type=int, metavar="N", help="for search")
    parser.add_argument("--of", choices=("g", "failure"), help="for sobol: whose variance to share; default g")
    parser.add_argument("--by", dest="method", choices=("form", "analyze"), help="for sensitivity; default form")
    add_output_options(parser)


def check(options: argparse.Namespace) -> list[str]:
    check_output(options)
    required_name = check_problem(options.problem)
    name, given = _choose_method(options)
    for key in sorted(given.keys() - (get_method_options(name) or set())):
        users = [other for other, accepted in find_methods().items() if key in accepted]
        flag = "by" if key == "method" else key.replace("_", "-")
        raise ValueError(f"{name} does not use --{flag}. It is for {', '.join(users)}.")
    return [required_name, name]


def execute(options: argparse.Namespace) -> None:
    name, given = _choose_method(options)
    if name == "monte_carlo":
        given.setdefault("samples", _DEFAULT_SAMPLES)
    if name == "search":
        given["optimizer"] = build_optimizer(options.optimizer or "evps")
    result = getattr(jaxrel, name)(load_problem(options.problem), **given)
    print_result(result, options)


def _choose_method(options: argparse.Namespace) -> tuple[str, dict[str, Any]]:
    """Its name, and the keywords given for it."""
    name = options.function or ("analyze" if options.samples is None and options.checkpoint is None else "monte_carlo")
    return name, {key: getattr(options, key) for key in OPTIONS if getattr(options, key) is not None}


def _parse_method(text: str) -> str:
    if get_method_options(name := text.replace("-", "_")) is None:
        raise argparse.ArgumentTypeError(f"invalid choice: {text!r} (choose from {', '.join(find_methods())})")
    return name
