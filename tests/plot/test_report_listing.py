import dataclasses
import functools
import math
import os
import sys
import types
from typing import NamedTuple

import jax
import numpy as np
import pandas
import pytest
import scipy
from scipy.special import ndtr

import jaxrel as rel
from jaxrel.plot.report.appendix import Appendix
from jaxrel.plot.report.commands import describe_command
from jaxrel.plot.report.listing import build_listing

SPAN, POWER, UNRELATED, GRADE = 12.5, 1.25, 987654, "S355"
STRENGTHS = {"S235": 235.0, "S355": 355.0}
CONFIG = {"factor": 0.9, "pin": 24680, "password": "hunter2-secret"}
API_KEY = "hunter2-key"
WEIGHTS = np.random.default_rng(0).random(300)
SECTIONS = pandas.DataFrame({"width": [0.25, 0.5], "owner": ["hunter2", "b"], "cost": [13579, 1]}, index=["a", "b"])


def compute_resistance(area):
    return CONFIG["factor"] * STRENGTHS[GRADE] * area * math.sqrt(SPAN)


@jax.jit
def compute_effect(load, power=POWER):
    return load**power


def compute_margin(area, load):
    UNRELATED = WEIGHTS.sum()
    return compute_resistance(area) - compute_effect(load) * UNRELATED * ndtr(SECTIONS["width"]["b"])


@dataclasses.dataclass
class Beam:
    depth: float
    token: str = "hunter2-default"
    factor = 1.5

    @property
    def modulus(self):
        return self.factor * self.depth**2

    def __call__(self, area, load):
        return self.modulus * area - load * SPAN

    def upload(self):
        return UNRELATED


def run_listing(function):
    """Return the listing, and the function that it defines when it is run with the appendix alone."""
    appendix = Appendix()
    text = build_listing({"listed": function}, (), appendix)
    namespace = {"np": np, "pandas": pandas, "scipy": scipy, "functools": functools, "types": types, "jaxrel": rel}
    exec("\n".join(appendix.list_assignments()), namespace)
    exec(text, namespace)
    return text + "".join(appendix.list_assignments()), namespace["listed"]


def test_the_listing_alone_reproduces_g_and_holds_nothing_else():
    text, listed = run_listing(compute_margin)
    assert listed(2.0, 3.0) == pytest.approx(float(compute_margin(2.0, 3.0)), rel=1e-6)
    assert "SPAN = 12.5" in text and "def compute_resistance" in text and "300 values from" in text
    assert not [secret for secret in ("987654", "24680", "hunter2", "13579", "password") if secret in text]


def test_an_object_shows_the_members_that_are_used():
    text = build_listing({"g": Beam(0.4, token=API_KEY)}, (), Appendix())
    assert "g = Beam(depth=0.4)" in text and "factor = 1.5" in text and "def modulus" in text and "SPAN = 12.5" in text
    assert "hunter2" not in text and "upload" not in text and "987654" not in text


def test_strings_and_the_environment_are_never_copied(monkeypatch):
    monkeypatch.setenv("SOLVER_TOKEN", "hunter2-environment")
    environment, appendix = dict(os.environ), Appendix()

    def run_solver(x, key, other=API_KEY):
        return x + len(os.environ["SOLVER_TOKEN"] + API_KEY + key) + len(environment) + len(CONFIG)

    text = build_listing({"g": functools.partial(run_solver, key="hunter2-keyword")}, (), appendix)
    assert "hunter2" not in text + "".join([*appendix.omissions, *appendix.render()]) and "PATH" not in text
    assert "API_KEY = ..." in text and any("API_KEY" in each for each in appendix.omissions)


def test_a_credential_in_the_source_is_hidden():
    def run_solver(x):
        session = {"api_key": "hunter2-a"}
        password = "hunter2-b"
        token_count = len(session) + len(password)
        return x + token_count

    text = build_listing({"g": run_solver}, (), Appendix())
    assert "hunter2" not in text and "token_count = len(session)" in text


def test_a_lambda_leaves_the_rest_of_its_line_behind():
    function, _ = lambda R: R - SPAN, "hunter2"
    assert build_listing({"g": function}, (), Appendix()) == "SPAN = 12.5\n\ng = lambda R: R - SPAN"


