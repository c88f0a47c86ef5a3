import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.optimize import brentq

import jaxrel as rel

COMPANIONS = {"Q1": rel.Gumbel(mean=0.89, std=0.2), "Q2": rel.Gumbel(mean=0.77, std=0.4)}


@pytest.fixture(scope="module")
def member():
    return rel.examples.load("two-variable-loads")


def run_calibration(problem, **changes):
    variables = rel.examples.load("two-variable-loads").variables
    characteristic = {"R": variables["R"].ppf(0.05), "Q1": variables["Q1"].ppf(0.98), "Q2": variables["Q2"].ppf(0.98)}
    options = {"beta": 4.3, "characteristic": characteristic, "companions": COMPANIONS, "method": "form"}
    return rel.calibrate(problem, "z", **options | changes)


def compute_factored_size(code, lead):
    def compute_design_value(name):
        psi = 1 if name in (lead, "G") else code.combination_factors[name]
        return psi * code.partial_factors[name] * code.characteristic[name]

    load = 0.4 * compute_design_value("G") + 0.6 * compute_design_value("Q1") + 0.3 * compute_design_value("Q2")
    return load / (code.characteristic["R"] / code.partial_factors["R"])


def compute_true_beta(case, z):
    """By quadrature over the loads."""
    u, weights = np.polynomial.hermite_e.hermegauss(60)
    G, Q1, Q2 = np.meshgrid(*(case[name].to_physical(u) for name in ("G", "Q1", "Q2")), indexing="ij")
    s = np.sqrt(np.log1p(0.15**2))
    fails = stats.lognorm(s, scale=np.exp(-s * s / 2)).cdf((0.4 * G + 0.6 * Q1 + 0.3 * Q2) / z)
    return stats.norm.isf(fails @ weights @ weights @ weights / weights.sum() ** 3)


@pytest.mark.parametrize("is_black_box", [False, True])
def test_the_published_factors(member, is_black_box):
    code = run_calibration(member.replace(rel.BlackBox(member.limit_state)) if is_black_box else member)
    assert code.values == pytest.approx({"Q1": 3.04, "Q2": 3.05}, abs=0.005)
    assert code.resistance_factors == pytest.approx({"R": 0.85}, abs=0.005)
    assert code.partial_factors == pytest.approx({"R": 1.18, "G": 1.04, "Q1": 1.07, "Q2": 1.10}, abs=0.005)
    assert code.combination_factors == pytest.approx({"Q1": 0.93, "Q2": 0.90}, abs=0.005)
    assert float(code) == code.values["Q2"] and code.betas["Q1"] > code.betas["Q2"] == pytest.approx(4.3, abs=1e-4)
    assert code.factored_values == pytest.approx({lead: compute_factored_size(code, lead) for lead in COMPANIONS})
    assert code.converged and not code.warnings


def test_the_sampled_design_has_the_true_beta_and_its_factors_reproduce_it(member):
    code = run_calibration(member, method="analyze")
    for lead, z in code.values.items():
        case = {**member.variables, **COMPANIONS, lead: member.variables[lead]}
        assert compute_true_beta(case, z) == pytest.approx(4.3, abs=0.01)
        assert code.intervals[lead][0] < z < code.intervals[lead][1] < z + 0.01
        assert compute_factored_size(code, lead) == pytest.approx(z, rel=1e-3)


def test_three_correlated_normal_loads_against_the_closed_form():
    names, stds, shares = ["R", "A", "B", "C"], np.array([1, 0.2, 0.3, 0.4]), np.array([1, 2, 1.5])
    correlation = np.eye(4)
    correlation[1, 2] = correlation[2, 1] = 0.6
    variables = {
        name: rel.Normal(mean=10 if name == "R" else 1, std=std) for name, std in zip(names, stds, strict=True)
    }
    problem = rel.Problem(
        lambda R, A, B, C, load: R - load * (A + 2 * B + 1.5 * C),  # more of this parameter is less safe
        variables,
        correlation=correlation,
        parameters={"load": 1.0},
    )
    companions = {name: rel.Normal(mean=0.4, std=0.15) for name in "ABC"}
    code = rel.calibrate(problem, "load", beta=3.8, characteristic={"A": 1.5}, companions=companions, method="form")
    points = {}
    for index, lead in enumerate("ABC", 1):
        is_own = np.isin(range(4), (0, index))
        mean, std = np.where(is_own, [10, 1, 1, 1], 0.4), np.where(is_own, stds, 0.15)
        covariance = correlation * np.outer(std, std)

        def compute_residual(load, mean=mean, covariance=covariance):
            slope = np.append(1, -load * shares)
            return slope @ mean / np.sqrt(slope @ covariance @ slope) - 3.8

        load = brentq(compute_residual, 0.1, 9)
        assert code.values[lead] == pytest.approx(load)
        slope = np.append(1, -load * shares)
        points[lead] = mean - 3.8 * covariance @ slope / np.sqrt(slope @ covariance @ slope)
    assert code.value == min(code.values.values()) and min(code.betas.values()) == pytest.approx(3.8)
    assert code.partial_factors["A"] == pytest.approx(points["A"][1] / 1.5)
    assert code.partial_factors["R"] == pytest.approx(10 / min(point[0] for point in points.values()))
    assert code.combination_factors["A"] == pytest.approx(max(points["B"][1], points["C"][1]) / points["A"][1])
    assert all(code.factored_values[case] <= value for case, value in code.values.items())


