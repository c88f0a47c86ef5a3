"""Tables of samples, for `Problem.sample` and `Estimate.failures`."""

from typing import TYPE_CHECKING

import numpy as np

from jaxrel.engine.kernels.threefry import check_seed, derive_row_keys
from jaxrel.engine.options import check_integer
from jaxrel.model.model import Model

if TYPE_CHECKING:
    import pandas

_MAX_NUMBERS = 10**8  # in one table: 800 MB


def check_row_count(model: Model, n: int) -> int:
    return check_integer("n", n, 1, _MAX_NUMBERS // (max(model.dimension, len(model.layout.value_labels)) + 1))


def draw_standard_samples(model: Model, n: int, seed: int) -> np.ndarray:
    """Return the first n samples of `monte_carlo`, as rows of u."""
    keys = derive_row_keys(check_seed(seed), model.dimension)
    return model.build_evaluator().draw_normals(keys, 0, check_row_count(model, n)).T


def compute_physical_columns(model: Model, u: np.ndarray) -> np.ndarray:
    """Return the concatenated values of the variables for each row of u."""
    return np.column_stack([each.reshape(len(u), -1) for each in model.to_physical(u).values()])


def build_table(model: Model, u: np.ndarray, g: np.ndarray) -> "pandas.DataFrame":
    """If a variable is named "g", the limit state's column is named "limit state"."""
    import pandas

    labels = model.layout.value_labels
    columns = [*labels, "limit state" if "g" in labels else "g"]
    return pandas.DataFrame(np.column_stack([compute_physical_columns(model, u), g]), columns=columns)


def draw_table(model: Model, n: int, seed: int) -> "pandas.DataFrame":
    u = draw_standard_samples(model, n, seed)
    return build_table(model, u, model.build_evaluator().evaluate(u))
