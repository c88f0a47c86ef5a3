import html.parser
import pickle

import numpy as np
import pytest
from matplotlib import pyplot

import jaxrel as rel
from jaxrel import plot
from jaxrel.structures import Frame

MARKUP = "<script>alert(1)</script> $\\frac{$"
TIE = rel.Problem(
    lambda area, **x: x[MARKUP] * area - x["_load"],
    {MARKUP: rel.Normal(mean=300, std=30), "_load": rel.Normal(mean=150, std=40)},
    parameters={"area": 1.0},
)
BEAM = Frame(
    nodes={"A": (0, 0), "B": (6, 0)},
    members={"AB": ("A", "B")},
    supports={"A": "pinned", "B": "y"},
    loads={"floor": {"AB": {"wy": -1}}},
)


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    pyplot.close("all")


def drawn(ax, label):
    """The points of the line with this label, once the figure has been rendered and found whole."""
    ax.figure.canvas.draw()
    box = ax.get_tightbbox()
    assert ax.get_xlabel() and ax.get_ylabel() and ax.get_title("left")
    assert box.x0 > -1 and box.y0 > -1 and box.x1 < ax.figure.bbox.x1 + 1 and box.y1 < ax.figure.bbox.y1 + 1
    return next(line.get_xydata() for line in ax.lines if line.get_label().startswith(label)) if label else None


@pytest.mark.slow
def test_the_limit_state_in_both_spaces():
    np.testing.assert_allclose(drawn(TIE.plot(), "design point"), [[-1.8, 2.4]], atol=1e-6)
    ax = plot.limit_state(rel.form(TIE), physical=True, variables=["_load", MARKUP], samples=20_000)
    np.testing.assert_allclose(drawn(ax, "design point"), [[246, 246]])
    assert np.all(np.diff(drawn(ax, "failed sample")) <= 0) and np.all(np.diff(drawn(ax, "safe sample")) > 0)


@pytest.mark.parametrize("variables", [[MARKUP, "_load"], ["_load", MARKUP]])
def test_with_correlation_failure_is_shaded_up_to_the_corner_of_the_axes(variables):
    problem = TIE.replace(correlation={(MARKUP, "_load"): 0.6})
    ax = plot.limit_state(problem, physical=True, variables=variables, samples=0)
    corner = ax.transLimits.inverted().transform([0.01, 0.99] if variables[0] == MARKUP else [0.99, 0.01])
    assert ax.collections[0].get_paths()[0].contains_point(corner)


def test_a_systems_components_are_drawn_and_named():
    system = rel.series(**{MARKUP: lambda a: 3 - a}, shear=lambda b: 2 + b, remote=lambda a: 50 + a)
    ax = rel.Problem(system, dict.fromkeys("ab", rel.Normal(mean=0, std=1))).plot()
    drawn(ax, None)
    names = [each.get_text() for each in ax.get_legend().get_texts() if each.get_text().endswith("= 0")]
    assert len(names) == 2 and names[0].startswith("<script>") and names[1] == "shear = 0"
    first, second = (each.get_paths()[0].vertices for each in ax.collections[-2:])
    assert first[:, 0] == pytest.approx(3, abs=1e-3) and second[:, 1] == pytest.approx(-2, abs=1e-3)


def test_a_black_box_is_called_only_as_often_as_allowed():
    box = rel.BlackBox(lambda a, b: 3 - a - b)
    problem = rel.Problem(box, dict.fromkeys("ab", rel.Normal(mean=0, std=1)))
    with pytest.raises(ValueError, match="grid="):
        problem.plot()
    drawn(problem.plot(grid=7), None)
    assert box.calls == 49


