"""The calls of `failures(1000)` over those of the analysis before it: python bench/reuse.py"""

from common import Targets, print_table, run_parts

import jaxrel as rel
from jaxrel.sampling.conditional_samples import draw_failures
from jaxrel.sampling.simulation import Simulation

EXAMPLES = "rp8", "rp28", "rp107", "cone", "frame-12-storey", "linear-oscillator", "crack-growth"
ROW_COUNT = 1000


def failures(targets: Targets) -> None:
    rows, shares = [], []
    for name in EXAMPLES:
        estimate = rel.analyze(problem := rel.examples.load(name))
        sim = Simulation(problem, 0.02, None, 0, may_be_observed=True)  # as `failures` makes it
        messages = draw_failures(sim, estimate, ROW_COUNT)[2]
        assert not messages, messages
        shares.append(sim.evaluator.calls / estimate.calls)
        rows.append(
            (f"`{name}`", estimate.method, f"{estimate.calls:,}", f"{sim.evaluator.calls:,}", f"{shares[-1]:.2f}")
        )
    print_table(["Problem", "Method", "Calls of `analyze`", f"Of `failures({ROW_COUNT})`", "Share"], rows)
    targets.at_most("largest share", max(shares), 0.2)


if __name__ == "__main__":
    run_parts(failures)
