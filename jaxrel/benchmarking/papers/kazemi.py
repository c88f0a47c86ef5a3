"""ANN-HS: improved harmony search on a network that stands in for each of three frames."""

import functools
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from jaxrel import examples
from jaxrel.benchmarking.papers.row import Row, build_example_row, get_last_digit
from jaxrel.benchmarking.papers.runs import build_median_row, run_unpolished_search
from jaxrel.design_point.form.method import form
from jaxrel.engine.progress import show_progress
from jaxrel.optimizers import ImprovedHarmonySearch
from jaxrel.surrogates.of_limit_state import fit_surrogate
from jaxrel.surrogates.surrogate import Surrogate

TITLE = "Kazemi Elaki, Shabakhty, Abbasi Kia and Sanayee Moghaddam (2016): network and harmony search"


class Settings(NamedTuple):
    samples: int
    neurons: int
    memory: int
    hmcr: float


SETTINGS = {  # table 1
    "frame-3-member": Settings(750, 6, 4, 0.9),
    "frame-12-storey": Settings(1000, 10, 8, 0.9),
    "seismic-frame": Settings(900, 12, 6, 0.85),
}
CLOSE = 0.005  # to the true model's beta

_PUBLISHED = {"frame-3-member": 3.610, "frame-12-storey": 1.440, "seismic-frame": 1.912}
# The paper's own scatter: at the same settings, its tables 3 and 11 give pf 1.53e-4 and 1.59e-4, or beta 3.61 and 3.60.
_TOLERANCE = 0.01
_ASSUMED = "a training box of +-3, the number of improvisations, and a scaled g"
# Tables 4, 7 and 10, after the unit of the paper's g in each example. The examples' own g is in metres.
_ERROR_LABELS = {"train_rmse": "training RMSE", "rmse": "test RMSE", "train_mae": "training MAE", "mae": "test MAE"}
_ERRORS = {
    "frame-3-member": ("m", (0.0027, 0.0044, 0.036, 0.087)),
    "frame-12-storey": ("m", (0.0015, 0.0056, 0.0046, 0.0096)),
    "seismic-frame": ("cm", (0.0023, 0.0067, 0.0052, 0.0198)),
}
_UNITS_PER_METRE = {"m": 1, "cm": 100}
# Tables 11 to 14: pf of the first frame, as one setting varies.
_STUDIED = "frame-3-member"
_STUDIES: dict[str, dict[Any, float]] = {
    "samples": {250: 2.14e-4, 500: 1.57e-4, 750: 1.59e-4, 1000: 1.59e-4},
    "neurons": {3: 1.83e-4, 6: 1.57e-4, 9: 1.52e-4, 12: 1.47e-4},
    "memory": {4: 1.57e-4, 6: 1.57e-4, 8: 1.56e-4, 10: 1.57e-4},
    "hmcr": {0.75: 1.54e-4, 0.8: 1.54e-4, 0.85: 1.55e-4, 0.9: 1.57e-4, 0.95: 1.56e-4},
}


def fit_network(name: str, samples: int, neurons: int, seed: int) -> Surrogate:
    """Return the paper's network for the example `name`. The half-width 3 of its training box is assumed."""
    options: Any = {"design": "uniform", "bound": 3, "gradients": False, "trend": False}
    return fit_surrogate(examples.load(name), samples=samples, hidden=neurons, seed=seed, **options)


def rows(full: bool, seed: int) -> Iterator[Row]:
    seeds = np.random.SeedSequence(seed).generate_state(10 if full else 1).tolist()
    get_network = functools.cache(fit_network)

    @functools.cache
    def search_networks(name: str, settings: Settings) -> np.ndarray:
        """Return the beta of one run on each seed's network."""
        harmony, betas = ImprovedHarmonySearch.paper().replace(population=settings.memory, hmcr=settings.hmcr), []
        with show_progress(len(seeds), "networks") as report:
            for each in seeds:
                network = get_network(name, settings.samples, settings.neurons, each)
                betas.append(run_unpolished_search(network.problem, harmony, penalty="quadratic", seed=each)[0])
                report(len(betas))
        return np.array(betas)

    for name, settings in SETTINGS.items():
        true, betas = form(examples.load(name), seed=seed).beta, search_networks(name, settings)
        detail = f"{np.sum(abs(betas - true) <= CLOSE)} of {len(seeds)} near FORM's {true:.4f}"
        yield _build_beta_row(name, "ANN-HS", betas, _PUBLISHED[name], detail)
        yield from _build_error_rows(name, [get_network(name, *settings[:2], each) for each in seeds])
    for setting, table in _STUDIES.items():
        for value in table if full else [min(table)]:
            betas = search_networks(_STUDIED, SETTINGS[_STUDIED]._replace(**{setting: value}))
            detail = f"pf {table[value]:.2e} and {ndtr(-np.median(betas)):.2e}"
            yield _build_beta_row(_STUDIED, f"{setting} {value}", betas, round(float(-ndtri(table[value])), 3), detail)


def _build_beta_row(name: str, figure: str, betas: np.ndarray, published: float, detail: str) -> Row:
    # A network's beta can err either way, so it bounds nothing.
    fields = {"tolerance": _TOLERANCE, "bound_on": None, "assumed_method": _ASSUMED, "detail": detail}
    return build_median_row(name, figure, betas, published, **fields)


def _build_error_rows(name: str, networks: list[Surrogate]) -> Iterator[Row]:
    unit, errors = _ERRORS[name]
    for (kind, label), published in zip(_ERROR_LABELS.items(), errors, strict=True):
        yield build_example_row(
            name,
            f"{label}, {unit}",
            published=published,
            computed=_UNITS_PER_METRE[unit] * float(np.median([network.errors[kind] for network in networks])),
            tolerance=get_last_digit(published),
            assumed_method="a training box of +-3, and errors in the unit of g",
        )
