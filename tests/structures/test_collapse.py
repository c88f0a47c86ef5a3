import runpy
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest

import jaxrel as rel
from jaxrel.structures import Frame, limit_analysis

PEER = runpy.run_path(str(Path(__file__).with_name("plastic_programs.py")))
PORTAL = Frame(
    {"A": (0, 0), "B": (0, 5), "C": (5, 5), "D": (10, 5), "E": (10, 0)},
    {name: tuple(name) for name in ("AB", "BC", "CD", "DE")},
    {"A": "fixed", "E": "fixed"},
    loads={"H": {"B": {"fx": 1}}, "V": {"C": {"fy": -1}}},
)
SECTIONS = np.array([100.0, 110, 120, 90, 105])


def build_span(supports=("fixed", "y"), end=(4, 0), **options):
    nodes, loads = {"A": (0, 0), "B": end}, {"w": {"AB": {"wn": -1}}}
    return Frame(nodes, {"AB": ("A", "B")}, dict(zip("AB", supports, strict=False)), loads=loads, **options)


def get_section_values(M):
    return {"AB": (M[0], M[1]), "BC": (M[1], M[2]), "CD": (M[2], M[3]), "DE": (M[3], M[4])}


@pytest.mark.parametrize(
    ("H", "V", "rotations", "work"),
    [(1, 9, [0, 1, 2, 1, 0], 45), (9, 1, [1, 1, 0, 1, 1], 45), (6, 6, [1, 0, 2, 2, 1], 60)],
    ids=["beam", "sway", "combined"],
)
def test_the_portals_mechanisms_in_any_units(H, V, rotations, work):
    for moment, force in ((1, 1), (1e9, 1e-7), (1e-9, 1e5)):
        given = {"Mp": get_section_values(moment * SECTIONS), "loads": {"H": force * H, "V": force * V}}
        assert PORTAL.collapse_load(**given) * force / moment == pytest.approx(SECTIONS @ rotations / work, rel=1e-12)
    found = dict.fromkeys("ABCDE", 0)
    for member, at, rotation in PORTAL.collapse_mechanism(**given).hinges:
        found[member[int(at)]] += abs(rotation)
    np.testing.assert_allclose(np.array([*found.values()]) / max(found.values()) * max(rotations), rotations, atol=1e-5)


@pytest.mark.parametrize(
    ("frame", "Mp", "expected"),
    [
        (build_span(), 1, 6 + 4 * 2**0.5),
        (build_span(("fixed", "pinned"), end=(-2.4, 3.2)), 1, 6 + 4 * 2**0.5),
        (build_span(("pinned", "y"), releases={"AB": "both"}), 1, 8),
        (build_span(("fixed",)), 1, 2),
        (build_span(("fixed", "y rz")), {"AB": (3, 1, 8)}, 2 * (2 + 3) ** 2),
    ],
    ids=["propped", "inclined", "simple", "cantilever", "haunched"],
)
def test_uniformly_loaded_spans(frame, Mp, expected):
    for w in (1, -1):
        assert frame.collapse_load(Mp=Mp, loads={"w": w}) == pytest.approx(expected / 16, rel=1e-9)


def test_bounds_that_meet_before_the_moments_reach_their_limits():
    assert PORTAL.collapse_load(Mp=1) == pytest.approx(0.6, rel=1e-12)


def test_the_propped_cantilevers_hinges_and_their_figure():
    mechanism = build_span().collapse_mechanism(Mp=1)
    np.testing.assert_allclose([each[1:] for each in mechanism.hinges], [(0, 1 - 2**0.5), (2 - 2**0.5, 1)], atol=1e-5)
    moved = next(line for line in rel.plot.structure(mechanism).lines if line.get_label() == "mechanism")
    np.testing.assert_allclose(moved.get_xydata()[1], [4 * (2 - 2**0.5), -0.32], atol=1e-4)


@pytest.mark.parametrize("spread_loads", [False, True])
def test_random_frames_against_highs(spread_loads):
    for seed in range(12):
        rng = np.random.default_rng(seed)
        parts = PEER["draw_frame"](rng, spread_loads)
        count, factors = len(parts["members"]), rng.uniform(0.2, 2, len(parts["loads"]))
        Mp = [rng.uniform(1, 2, count), np.ones(count), 10 ** rng.uniform(-2, 4, count)][seed % 3]
        found = Frame(**parts).collapse_load(Mp=Mp, loads=dict(zip(parts["loads"], factors, strict=True)))
        assert found == pytest.approx(PEER["Program"](**parts).collapse_load(Mp, factors), rel=1e-7)


@pytest.mark.slow
def test_a_block_and_its_gradients_match_single_samples(x64):
    parts = PEER["draw_frame"](np.random.default_rng(1), True)
    frame, count = Frame(**parts), len(parts["members"])

    def compute_load(x):
        return frame.collapse_load(Mp=x[2:], loads={"nodal": x[0], "spread": x[1]})

    x = np.random.default_rng(0).lognormal(0, 0.4, (2000, count + 2))
    x[-1, 3], x[-2, :2], x[-3, 0] = 0, 0, np.nan
    values, gradients = jax.jit(jax.vmap(jax.value_and_grad(compute_load)))(x)
    np.testing.assert_array_equal(values[-3:], [np.nan, np.inf, np.nan])
    assert np.isfinite(gradients[:-3]).all()
    for i in range(2):
        assert values[i] == pytest.approx(compute_load(x[i]), rel=1e-9)
        differences = [
            (compute_load(x[i] + step) - compute_load(x[i] - step)) / 2e-4 for step in 1e-4 * np.eye(count + 2)
        ]
        np.testing.assert_allclose(gradients[i], differences, atol=1e-4 * values[i])


