import json
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import jaxrel as rel
from jaxrel.inputs.moments import with_moments

# Written once, by the first release of the format. Never regenerate it.
VERSION_1 = Path(__file__).parent / "fixtures/version-1.npz"
FAMILIES = [
    "Normal",
    "LogNormal",
    "Gumbel",
    "GumbelMin",
    "Weibull",
    "Frechet",
    "Gamma",
    "Exponential",
    "Uniform",
    "Triangular",
]


def every_kind_of_variable():
    variables = {name: getattr(rel, name)(mean=10, std=1) for name in FAMILIES}
    variables["Beta"] = rel.Beta(a=2, b=3, low=1, high=4)
    variables["Truncated"] = rel.Truncated(rel.Normal(mean=[1, 2], std=1), low=0)
    variables["scipy"] = rel.from_scipy(stats.logistic(3, 2))
    return rel.Problem(
        lambda k, **x: x["Normal"] * x["Beta"] - k * x["Gumbel"] - x["Truncated"][1],
        variables,
        correlation={("Normal", "Gumbel"): 0.3},
        parameters={"k": 1.2},
    )


def test_a_version_2_file_keeps_its_copulas_and_rank_correlation():
    problem = rel.load_surrogate(VERSION_1.with_name("version-2.npz")).problem
    assert list(map(repr, problem.copulas)) == [
        "Copula('clayton', ['b', 'a'], tau=0.5, flipped=True)",
        "Copula('student', ['q'], tau=[[1, 0.3], [0.3, 1]], dof=4)",
    ]
    assert problem.normal_correlation[2, 3] == pytest.approx(2 * np.sin(np.pi * 0.4 / 6))
    assert problem.g(np.zeros(6)) == pytest.approx(9 - sum(map(np.sum, problem.to_physical(np.zeros(6)).values())))


def families_of_version_2():
    tests, normal = [3.1, 3.3, 2.8, 3.0, 3.2, 2.9], rel.Normal(mean=5, std=1)
    return {
        "shifted": rel.Weibull(mean=5, std=1, low=2),
        "gev": rel.GEV(loc=1, scale=2, shape=0.1),
        "repeated": rel.Minimum(rel.Maximum(normal, 50), 2),
        "discrete": rel.Discrete([1, 2, 4], [0.7, 0.2, 0.1]),
        "mixture": rel.Mixture([0, normal, rel.Gumbel(mean=9, std=1)], [0.8, 0.1, 0.1]),
        **{each.__name__: rel.fit_distribution(tests, each, predictive=True) for each in (rel.Normal, rel.LogNormal)},
    }


def test_a_version_2_file_keeps_its_families():
    loaded, u = rel.load_surrogate(VERSION_1.with_name("version-2-families.npz")).problem, np.array([-3.0, 0, 1, 4])
    for name, each in families_of_version_2().items():
        np.testing.assert_allclose(loaded.variables[name].to_physical(u), each.to_physical(u), rtol=1e-6)


def test_a_version_4_file_keeps_its_histogram():
    loaded = rel.load_surrogate(VERSION_1.with_name("version-4.npz")).problem.variables["a"]
    np.testing.assert_allclose(loaded.ppf([0.375, 0.75, 0.875]), [0.5, 1, 2])


def test_a_version_6_file_keeps_its_hazard_curve_and_a_moved_mean():
    loaded = rel.load_surrogate(VERSION_1.with_name("version-6.npz")).problem.variables
    np.testing.assert_allclose(loaded["a"].isf([0.1, 0.01, 1e-4]), [1, 2, 4])
    np.testing.assert_allclose(loaded["n"].ppf([0.1, 0.5, 0.9]), [3, 4, 5])


def test_a_version_1_file_opens_whole():
    loaded, problem = rel.load_surrogate(VERSION_1), every_kind_of_variable()
    u = np.linspace(-1, 1, problem.dimension)
    assert (loaded.inputs, loaded.hidden, loaded.calls) == (tuple(problem.variables), (4,), 150)
    for name, value in loaded.problem.to_physical(u).items():
        np.testing.assert_allclose(value, problem.to_physical(u)[name], rtol=1e-9)
    assert loaded.problem.g(u) == pytest.approx(9.039994521268095, rel=1e-9)
    assert loaded.problem.g(u) == pytest.approx(problem.g(u), abs=3 * loaded.errors["rmse"])
    assert loaded.spread(**problem.to_physical(u)) > 0 and len(loaded.history)


def test_saving_again_loses_nothing(tmp_path):
    first = rel.load_surrogate(VERSION_1)
    first.save(tmp_path / "copy")
    second, u = rel.load_surrogate(tmp_path / "copy"), np.ones(14)
    assert second.problem.g(u) == first.problem.g(u) and repr(second) == repr(first)
    assert [file.name for file in tmp_path.iterdir()] == ["copy"]


def test_responses_and_conditional_variables(tmp_path):
    x = np.arange(20.0)
    rel.fit_response({"x": x, "a": x**2, "b": -x}, inputs="x", outputs=["a", "b"], model="quadratic").save(
        tmp_path / "r"
    )
    assert rel.load_surrogate(tmp_path / "r")(x=3.5) == pytest.approx({"a": 12.25, "b": -3.5})

    variables = {"a": rel.Normal(mean=0, std=1), "b": rel.Conditional(lambda a: rel.Normal(mean=a, std=1))}
    problem = rel.Problem(lambda b: 3 - b, variables)
    rel.fit_surrogate(problem, model="quadratic", design="sobol").save(tmp_path / "c")
    with pytest.raises(ValueError, match=r"load_surrogate\(path, problem\)"):
        rel.monte_carlo(rel.load_surrogate(tmp_path / "c").problem, 1)
    assert rel.load_surrogate(tmp_path / "c", problem).problem.g([1, 1]) == pytest.approx(1)


