"""Calls and accuracy over 20 seeds: python bench/active_learning.py [headline] [others] [networks]"""

import statistics
import time

from common import Targets, print_table, run_parts

import jaxrel as rel
from jaxrel import examples
from jaxrel.examples import benchmarks

SEEDS, WITHIN = 20, 0.05
HEADER = ["problem", "variables", "pf", "median calls", "most calls", "within 5 %", "converged", "interval covers"]
HEADER += ["converged but wrong", "seconds a run"]
WITH_TARGETS = "four-branch", "frame-12-storey"


def measure(name: str, batch: int = 1) -> dict[str, object]:
    problem, truth, began = examples.load(name), examples.info(name).pf, time.process_time()
    results = [rel.active_learning(problem, batch=batch, seed=seed) for seed in range(SEEDS)]
    calls, close = [each.calls for each in results], [abs(each.pf / truth - 1) <= WITHIN for each in results]
    row = (
        name if batch == 1 else f"{name}, batch {batch}",
        problem.dimension,
        f"{truth:.1e}",
        statistics.median(calls),
        max(calls),
        sum(close),
        sum(each.converged for each in results),
        sum(each.ci[0] <= truth <= each.ci[1] for each in results),
        sum(each.converged and not is_close for each, is_close in zip(results, close, strict=True)),
        f"{(time.process_time() - began) / SEEDS:.1f}",
    )
    return dict(zip(HEADER, row, strict=True))


def headline(targets: Targets) -> None:
    branches, frame = rows = [measure(name) for name in WITH_TARGETS]
    print_table(HEADER, [list(row.values()) for row in [*rows, measure("four-branch", batch=8)]])
    targets.at_most("four-branch, median calls", branches["median calls"], 70)
    targets.at_least("four-branch, seeds within 5 %", branches["within 5 %"], 18)
    targets.at_most("frame-12-storey, most calls", frame["most calls"], 80)
    targets.at_least("frame-12-storey, seeds within 5 %", frame["within 5 %"], SEEDS)


def others(_: Targets) -> None:
    names = [each.name for each in benchmarks.EXAMPLES if each.name not in WITH_TARGETS] + ["cone"]
    print_table(HEADER, (list(measure(name).values()) for name in names if examples.load(name).dimension <= 10))


def networks(_: Targets) -> None:
    """Five networks get as many calls as the process took, on `fit_surrogate`'s adaptive design."""

    def row(name: str) -> list[object]:
        problem, truth, ours, theirs, calls = examples.load(name), examples.info(name).pf, [], [], []
        for seed in range(5):
            result = rel.active_learning(problem, seed=seed)
            network = rel.fit_surrogate(problem, samples=result.calls, ensemble=5, gradients=False, seed=seed)
            calls.append(result.calls)
            ours.append(abs(result.pf / truth - 1))
            theirs.append(abs(rel.subset_simulation(network.problem, target_cov=0.02, seed=seed).pf / truth - 1))
        errors = [f"{statistics.median(each):.1%} ({max(each):.1%})" for each in (ours, theirs)]
        return [name, statistics.median(calls), *errors]

    header = ["problem", "median calls", "process: median (worst) error", "networks: median (worst) error"]
    print_table(header, map(row, [*WITH_TARGETS, "cone"]))


if __name__ == "__main__":
    run_parts(headline, others, networks)
