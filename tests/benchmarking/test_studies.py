import numpy as np
import pytest

import jaxrel as rel
from jaxrel.benchmarking.papers import kamyab, kaveh, kazemi
from jaxrel.benchmarking.papers.runs import build_exact_penalty, run_unpolished_search


def test_the_exact_penalty_has_twice_the_lagrange_multiplier():
    problem = rel.Problem(lambda R, S: R - S, {"R": rel.Normal(mean=30, std=4), "S": rel.Normal(mean=15, std=3)})
    penalty = build_exact_penalty(problem)
    assert penalty.weight / penalty.scale == pytest.approx(2 * (2 * 3 / 5)) and penalty.stages == 1


@pytest.mark.slow
@pytest.mark.parametrize("name", ["winkler-beam", "bolted-tunnel"])
def test_the_bee_colony_reaches_the_surface_under_its_penalty(name):
    problem = rel.examples.load(name)
    betas = run_unpolished_search(problem, rel.ABC.paper(), penalty=build_exact_penalty(problem), runs=30)
    assert np.isfinite(betas).sum() >= 27 and betas.min() >= rel.examples.info(name).beta - 1e-4


def test_kavehs_statistics_leave_out_runs_off_the_surface():
    betas = {"EVPS": [2.5, 2.7, 2.6, np.inf], "EVPS + MDM": [3.0, 3.2], "VPS": [np.inf] * 2, "VPS + MDM": [2.5, np.inf]}
    arrays = {label: np.array(each) for label, each in betas.items()}
    rows = {row.figure: row for row in kaveh.build_search_rows("frame-10-storey", arrays)}
    computed = [rows[f"EVPS, {figure}"].computed for figure in ("best", "mean", "worst", "deviation")]
    assert computed == pytest.approx([2.5, 2.6, 2.7, 0.1])
    assert rows["EVPS, mean"].detail == "rank 2; published 2; 3 of 4 runs on g = 0"
    assert rows["EVPS + MDM, mean"].detail == "rank 3; published 1"
    assert rows["VPS, mean"].to_dict()["computed"] is None and rows["VPS, mean"].detail.startswith("rank 4")


@pytest.mark.slow
def test_a_quick_run_has_no_global_network():
    (row,) = kamyab.rows(full=False, seed=0)
    assert row.figure.startswith("local") and row.computed < 0.5


@pytest.mark.slow
def test_harmony_search_on_the_first_frames_network_is_near_form():
    row = next(kazemi.rows(full=False, seed=0))
    assert row.computed == pytest.approx(rel.examples.info(row.example).beta, abs=0.01)