@pytest.mark.slow
def test_the_portal_agrees_with_the_series_system_of_its_mechanisms():
    def margin(M, H, V):
        return float(PORTAL.collapse_load(Mp=get_section_values(M), loads={"H": H, "V": V})) - 1

    means = {"M": ([134.9] * 5, 0.1), "H": (50, 0.3), "V": (60, 0.3)}
    variables = {name: rel.LogNormal(mean=mean, cov=cov) for name, (mean, cov) in means.items()}
    modes = rel.series(
        lambda M, V: M[1] + 2 * M[2] + M[3] - 5 * V,
        lambda M, H: M[0] + M[1] + M[3] + M[4] - 5 * H,
        lambda M, H, V: M[0] + 2 * M[2] + 2 * M[3] + M[4] - 5 * H - 5 * V,
    )
    result, system = (rel.analyze(rel.Problem(g, variables), target_cov=0.03) for g in (margin, modes))
    assert result.undefined == 0
    assert result.pf == pytest.approx(system.pf, rel=3 * np.hypot(result.cov, system.cov))
    assert result.form.beta == pytest.approx(min(each.beta for each in system.design_points), abs=1e-4)
    assert "collapse at 1 times" in rel.plot.structure(result).get_title("left")


def test_a_rounded_coordinate_that_makes_an_arch_is_warned_of():
    def compute_collapse_load(height):
        nodes, members = (
            {"A": (0, 0), "B": (1, height), "C": (3, 1)},
            {"AB": ("A", "B", "all"), "BC": ("B", "C", "all")},
        )
        return Frame(nodes, members, dict.fromkeys("AC", "fixed"), loads={"w": {"all": {"wn": 1}}}).collapse_load(Mp=1)

    assert compute_collapse_load(1 / 3) == pytest.approx(16 / 10)
    with pytest.warns(UserWarning, match="Node 'B' is held only because"):
        compute_collapse_load(0.333)


def test_no_answer_is_no_number(monkeypatch):
    assert np.isnan(PORTAL.collapse_load(Mp=[1, 1, -1, 1]))
    assert PORTAL.collapse_load(Mp=1, loads={"H": 0, "V": 0}) == np.inf
    monkeypatch.setattr(limit_analysis, "SETTINGS", limit_analysis.Settings(max_steps=1))
    assert np.isnan(PORTAL.collapse_load(Mp=get_section_values(SECTIONS)))


@pytest.mark.parametrize(
    ("frame", "Mp", "message"),
    [
        (PORTAL, {"AB": 1}, "no value for member 'BC'"),
        (PORTAL, get_section_values(SECTIONS) | {"BC": (1, 2, 3)}, "no load across its span"),
        (build_span(), {"AB": (1, 2)}, r"must be \(start, span, end\)"),
        (Frame.regular([4], [3], loads={"H": {(0, 1): {"fx": 1}}}), {"beams": 1, "columns": (1, 2)}, "A group takes"),
        (Frame.regular([4], [3], loads={"P": {(0, 1): {"fy": -1}}}), 1, "bend no member"),
        (Frame.regular([4], [3]), 1, "no load cases"),
    ],
)
def test_bad_input(frame, Mp, message):
    with pytest.raises(ValueError, match=message):
        frame.collapse_load(Mp=Mp)


def test_one_member_fixed_at_both_ends():
    beam = build_span(("fixed", "fixed"))
    assert beam.collapse_load(Mp=3) == pytest.approx(16 * 3 / 4**2)
    response = beam.solve(E=1, A=1, I=1)
    assert response.moment("AB", np.array([0, 0.5, 1])) == pytest.approx([-16 / 12, 16 / 24, -16 / 12])
    with pytest.raises(ValueError, match="'x rz'"):
        Frame({0: (0, 0), 1: (0, 4)}, {"m": (0, 1)}, {0: "fixed", 1: "fixed"}, loads={"P": {1: {"fy": -1}}})


def test_a_series_is_read_by_its_labels():
    frame = Frame.regular([6], [4], loads={"H": {(0, 1): {"fx": 1}}})
    given = pd.Series({"beams": 50, "columns": 100})
    assert frame.groups == ("columns", "beams")
    assert frame.collapse_load(Mp=given, loads=pd.Series({"H": 50})) == pytest.approx(300 / 200)
    assert frame.collapse_load(Mp=pd.Series([100, 50]), loads={"H": 50}) == pytest.approx(300 / 200)
    by_series, by_dict = (frame.solve(E=1, A=1, I=I).displacement((0, 1), "x") for I in (given, dict(given)))
    assert by_series == by_dict
    with pytest.raises(ValueError, match="unknown member or group 'beam'"):
        frame.collapse_load(Mp=given.rename({"beams": "beam"}))


@pytest.mark.parametrize(("name", "mend"), [("offsets", "horizontal loads"), ("springs", "held"), ("E", "rigid")])
def test_elastic_arguments_are_refused_with_the_mend(name, mend):
    for analysis in (PORTAL.collapse_load, PORTAL.collapse_mechanism):
        with pytest.raises(TypeError, match=mend):
            analysis(Mp=1, **{name: {}})


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The second derivatives")
def test_sorm_has_the_curvature_of_a_hinge_that_moves():
    beam, variables = build_span(), {"a": rel.Normal(mean=72, std=15), "b": rel.Normal(mean=36, std=4)}
    found = rel.sorm(rel.Problem(lambda a, b: beam.collapse_load(Mp={"AB": (a, b, b)}) - 24, variables))
    exact = rel.sorm(rel.Problem(lambda a, b: 2 * ((a + b) ** 0.5 + b**0.5) ** 2 / 4**2 - 24, variables))
    assert found.pf == pytest.approx(exact.pf, rel=1e-4)
