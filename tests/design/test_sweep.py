import functools

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import ndtr

import jaxrel as rel

sweep_by_form = functools.partial(rel.sweep, method="form")
PLANE = {"x": rel.Normal(mean=0, std=1), "y": rel.Normal(mean=0, std=1)}


def build_two_modes():
    # The second mode's small units hide the first from any gradient at the origin.
    return rel.Problem(lambda x, y, a: jnp.minimum(a - x, 1e-4 * (3 + y)), PLANE, parameters={"a": 1})


def test_the_nearest_mode_may_change_along_the_grid():
    values = np.array([-1, 0, 1, 2, 2.9, 3.1, 4, 6])
    result = sweep_by_form(build_two_modes(), "a", values)
    assert result.beta == pytest.approx(np.minimum(values, 3), abs=1e-7)
    assert result.pf == pytest.approx(ndtr(-np.minimum(values, 3)), rel=1e-6)
    assert result.converged and result.parameter == "a"
    (warning,) = result.warnings
    assert "2 design points" in warning and "2.9, 3.1" in warning


def test_another_grid_compiles_nothing(compilations):
    sweep_by_form(build_two_modes(), "a", [1, 2])
    with compilations() as seen:
        sweep_by_form(build_two_modes(), "a", np.linspace(1, 2, 30), seed=1)
    assert not seen


def test_corners_converge_and_each_value_keeps_its_own_status():
    problem = rel.Problem(lambda x, y, a: jnp.maximum(3 - x, 4 - a * y), PLANE, parameters={"a": 1})
    result = sweep_by_form(problem, "a", [1, 0, 2])
    assert result.beta == pytest.approx([5, np.nan, 13**0.5], rel=1e-5, nan_ok=True)
    assert result.converged_at.tolist() == [True, False, True] and not result.converged
    assert any(text.startswith("At a = 0: FORM found no design point") for text in result.warnings)
    assert "NO" in repr(result)


@pytest.mark.parametrize(
    ("name", "values", "message"),
    [("A", [1], "Did you mean 'a'"), ("x", [1], "Conditional"), ("a", 1, "a list of numbers"), ("a", [], "empty")],
)
def test_bad_input_is_refused(name, values, message):
    with pytest.raises(ValueError, match=message):
        sweep_by_form(build_two_modes(), name, values)


def test_a_thin_band_is_flagged_at_the_values_that_make_it():
    problem = rel.Problem(lambda x, width: (x - 3) ** 2 - width**2, PLANE, parameters={"width": 1.0})
    result = sweep_by_form(problem, "width", [1.0, 0.05])
    assert result.beta == pytest.approx([2, 2.95])
    (warning,) = result.warnings
    assert warning.startswith("At width = 0.05: g changes sign again") and "Likewise" not in warning


def test_a_table_of_values_is_paired_by_label_and_names_by_their_normal_form():
    import pandas

    micro, mu = "\u00b5", "\u03bc"
    factors = pandas.Series({"a": 1.0, "b": 0.0})
    problem = rel.Problem(
        lambda x, **rest: rest[micro][0] - x, {"x": rel.Normal(mean=0, std=1)}, parameters={micro: factors}
    )
    result = sweep_by_form(problem, mu, pandas.DataFrame({"b": [9.0, 9.0], "a": [2.0, 3.0]}))
    np.testing.assert_allclose(result.beta, [2, 3])