@pytest.mark.slow
def test_each_result_picks_its_figure_and_uses_the_axes_given():
    ax = pyplot.subplots(layout="constrained")[1]
    assert rel.form(TIE).plot(ax=ax) is ax and [bar.get_width() for bar in ax.patches] == pytest.approx([64, 36])
    result = rel.analyze(TIE)
    assert drawn(result.plot(), "estimate")[-1] == pytest.approx([result.samples, result.pf])
    drawn(plot.importance(result), None)
    swept = drawn(rel.sweep(TIE, "area", [1.2, 1.0], method="form").plot(target=3.8), "FORM")
    assert swept[0] == pytest.approx([1, 3])
    assert "pf <" in rel.monte_carlo(TIE.replace(parameters={"area": 9}), 100).plot().get_title("left")


@pytest.mark.slow
def test_optimisers():
    swarm = rel.PSO(population=12, iterations=40)
    result = rel.search(TIE, swarm, runs=3)
    median = drawn(result.plot(), "median")
    assert median[-1, 1] < 0.01 < median[0, 1] and drawn(plot.runs({MARKUP: result}), None) is None
    late = drawn(plot.population(TIE, swarm, rounds=[1, 40]), "round 40")
    assert len(late) == 12 and np.linalg.norm(late, axis=1) == pytest.approx(3, abs=0.05)


@pytest.mark.slow
def test_surrogates():
    table = {"x": np.linspace(0, 1, 30), "y": np.linspace(0, 1, 30) ** 2}
    network = rel.fit_response(table, inputs="x", outputs="y", hidden=2)
    assert len(drawn(network.plot(), "validation")) == len(network.history)
    np.testing.assert_allclose(drawn(plot.parity(network, table), "point")[:, 0], table["y"])
    quadratic = rel.fit_surrogate(TIE, model="quadratic", design="lhs", samples=30)
    np.testing.assert_allclose(*drawn(plot.parity(quadratic, TIE), "point").T, atol=1e-6)


def test_a_beam_sags_by_the_textbook_amount_at_its_design_point():
    problem = rel.Problem(
        lambda w: 90 - BEAM.solve(E=2e8, A=0.01, I=1e-4, loads={"floor": w}).max_moment("AB"),
        {"w": rel.Normal(mean=10, std=3)},
    )
    shape = drawn(plot.structure(rel.form(problem), scale=10), "deformed")
    assert np.nanmin(shape[:, 1]) == pytest.approx(-10 * 5 * 20 * 6**4 / (384 * 2e4))
    with pytest.raises(ValueError, match=r"calls no Frame\.solve"):
        plot.structure(rel.form(TIE))


@pytest.mark.parametrize("figure", [plot.convergence, plot.importance, plot.runs, plot.sweep, plot.training])
def test_the_wrong_subject_is_named(figure):
    with pytest.raises(TypeError, match="not a Problem"):
        figure(TIE)


def test_the_report_is_self_contained_and_names_stay_text(tmp_path):
    result = rel.analyze(TIE, seed=4321)
    result.report(tmp_path / "report.html", title=MARKUP)
    tags, texts = [], []
    parser = html.parser.HTMLParser()
    parser.handle_starttag, parser.handle_data = (
        lambda tag, attributes: tags.append((tag, dict(attributes))),
        texts.append,
    )
    parser.feed((tmp_path / "report.html").read_text(encoding="utf-8"))
    assert not {"script", "link", "a"} & {tag for tag, _ in tags}
    assert [each["src"][:15] for tag, each in tags if tag == "img"] == ["data:image/png;"] * 3
    assert {MARKUP, "4321", f"{result.pf:.4e}", "analyze", "jax"} <= set(texts) and not pyplot.get_fignums()


@pytest.mark.slow
def test_a_systems_report_names_the_mode_of_each_design_point(tmp_path):
    system = rel.series(bending=lambda a: 2.2 - a, shear=lambda b: 2 - b)
    rel.analyze(rel.Problem(system, dict.fromkeys("ab", rel.Normal(mean=0, std=1)))).report(tmp_path / "report.html")
    page = html.unescape((tmp_path / "report.html").read_text(encoding="utf-8"))
    assert "Point 1 of 2, of 'shear'" in page and "Point 2 of 2, of 'bending'" in page


def test_a_result_still_goes_to_another_process_without_its_problem():
    assert b"lambda" not in pickle.dumps(rel.analyze(TIE))
