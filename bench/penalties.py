"""The papers' optimisers under their penalties, unpolished: python bench/penalties.py [PART ...]"""

import numpy as np
from common import Targets, print_table, run_parts

import jaxrel as rel
from jaxrel.benchmarking.papers import elegbede, kazemi, zhao
from jaxrel.benchmarking.papers.runs import build_exact_penalty, run_unpolished_search

RUNS = 10
MULTIPLIERS = (1e-3, 1.0, 1e3)


def multiply_limit_state(problem: rel.Problem) -> rel.Problem:
    """Return the same problem in standard normal space, with g times the parameter `multiplier`."""
    variables = {"u": rel.Normal(mean=np.zeros(problem.dimension), std=1)}
    return rel.Problem(lambda u, multiplier: multiplier * problem.g(u), variables, parameters={"multiplier": 1.0})


def check_harmony(targets: Targets, problems: dict[str, rel.Problem]) -> None:
    harmony, errors = rel.ImprovedHarmonySearch.paper(), {}
    for name, problem in problems.items():
        expected, multiplied = rel.form(problem).beta, multiply_limit_state(problem)
        variants = [multiplied.replace(parameters={"multiplier": each}) for each in MULTIPLIERS]
        betas = [run_unpolished_search(each, harmony, penalty="quadratic", runs=RUNS) for each in variants]
        errors[name] = abs(np.median(betas, axis=1) - expected)
    print(f"Distance from FORM of the median beta of {RUNS} runs")
    header = ["problem", *(f"g times {each:g}" for each in MULTIPLIERS)]
    print_table(header, [[name, *(f"{error:.0e}" for error in row)] for name, row in errors.items()])
    targets.at_most("largest error of a median", np.max(list(errors.values())), 0.01)


def formulas(targets: Targets) -> None:
    check_harmony(targets, {name: rel.examples.load(name) for name in [*elegbede.EXAMPLES, "cubic"]})


def networks(targets: Targets) -> None:
    fitted = {name: kazemi.fit_network(name, each.samples, each.neurons, 0) for name, each in kazemi.SETTINGS.items()}
    check_harmony(targets, {name: network.problem for name, network in fitted.items()})


def colony(targets: Targets) -> None:
    for name in zhao.COLONY:
        problem = rel.examples.load(name)
        betas = run_unpolished_search(problem, rel.ABC.paper(), penalty=build_exact_penalty(problem), runs=30)
        targets.at_least(f"{name}: runs of 30 on g = 0", np.isfinite(betas).sum(), 27)


if __name__ == "__main__":
    run_parts(formulas, networks, colony)