def test_closures_of_one_function_each_keep_their_values():
    def build_mode(limit):
        def compute_mode(x):
            return limit - x

        return compute_mode

    system = rel.series(first=build_mode(3.0), second=build_mode(4.0), third=lambda x, limit=SPAN: limit - x)
    text = build_listing({"g": system}, (), Appendix())
    assert text.count("def compute_mode") == 1 and "limit = 3.0" in text and "SPAN = 12.5" in text
    assert "first = compute_mode" in text and "second = with_values(compute_mode, limit=4.0)" in text


def test_a_users_module_and_a_named_tuple_show_what_is_read(tmp_path, monkeypatch):
    (tmp_path / "design_code.py").write_text("GAMMA = 1.1\nOTHER = 987654\ndef reduce(x):\n    return x / GAMMA\n")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setitem(sys.modules, "design_code", module := __import__("design_code"))
    section = NamedTuple("Section", [("area", float), ("depth", float)])(2.0, 3.0)
    text = build_listing({"g": lambda R: module.reduce(R) * section.area}, (), Appendix())
    assert "GAMMA = 1.1" in text and "def reduce" in text and "area=2.0" in text and "987654" not in text


def test_a_derivative_is_not_listed_as_the_function_itself():
    slope, appendix = jax.grad(compute_resistance), Appendix()
    assert "slope = wrapped_by_jax(compute_resistance)" in build_listing({"g": lambda R: slope(R)}, (), appendix)


def test_a_structure_and_a_ground_motion_are_listed_by_their_arguments():
    frame = rel.structures.Frame.regular([6.0], [3.5], loads={"wind": {(0, 1): {"fx": 1.0}}})
    motion = rel.structures.GroundMotion(WEIGHTS, dt=0.01, unit="g")
    building = rel.structures.ShearBuilding(2, mass=1.0, stiffness=[300.0, 200.0], yield_drift=0.01)

    def compute_response():
        sway = frame.solve(E=2e8, A=0.01, I=1e-4, loads={"wind": 10.0}).displacement((0, 1), "x")
        return [sway, motion.to("m/s2").accelerations.sum(), *building.get_arguments()["stiffness"]]

    np.testing.assert_allclose(run_listing(compute_response)[1](), compute_response())


def test_a_function_without_source_is_reported_as_missing():
    appendix = Appendix()
    assert build_listing({"g": eval("lambda R: R")}, (), appendix) == "g = ..."
    assert "source is not available" in appendix.omissions[0]


@pytest.mark.parametrize(
    "array",
    [np.arange(1.0, 51), np.arange(40), np.full((3, 9), 0.2), WEIGHTS, scipy.linalg.toeplitz(WEIGHTS), WEIGHTS > 0.5],
)
def test_an_array_is_short_in_the_text_and_whole_in_the_appendix(array):
    appendix, namespace = Appendix(), {"np": np, "scipy": scipy}
    text = appendix.format_array(array)
    exec("\n".join(appendix.list_assignments()), namespace)
    assert len(text) < 50 and eval(text, namespace).dtype == array.dtype
    np.testing.assert_allclose(eval(text, namespace), array, rtol=1e-9)


def test_a_command_shows_its_script_templates_and_parse_but_no_credentials(tmp_path, monkeypatch):
    monkeypatch.setenv("SOLVER_LICENSE", "hunter2-environment")
    (script := tmp_path / "frame.py").write_text("print(42 * 2)")
    command = rel.Command(
        [sys.executable, script, "<%E%>", "--token=hunter2-a", "--password", "hunter2 b", "hunter2-environment"],
        files={"model.inp": "*ELASTIC <%E:10.3e%>\napi_key = 'hunter2-c'\nurl https://me:hunter2-d@server/a"},
        parse=lambda run: float(run.stdout) / SPAN,
    )
    text = "".join(describe_command(command, Appendix()))
    assert "frame.py" in text and "print(42 * 2)" in text and "*ELASTIC &lt;%E:10.3e%&gt;" in text
    assert "hunter2" not in text and str(tmp_path) not in text
    assert "parse=lambda run: float(run.stdout) / SPAN" in build_listing({"g": command}, (), Appendix())
