"""`fit_surrogate` with the user's network, optimiser and points."""

from pathlib import Path

import jax.numpy as jnp
import numpy as np
import optax
import pytest
from flax import nnx
from matplotlib.figure import Figure

import jaxrel as rel

# Written once, by the first release of the format. Never regenerate it.
VERSION_5 = Path(__file__).parent / "fixtures/version-5.npz"
VARIABLES = {"a": rel.Normal(mean=10, std=2), "b": rel.Normal(mean=0, std=1)}
PROBLEM = rel.Problem(lambda a, b: (15 - a) / 2 + 0.2 * b**2, VARIABLES)  # beta = 2.5, at b = 0


class Network(nnx.Module):
    """With an array that is not trained, and with random keys."""

    def __init__(self, seed=0, width=8, activation=nnx.silu):
        rngs, self.activation = nnx.Rngs(seed), activation
        self.first, self.last = nnx.Linear(2, width, rngs=rngs), nnx.Linear(width, 1, rngs=rngs)
        self.shift, self.dropout = nnx.Variable(rngs.normal((width,))), nnx.Dropout(0.5, rngs=rngs)

    def __call__(self, z):
        return self.last(self.dropout(self.activation(self.first(z) + self.shift[...])))


@pytest.fixture(scope="module")
def surrogate():
    optimizer = optax.adam(optax.cosine_decay_schedule(0.05, 1500))
    return rel.fit_surrogate(PROBLEM, samples=200, network=Network(), optimizer=optimizer, steps=1500)


@pytest.mark.slow
def test_the_network_serves_form_parity_and_screening(surrogate):
    assert rel.form(surrogate.problem).beta == pytest.approx(2.5, abs=0.01) and len(surrogate.history) == 1500
    points = rel.plot.parity(surrogate, PROBLEM, ax=Figure().subplots()).lines[1].get_xydata()
    assert np.median(abs(points[:, 0] - points[:, 1])) < 0.02
    screened = rel.monte_carlo(PROBLEM, 50_000, screen=surrogate)
    assert screened.pf == rel.monte_carlo(PROBLEM, 50_000).pf and screened.calls < 5000


def test_only_the_parameters_of_a_copy_are_trained(surrogate):
    trained, untrained = surrogate.network, Network()
    assert type(trained) is Network and "Network with 33 weights" in str(surrogate)
    assert np.allclose(trained.shift[...], untrained.shift[...])
    assert not np.allclose(trained.first.kernel[...], untrained.first.kernel[...])


def test_the_optimizer_is_the_one_that_trains():
    module = Network()
    frozen = rel.fit_surrogate(PROBLEM, design="sobol", network=module, optimizer=optax.set_to_zero(), steps=3)
    assert np.allclose(frozen.network.first.kernel[...], module.first.kernel[...]) and not module.dropout.deterministic


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [{"network": Network()}, {"network": Network(width=400)}, {"hidden": 6, "optimizer": optax.lbfgs(), "steps": 300}],
    ids=["Levenberg-Marquardt", "L-BFGS", "built-in network with a line search"],
)
def test_each_part_works_alone(options):
    surrogate = rel.fit_surrogate(PROBLEM, samples=200, **options)
    assert rel.form(surrogate.problem).beta == pytest.approx(2.5, abs=0.01)
    assert surrogate.network(jnp.zeros((3, 2))).shape == (3, 1)


def test_loading_needs_the_same_architecture(surrogate, tmp_path):
    surrogate.save(path := tmp_path / "own.npz")
    assert rel.load_surrogate(path, network=Network(seed=1))(a=12.0, b=1.0) == surrogate(a=12.0, b=1.0)
    for module, message in [
        (None, r"load_surrogate\(path, network=module\)"),
        (Network(width=9), "shapes"),
        (Network(activation=nnx.gelu), "does not reproduce"),
    ]:
        with pytest.raises(ValueError, match=message):
            rel.load_surrogate(path, network=module)
    with pytest.raises(ValueError, match="not fitted with network="):
        rel.load_surrogate(VERSION_5.with_name("version-4.npz"), network=Network())


def test_a_version_5_file_opens():
    loaded = rel.load_surrogate(VERSION_5, PROBLEM, network=Network(seed=2))
    assert loaded(a=12.0, b=1.0) == pytest.approx(1.7, abs=0.02)


def test_a_table_gives_the_points_and_may_give_g(tmp_path):
    calls = []

    def solve(a, b):
        calls.append((a, *b))
        return 20 - a - b[0] * b[1]

    variables = {"a": rel.LogNormal(mean=10, std=2), "b": rel.Normal(mean=[1, 2], std=1)}
    table = rel.Problem(lambda a, b: 20 - a - b[0] * b[1], variables).sample(40)
    problem = rel.Problem(solve, variables, compile=False)
    table[table.columns[::-1]].to_csv(path := tmp_path / "runs.csv", index=False)
    calls.clear()
    for design in (table, str(path)):
        assert rel.fit_surrogate(problem, design=design, model="quadratic")(a=9, b=[2, 3]) == pytest.approx(5)
    assert calls == []
    surrogate = rel.fit_surrogate(problem, design=table.drop(columns="g"), model="quadratic")
    assert surrogate(a=9, b=[2, 3]) == pytest.approx(5) and surrogate.calls == 40 and surrogate.network is None
    np.testing.assert_allclose(sorted(calls), sorted(table.to_numpy()[:, :3].tolist()))
    with pytest.raises(ValueError, match="Row 1 of design"):
        rel.fit_surrogate(problem, design=table.drop(columns="g").assign(a=-table["a"]), model="quadratic")


TABLE = {"a": range(20), "b": np.cos(range(20)), "g": range(20)}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"network": Network}, "an instance of flax.nnx.Module"),
        ({"network": nnx.Linear(3, 1, rngs=nnx.Rngs(0))}, r"shape \(rows, 2\).*raised"),
        ({"network": nnx.Linear(2, 2, rngs=nnx.Rngs(0))}, r"gave \(2, 2\)"),
        ({"network": Network(), "ensemble": 2}, "Leave out hidden and ensemble"),
        ({"network": Network(), "model": "quadratic"}, "does not use network"),
        ({"optimizer": optax.adam}, "must be an Optax optimiser"),
        ({"steps": 10}, "steps is for an optimizer"),
        ({"design": {"a": range(20)}}, "no column 'b'"),
        ({"design": TABLE, "samples": 20}, "Leave `samples` out"),
        ({"design": TABLE, "gradients": True}, "no gradients"),
        ({"design": TABLE | {"b": [1] * 20}}, "'b' never varies"),
    ],
)
def test_bad_parts_are_refused(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        rel.fit_surrogate(PROBLEM, **options)
