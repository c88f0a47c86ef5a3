import pickle

import jax
import pytest

import jaxrel as rel

UNITS, SOURCES = {"R": "kN", "load": "kN"}, {"R": "mill certificates"}


def compute_margin(R, load):
    return R - load


def compute_proof_margin(R, proof):
    return R - proof


def build_problem(**keywords):
    keywords = {"units": UNITS, "sources": SOURCES} | keywords
    return rel.Problem(compute_margin, {"R": rel.Normal(mean=10, std=1)}, parameters={"load": 7.0}, **keywords)


def test_every_derived_problem_keeps_units_and_sources():
    problem = build_problem()
    tested = problem.given(rel.Survived(compute_proof_margin), parameters={"proof": 8.0}, units={"proof": "t"})
    for derived in [
        problem.replace(parameters={"load": 6.0}),
        jax.tree.map(lambda leaf: leaf, problem),
        pickle.loads(pickle.dumps(problem)),
        pickle.loads(pickle.dumps(tested)),
        tested.prior.replace(parameters={"load": 6.0}),
        rel.solve_for(problem, "load", beta=3.8).problem,
    ]:
        assert UNITS.items() <= derived.units.items() and derived.sources == SOURCES
    assert pickle.loads(pickle.dumps(tested)).units["proof"] == "t"
    assert problem.replace(units={"R": "MN", "load": ""}).units == {"R": "MN"}


@pytest.mark.slow
def test_a_surrogates_problem_keeps_the_annotations_of_the_variables():
    surrogate = rel.fit_surrogate(build_problem(), samples=20, model="quadratic", design="sobol")
    assert surrogate.problem.units == {"R": "kN"} and surrogate.problem.sources == SOURCES


def test_tables_show_units_and_sources():
    problem = build_problem()
    header, resistance, load = problem.summary().tables[0]
    assert dict(zip(header, resistance, strict=True)).items() >= {("unit", "kN"), ("source", "mill certificates")}
    assert load[header.index("unit")] == "kN"
    for result in rel.form(problem), rel.analyze(problem):
        assert result.tables()[-1][1][:3] == ("R", "7", "kN")
    assert "unit" not in repr(build_problem(units=None))


def test_units_share_compiled_code():
    assert build_problem().model.code is build_problem(units=None).model.code


@pytest.mark.parametrize(
    ("keywords", "error", "message"),
    [
        ({"units": {"Load": "kN"}}, ValueError, "Did you mean 'load'"),
        ({"sources": {"R": 3}}, TypeError, r"sources\['R'\] must be a string"),
        ({"units": "kN"}, TypeError, "dictionary"),
    ],
)
def test_bad_annotations_are_refused(keywords, error, message):
    with pytest.raises(error, match=message):
        build_problem(**keywords)
