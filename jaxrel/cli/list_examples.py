"""List the built-in examples, or describe one."""

import argparse
import textwrap

import jaxrel
from jaxrel.cli.problems import check_example


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("name", nargs="?", help="an example to describe")


def check(options: argparse.Namespace) -> list[str]:
    if options.name is not None:
        check_example(options.name)
    return ["examples"]


def execute(options: argparse.Namespace) -> None:
    if options.name is not None:
        _describe_example(options.name)
        return
    print(f"{'name':20} {'FORM beta':>9} {'pf':>10}  description")
    for each in map(jaxrel.examples.info, jaxrel.examples.names()):
        beta, pf = ("" if each.beta is None else each.beta), ("" if each.pf is None else f"{each.pf:.3e}")
        caveat = " (assumed inputs)" if "assumed" in each.inputs else ""
        print(f"{each.name:20} {beta:>9} {pf:>10}  {each.description}{caveat}")


def _describe_example(name: str) -> None:
    example = jaxrel.examples.info(name)
    print(f"{name}: {example.description}")
    fields = {field: getattr(example, field) for field in ("source", "beta", "pf", "published_beta", "published_pf")}
    fields |= {f"{kind} inputs": text for kind, text in example.inputs.items()} | {"note": example.note}
    if "assumed" in example.inputs:
        fields["status"] = "a stand-in on assumed inputs, not a reproduction"
    for field, value in fields.items():
        if value:
            label = f"  {field.replace('_', ' '):22}"
            print(textwrap.fill(str(value), 100, initial_indent=label, subsequent_indent=" " * len(label)))
    print(f"\n{jaxrel.examples.load(name)}")
