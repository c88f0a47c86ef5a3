import json
import math

import numpy as np
import pytest

from jaxrel.benchmarking.papers.row import Row, build_example_row, compute_tolerance, get_last_digit
from jaxrel.benchmarking.papers.runs import build_median_row


def row(computed, **fields):
    return Row(example="made-up", figure="beta", computed=computed, **{"published": 3.0, "tolerance": 0.01} | fields)


@pytest.mark.parametrize(
    ("computed", "fields", "status"),
    [
        (3.009, {}, "reproduced"),
        (2.991, {}, "reproduced"),
        (3.011, {}, "not reproduced"),
        (2.5, {}, "not reproduced"),
        (math.nan, {}, "not reproduced"),
        (math.inf, {"bound_on": 2.5, "corrected": 2.5}, "not reproduced"),
        (3.0, {"tolerance": math.inf}, "not reproduced"),
        (2.5, {"corrected": 2.5, "bound_on": 2.5}, "misprint"),
        (2.7, {"corrected": 2.5}, "not reproduced"),  # the paper contradicts itself, but we match neither figure
        (3.015, {"corrected": 3.008}, "not reproduced"),  # the paper is consistent
        (3.0, {"corrected": 2.5}, "reproduced"),
        (2.7, {"bound_on": 2.5}, "beats published"),
        (2.7, {"bound_on": 2.5, "assumed_method": "a penalty"}, "beats published"),
        (2.995, {"bound_on": 2.5}, "reproduced"),
        (3.2, {"bound_on": 2.5}, "not reproduced"),
        (2.4, {"bound_on": 2.5}, "not reproduced"),  # nearer than the true design point
        (3.0, {"assumed_method": "a penalty"}, "assumed inputs"),
        (3.0, {"assumed_model": "the span"}, "assumed inputs"),
        (2.5, {"assumed_model": "the span", "corrected": 2.5, "bound_on": 2.5}, "assumed inputs"),
    ],
)
def test_the_status_follows_from_the_numbers(computed, fields, status):
    assert row(computed, **fields).status == status


def test_an_assumption_does_not_hide_a_miss():
    records = [row(computed, assumed_model="the span").to_dict() for computed in (3.0, 3.5, math.inf)]
    assert [record["agrees"] for record in records] == [True, False, False]
    assert json.loads(json.dumps(records, allow_nan=False))[2]["computed"] is None


def test_a_stand_in_is_never_a_reproduction():
    match = {"published": 3.0, "computed": 3.0, "tolerance": 0.01}
    assert build_example_row("bolted-tunnel", "FORM", **match).status == "assumed inputs"
    assert build_example_row("winkler-beam", "FORM", **match).status == "reproduced"


def test_one_lucky_run_is_no_reproduction():
    lucky = build_median_row("cubic", "ABC", np.array([2.2983, np.inf, np.inf]), published=2.2983, tolerance=1e-4)
    assert (lucky.status, lucky.detail) == ("not reproduced", "best 2.2983; 1 of 3 runs on g = 0")


def test_tolerances():
    assert [get_last_digit(2.9056), get_last_digit(4.883), compute_tolerance(0.3, 0.4)] == pytest.approx(
        [1e-4, 1e-3, 1.5]
    )
