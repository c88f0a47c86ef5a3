import io

import jax.numpy as jnp
import numpy as np
import pandas
import pytest

import jaxrel as rel
from jaxrel.cli import main

LABEL = "=SUM(A1)"


@pytest.fixture(scope="module")
def table():
    optimizers = {
        "good": rel.PSO(population=20),
        LABEL: rel.PSO(population=20, social=0),
        "bees": rel.ABC(population=10),
    }
    return rel.compare("rp107", optimizers, runs=10, calls=4010)


@pytest.mark.slow
def test_the_statistics_are_those_of_the_runs(table):
    assert isinstance(table, pandas.DataFrame) and list(table["optimizer"]) == ["good", LABEL, "bees"]
    for row in table.itertuples():
        result = table.results["rp107", row.optimizer]
        betas = result.betas[result.on_surface]
        assert result.history_calls[-1] == 4000 and row.reference == pytest.approx(5)
        assert (row.best, row.mean, row.worst, row.std) == pytest.approx(
            (min(betas), betas.mean(), max(betas), betas.std(ddof=1))
        )
        assert row.success_rate == np.mean(result.betas < 5.001) and row.seconds > 0


def test_ranks_and_calls_to_the_tolerance(table):
    good, bad, _ = table.itertuples()
    assert (good.rank, good.p_value, bad.rank, bad.success_rate) == (1, 1, 3, 0) and np.isnan(bad.calls_to_tolerance)
    result = table.results["rp107", "good"]
    reached = [20 * (1 + np.argmax(history < 5.001)) for history in result.history if history[-1] < 5.001]
    assert good.calls_to_tolerance == np.median(reached)
    assert good.expected_calls == pytest.approx((sum(reached) + 4000 * (10 - len(reached))) / len(reached))
    assert bad.expected_calls == np.inf and bad.p_value < 0.001


def test_bound_limits_the_box():
    table = rel.compare("rp107", rel.PSO(population=20), runs=10, calls=4010, bound=1)  # its corner is at 3.2 of 5
    assert table["on_surface"][0] == 0 and table["reference"][0] == pytest.approx(5)


@pytest.mark.parametrize("load", [15, 45], ids=["safe origin", "failed origin"])
def test_a_run_that_a_penalty_leaves_short_of_the_surface_is_not_the_reference(load):
    problem = rel.Problem(lambda R, S: R - S, {"R": rel.Normal(mean=30, std=4), "S": rel.Normal(mean=load, std=3)})
    table = rel.compare(problem, rel.PSO(), penalty=rel.Penalty("quadratic", tolerance=5e-4), calls=1e4, runs=10)
    result, expected = table.results["problem", "PSO"], (30 - load) / 5
    assert abs(result.unpolished_betas[result.on_surface]).min() < 3 - 1e-4
    assert table["reference"][0] == pytest.approx(expected, abs=1e-8)
    assert 3 - 1e-12 <= abs(table["best"][0]) == abs(result.beta) < 3.001


def test_the_reference_is_polished_where_form_misses_the_design_point():
    def g(a, b):  # flat about the origin, and failing in a disc whose nearest point has beta 3
        return jnp.minimum((a - 2.4) ** 2 + (b - 3.2) ** 2 - 1, 0.01)

    problem = rel.Problem(g, dict.fromkeys("ab", rel.Normal(mean=0, std=1)))
    row = rel.compare(problem, rel.PSO(), runs=10, calls=140, tolerance=1e-6).iloc[0]
    assert row["reference"] == pytest.approx(3, abs=1e-8) and row["success_rate"] == 0


def test_a_label_stays_text_in_a_spreadsheet(table):
    saved = pandas.read_csv(io.StringIO(table.sort_values("rank").to_csv(index=False)))
    assert saved["optimizer"].iloc[-1] == f"'{LABEL}" and saved["best"].dtype == float


def test_a_budget_too_small_is_refused_before_any_run():
    with pytest.raises(ValueError, match="ABC needs at least 100 calls"):
        rel.compare("r-s", [rel.PSO(), rel.ABC()], calls=80)


@pytest.mark.slow
def test_the_command(tmp_path, capsys):
    file = tmp_path / "table.csv"
    assert (
        main(["compare", "r-s", "--optimizers", "pso", "pso", "--runs", "2", "--calls", "2e3", "--csv", str(file)]) == 0
    )
    assert "reference beta 1.41421" in capsys.readouterr().out
    assert list(pandas.read_csv(file)["optimizer"]) == ["PSO 1", "PSO 2"]
    assert main(["run", "r-s", "--method", "search", "--optimizer", "pso", "--runs", "2"]) == 0
    assert "1.4142" in capsys.readouterr().out
