import pytest

import jaxrel as rel
from jaxrel.examples import benchmarks, closed_form, decisions

FORMULAS = [each.name for each in (*closed_form.EXAMPLES, *benchmarks.EXAMPLES, *decisions.EXAMPLES)]


@pytest.mark.parametrize("name", FORMULAS)
@pytest.mark.slow
def test_reference_values(name):
    example, problem = rel.examples.info(name), rel.examples.load(name)
    for seed in range(5):
        assert rel.form(problem, seed=seed).beta == pytest.approx(example.beta, abs=6e-4)
    if example.pf is not None and example.pf > 1e-5:
        result = rel.monte_carlo(problem, 1e8, target_cov=0.03)
        assert result.pf == pytest.approx(example.pf, rel=4 * result.cov)


def test_an_unknown_name_gets_a_suggestion():
    with pytest.raises(ValueError, match="Did you mean 'rp8'"):
        rel.examples.load("RP8")


@pytest.mark.parametrize(
    ("name", "limit", "displacement"),
    [
        ("frame-3-member", 0.095, 0.0751034),
        ("frame-10-storey", 0.124968, 0.0986068),
        ("frame-12-storey", 0.096, 0.0667587),
        ("frame-15-storey", 0.1768856, 0.1326991),
        ("frame-24-storey", 0.292608, 0.2485821),
    ],
)
@pytest.mark.slow
def test_frames(name, limit, displacement):
    example, problem = rel.examples.info(name), rel.examples.load(name)
    means = problem.to_standard({name: variable.mean for name, variable in problem.variables.items()})
    assert limit - problem.g(means) == pytest.approx(displacement, abs=6e-8)
    result = rel.analyze(problem, target_cov=0.06)
    assert result.form.beta == pytest.approx(example.beta, abs=6e-5)
    assert result.pf == pytest.approx(example.pf, rel=4 * result.cov)


def test_the_tunnel():
    assert rel.form(rel.examples.load("bolted-tunnel")).beta == pytest.approx(3.19716, abs=1e-5)


def test_examples_on_assumed_inputs_say_so():
    assumed = {name for name in rel.examples.names() if "assumed" in rel.examples.info(name).inputs}
    assert assumed == {"frame-3-member", "bolted-tunnel", "seismic-frame", "truss-10-bar"}
