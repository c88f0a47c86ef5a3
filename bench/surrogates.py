"""Speed and accuracy of networks: python bench/surrogates.py [speed] [screening] [training] [studies] [truss]"""

import functools
import time

import numpy as np
from common import Targets, in_new_process, median_seconds, print_table, run_parts, seconds

import jaxrel as rel
from jaxrel.benchmarking.papers import kamyab, kazemi
from jaxrel.benchmarking.papers.runs import run_unpolished_search

NUMPY_BLOCK = 2**12


def speed(targets: Targets) -> None:
    statement = "rel.fit_surrogate(rel.examples.load('rp8'), hidden=12, trend=False, gradients=False)"
    peak = in_new_process(f"rel.monte_carlo({statement}.problem, 1e8, dtype='float32')")[1]
    targets.at_most("peak memory of training and 1e8 samples, MB", peak, 1000)

    problem = rel.examples.load("rp8")
    surrogate = rel.fit_surrogate(problem, hidden=12, trend=False, gradients=False)
    p, variables = surrogate._predictor, problem.variables.values()
    (first, first_bias), (last, last_bias) = ([np.float32(array[0].T) for array in layer] for layer in p.layers)
    log_mean, log_std = (np.float32([[getattr(each, name)] for each in variables]) for name in ("log_mean", "log_std"))
    centre, spread = np.float32([p.centre, p.spread])[..., None]

    def in_numpy(samples: int) -> float:
        rng, failures = np.random.default_rng(0), 0
        for _ in range(samples // NUMPY_BLOCK):
            z = (np.exp(log_mean + log_std * rng.standard_normal((6, NUMPY_BLOCK), np.float32)) - centre) / spread
            y = last @ np.tanh(first @ z + first_bias[:, None]) + last_bias
            failures += np.count_nonzero(y <= np.float32(-p.offset / p.scale))
        return failures / samples

    samples = {"NumPy": 2**22, "jaxrel": 5 * 10**7}
    routes = {
        "NumPy": functools.partial(in_numpy, samples["NumPy"]),
        "jaxrel": lambda: rel.monte_carlo(surrogate.problem, samples["jaxrel"], dtype="float32").pf,
    }
    np.testing.assert_allclose(routes["NumPy"](), routes["jaxrel"](), rtol=0.08)
    each = {name: 1e9 * took / samples[name] for name, took in median_seconds(routes, 7).items()}
    print_table(["6-12-1 in float32", "ns per sample"], [(name, f"{took:.1f}") for name, took in each.items()])
    targets.at_least("times faster than NumPy", each["NumPy"] / each["jaxrel"], 10)


def screening(targets: Targets) -> None:
    problem, rows = rel.examples.load("frame-24-storey"), []
    counted = rel.monte_carlo(problem, 1e6).pf
    began = time.perf_counter()
    direct = rel.monte_carlo(problem, 1e7)
    direct_seconds = time.perf_counter() - began
    for hidden in (8, None):

        def run(samples: float, hidden: int | None = hidden) -> rel.Estimate:
            return rel.monte_carlo(problem, samples, screen=rel.fit_surrogate(problem, hidden=hidden))

        results: list[rel.Estimate] = []
        first = seconds(lambda results=results: results.append(run(1e6)))
        took = median_seconds({"": lambda results=results: results.append(run(1e7))}, 3)[""]
        differences = [round(1e6 * (results[0].pf - counted)), round(1e7 * (results[1].pf - direct.pf))]
        rows.append([hidden, f"{took:.1f}", f"{first:.0f}", f"{results[1].calls:,}", *differences])
        targets.at_most(f"hidden={hidden}: difference in failures at 1e6", abs(differences[0]), 0)
        targets.at_least(f"hidden={hidden}: times faster than direct, training included", direct_seconds / took, 20)
    print(f"Direct: {direct_seconds:.0f} s for 1e7 samples")
    print_table(["hidden", "s for 1e7", "s for a first 1e6", "true calls", "count off at 1e6", "at 1e7"], rows)


def training(targets: Targets) -> None:
    """ANN-HS at its paper's sizes, but with jaxrel's default training."""
    rows = []
    for name, (samples, hidden, *_) in kazemi.SETTINGS.items():
        problem = rel.examples.load(name)
        true, fit = (
            rel.form(problem).beta,
            functools.partial(rel.fit_surrogate, problem, samples=samples, hidden=hidden),
        )
        harmony = rel.ImprovedHarmonySearch.paper()
        betas = np.ravel([run_unpolished_search(fit(seed=seed).problem, harmony, seed=seed) for seed in range(10)])
        close, near = (np.sum(abs(betas - true) <= limit) for limit in (kazemi.CLOSE, 0.01))
        rows.append(
            [name, *(f"{beta:.4f}" for beta in (true, np.median(betas), betas.min(), betas.max())), close, near]
        )
        if name == "frame-12-storey":
            targets.at_least(f"{name}: seeds within {kazemi.CLOSE}", close, 9)
        targets.at_least(f"{name}: seeds within 0.01", near, 9)
    print_table(["problem", "true FORM", "median", "lowest", "highest", f"within {kazemi.CLOSE}", "within 0.01"], rows)


def truss(targets: Targets) -> None:
    """ANN-MCS at its paper's size: 40 designs to train, and 10 to test."""
    local = kamyab.run_local_stage(kamyab.DESIGN_COUNT, kamyab.SAMPLES, seed=0)
    published, with_slopes = (kamyab.run_global_stage(local, gradients, seed=0) for gradients in (False, None))
    rows = [
        ["values, as published", *(f"{error:.1f}" for error in published)],
        ["values and derivatives", *(f"{error:.1f}" for error in with_slopes)],
    ]
    print_table(["global network trained on", "% error on 10 test designs", "on 200 further ones"], rows)
    targets.at_most("local networks' mean error in the ultimate load, %", local.load_error, 0.1)
    targets.at_most("largest error of a local pf, %", local.pf_error, 2)
    targets.at_most("global network's mean error on unseen designs, %", with_slopes[1], 2)


if __name__ == "__main__":
    run_parts(speed, screening, training, truss)
