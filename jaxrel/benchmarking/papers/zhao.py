"""A bee colony, and the FORM solution that the paper checks it against."""

from collections.abc import Iterator

from jaxrel import examples
from jaxrel.benchmarking.papers.row import Row, build_example_row, get_last_digit, get_published_beta
from jaxrel.benchmarking.papers.runs import EXACT_PENALTY, build_exact_penalty, build_median_row, run_unpolished_search
from jaxrel.design_point.form.method import form
from jaxrel.optimizers import ABC

TITLE = "Zhao, Zhu and Ru (2018): artificial bee colony"

# The colony's betas. Those of the paper's FORM are the examples' own published values.
COLONY = {"cantilever": 2.3309, "cubic": 2.2983, "winkler-beam": 2.3834, "bolted-tunnel": 3.1869}


def rows(full: bool, seed: int) -> Iterator[Row]:
    for name, colony in COLONY.items():
        problem, published = examples.load(name), get_published_beta(name)
        beta = form(problem, seed=seed).beta
        yield build_example_row(name, "FORM", published=published, computed=beta, tolerance=get_last_digit(published))
        formulations = {
            "penalty": (build_exact_penalty(problem), EXACT_PENALTY),  # the paper's is fixed, and is not given
            "directions": (None, "a search over directions, in place of the penalty"),
        }
        for label, (penalty, assumed) in formulations.items():
            betas = run_unpolished_search(problem, ABC.paper(), penalty=penalty, runs=30 if full else 5, seed=seed)
            yield build_median_row(name, f"ABC, {label}", betas, colony, assumed_method=assumed)