def test_newer_kinds_of_variable_are_saved_in_the_newest_version_and_load_unchanged(tmp_path):
    fitted = rel.fit_distribution([3.1, 3.3, 2.8, 3.0, 3.2, 2.9, 3.4, 3.1], rel.Weibull, predictive=True)
    kinds = [rel.Truncated(rel.LogNormal(mean=5, std=1, low=2), high=9), rel.GEV(loc=1, scale=2, shape=0.1), fitted]
    hazard = rel.Tabulated([1, 2, 4], return_periods=[10, 100, 1e4])
    kinds += [hazard, with_moments(hazard, 3, 1), with_moments(rel.Discrete([0, 1], [0.5, 0.5]), 3, 1)]
    kinds += [rel.Minimum(rel.Maximum(rel.Normal(mean=5, std=1), 50), 2), rel.LogNormal(mean=5, std=1)]
    plain, u = rel.Problem(lambda a: a - 1, {"a": kinds[-1]}), np.array([-3.0, 0, 4])
    rel.fit_surrogate(plain, samples=20, model="quadratic", design="sobol").save(path := tmp_path / "s.npz")
    for each in kinds:
        rel.load_surrogate(path, plain.replace(variables={"a": each})).save(path)
        assert json.loads(np.load(path)["header"].tobytes())["version"] == 6
        assert list(rel.load_surrogate(path).problem.variables["a"].to_physical(u)) == list(each.to_physical(u))


class Unlisted(rel.Uniform):
    """A family that the file format does not know."""


@pytest.mark.parametrize("wrap", [lambda each: each, lambda each: rel.Truncated(each, low=1.5)], ids=["bare", "inside"])
def test_a_family_that_the_format_lacks_is_named_and_the_fit_is_kept(tmp_path, wrap):
    problem = rel.Problem(lambda a: 3 - a, {"a": wrap(Unlisted(low=1, high=4))})
    surrogate = rel.fit_surrogate(problem, samples=20, model="quadratic", design="sobol")
    with pytest.warns(UserWarning, match=r"distribution of 'a'.*load_surrogate\(path, problem\)"):
        surrogate.save(tmp_path / "s")
    assert rel.load_surrogate(tmp_path / "s")(a=2.0) == surrogate(a=2.0)
    with pytest.raises(ValueError, match=r"load_surrogate\(path, problem\)"):
        rel.form(rel.load_surrogate(tmp_path / "s").problem)
    assert rel.load_surrogate(tmp_path / "s", problem).problem.g([1]) == pytest.approx(problem.g([1]))


def test_a_failed_save_leaves_the_old_file(tmp_path, monkeypatch):
    surrogate, path = rel.load_surrogate(VERSION_1), tmp_path / "kept"
    path.write_bytes(VERSION_1.read_bytes())

    def disk_full(file, **arrays):
        file.write(b"half")
        raise OSError("no space left")

    monkeypatch.setattr(np, "savez_compressed", disk_full)
    with pytest.raises(OSError, match="no space"):
        surrogate.save(path)
    assert [file.read_bytes() for file in tmp_path.iterdir()] == [VERSION_1.read_bytes()]


def test_save_replaces_only_a_surrogate(tmp_path):
    surrogate = rel.load_surrogate(VERSION_1)
    np.savez(tmp_path / "measurements.npz", loads=np.arange(3))
    (tmp_path / "model.py").write_text("limit = 3")
    for path in list(tmp_path.iterdir()):
        content = path.read_bytes()
        with pytest.raises(ValueError, match="not a saved surrogate, and is left as it is"):
            surrogate.save(path)
        assert path.read_bytes() == content
    for _ in range(2):
        surrogate.save(tmp_path / "surrogate.npz")
    assert rel.load_surrogate(tmp_path / "surrogate.npz").errors == surrogate.errors


def test_damaged_foreign_and_newer_files(tmp_path):
    data, path = VERSION_1.read_bytes(), tmp_path / "file.npz"
    for content in (b"", data[:-1], data[: len(data) // 2], data[:9000] + b"\0" * 8 + data[9008:]):
        path.write_bytes(content)
        with pytest.raises(ValueError, match="truncated, damaged"):
            rel.load_surrogate(path)
    np.savez(path, header=np.array([{}], object))
    with pytest.raises(ValueError, match="allow_pickle=False"):
        rel.load_surrogate(path)
    np.savez(path, header=np.frombuffer(json.dumps({"format": "jaxrel surrogate", "version": 7}).encode(), np.uint8))
    with pytest.raises(ValueError, match=r"version 7, newer.*Upgrade"):
        rel.load_surrogate(path)


def test_mismatched_problems():
    with pytest.raises(ValueError, match=r"do not match the problem's 'R', 'S'"):
        rel.load_surrogate(VERSION_1, rel.examples.load("r-s"))
    with pytest.raises(ValueError, match="trained with the parameters"):
        rel.load_surrogate(VERSION_1, every_kind_of_variable().replace(parameters={"k": 1.3}))