def test_pearsons_correlation_is_converted_afresh_for_each_case(member):
    companions = COMPANIONS | {"Q2": rel.LogNormal(mean=0.5, cov=0.9)}
    code = run_calibration(member.replace(correlation={("Q1", "Q2"): 0.5}), companions=companions)
    variables = {**member.variables, "Q2": companions["Q2"]}
    case = rel.Problem(
        member.limit_state, variables, correlation={("Q1", "Q2"): 0.5}, parameters={"z": code.values["Q1"]}
    )
    assert rel.form(case).beta == pytest.approx(4.3, abs=1e-6)


def test_with_no_companions_there_is_one_case(member):
    code = run_calibration(member, companions=None)
    assert (
        code.values == {"all": rel.solve_for(member, "z", beta=4.3, method="form").value}
        and code.combination_factors == {}
    )
    assert code.factored_values == pytest.approx(code.values)


def test_a_field_gets_a_factor_for_each_point(member):
    def build_field(mean):
        return rel.Field(rel.Gumbel(mean=mean, std=0.2), np.linspace(0, 1, 12), length=0.5, terms=4)

    problem = member.replace(lambda R, G, Q1, Q2, z: z * R - G - Q1.mean() - Q2, {"Q1": build_field(1)})
    code = run_calibration(problem, companions=COMPANIONS | {"Q1": build_field(0.8)})
    assert code.partial_factors["Q1"] * code.characteristic["Q1"] == pytest.approx(code.design_values["Q1"]["Q1"])
    assert code.is_load["Q1"].all() and code.combination_factors["Q1"].shape == (12,)
    assert all(value <= code.factored_values[case] < 1.05 * value for case, value in code.values.items())
    assert str(code).count("Q1[") == str(code).count(f"Q1[{code.partial_factors['Q1'].argmax()}]") == 2


def test_characteristic_values_may_be_a_series(member):
    code = rel.calibrate(member, "z", beta=4.3, characteristic=pd.Series({"Q1": 1.5, "R": 0.77}), method="form")
    assert code.partial_factors["R"] == pytest.approx(0.77 / code.design_values["all"]["R"])


def test_suspicious_input_gets_a_warning(member):
    swapped = run_calibration(
        member.replace(variables=COMPANIONS), companions={k: member.variables[k] for k in COMPANIONS}
    )
    assert "psi is above 1" in swapped.warnings[0]
    assert "never used" in run_calibration(member, companions={"Q2": COMPANIONS["Q2"]}).warnings[0]
    assert "not probabilities" in run_calibration(member, characteristic={"R": 0.05}).warnings[0]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"companions": {"q1": COMPANIONS["Q1"]}}, "Did you mean 'Q1'"),
        ({"companions": {"Q1": 0.5}}, "must be a distribution"),
        ({"companions": list(COMPANIONS.values())}, "dictionary"),
        ({"characteristic": {"z": 1}}, "no variable"),
        ({"bounds": (1, 2)}, "In the case that 'Q1' leads: No value"),
    ],
)
def test_bad_input_is_named(member, change, message):
    with pytest.raises((ValueError, TypeError, rel.ConvergenceError), match=message):
        run_calibration(member, **change)


def test_observations_are_refused(member):
    with pytest.raises(ValueError, match="observations"):
        run_calibration(member.given(rel.Survived(lambda R: R - 0.7)))


def test_the_figure_and_the_report(member, tmp_path):
    code = run_calibration(member)
    assert [label.get_text() for label in code.plot().get_yticklabels()] == ["R", "G", "Q1", "Q1", "Q2", "Q2"]
    code.report(tmp_path / "page.html")
    page = (tmp_path / "page.html").read_text(encoding="utf-8")
    assert "Case: Q1" in page and "Case: Q2" in page and "0.77" in page and "<img" in page
