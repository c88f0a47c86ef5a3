import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

import jaxrel as rel
from jaxrel.engine import routes
from jaxrel.structures import Frame, Truss
from jaxrel.structures.beam_columns import compute_flexibility

L, EI = 4.0, 2e4
SECTION = {"E": 2e8, "A": 1e-2, "I": 1e-4}
EULER = np.pi**2 * EI / L**2
PROPPED = optimize.brentq(lambda x: np.tan(x) - x, 4.4, 4.6) ** 2 / np.pi**2


@pytest.fixture(autouse=True)
def interpreted(monkeypatch):
    """One sample of a small frame is sooner run by NumPy than compiled."""
    monkeypatch.setattr(routes, "SETTINGS", routes.Settings(max_interpreted=float("inf"), reuses=1e-9))


def build_column(base, top=None, **more):
    loads = {"P": {"B": {"fy": -1}}, "H": {"B": {"fx": 1}}, "w": {"AB": {"wx": 1}}}
    supports = {"A": base} | ({"B": top} if top else {})
    return Frame({"A": (0, 0), "B": (0, L)}, {"AB": ("A", "B")}, supports, loads=loads, **more)


CANTILEVER, PINNED, CLAMPED = build_column("fixed"), build_column("pinned", "x"), build_column("fixed", "x rz")
HINGED = build_column("fixed", "x rz", releases={"AB": "both"})


def solve_loaded(frame, P, H=0.0, w=0.0, **more):
    return frame.solve(**SECTION, loads={"P": P, "H": H, "w": w}, second_order=True, **more)


def compute_critical_load(frame, P=1.0, **more):
    return frame.buckling_load(**SECTION, loads={"P": P, "H": 0, "w": 0}, **more)


def test_the_stability_function_is_exact_in_compression_and_tension():
    z = np.array([9.8, 5, 2.4674, 0.3, -0.3, -10, -399.9, -400.1, -1e8])
    u = np.sqrt(z.astype(complex))
    np.testing.assert_allclose(compute_flexibility(z), ((1 - u / np.tan(u)) / z).real, rtol=1e-12)
    np.testing.assert_allclose(
        compute_flexibility(np.array([-1e-7, 0, 1e-7])), 1 / 3 + np.array([-1, 0, 1]) * 1e-7 / 45, 1e-14
    )


@pytest.mark.parametrize(
    ("frame", "multiple"), [(CANTILEVER, 0.25), (PINNED, 1), (build_column("fixed", "x"), PROPPED), (CLAMPED, 4)]
)
def test_eulers_columns_with_one_element(frame, multiple):
    assert compute_critical_load(frame) == pytest.approx(multiple * EULER, rel=1e-9)
    assert compute_critical_load(frame, P=1e12) == pytest.approx(multiple * EULER / 1e12, rel=1e-9)
    assert compute_critical_load(frame, P=-1.0) == compute_critical_load(frame, P=0.0) == np.inf


@pytest.mark.parametrize("share", [-1e4, -3, -1e-3, 1e-3, 0.5, 0.999])
def test_beam_columns_amplify_as_the_closed_forms_say(share):
    def compute_tip(P):
        k = np.sqrt(complex(P / EI))
        return ((np.tan(k * L) - k * L) / (P * k)).real

    P = share * EULER / 4
    response = solve_loaded(CANTILEVER, P, H=1)
    assert response.displacement("B", "x") == pytest.approx(compute_tip(P), rel=1e-9)
    assert response.reaction("A", "rz") == pytest.approx(L + P * compute_tip(P), rel=1e-9)
    assert response.reaction("A", "x") == pytest.approx(-1)

    k, at = np.sqrt(complex(share * EULER / EI)), np.array([0.1, 0.5, 0.8])
    moments = ((np.cos(k * L * (at - 0.5)) / np.cos(k * L / 2) - 1) / k**2).real
    shears = (-np.sin(k * L * (at - 0.5)) / np.cos(k * L / 2) / k).real
    response = solve_loaded(HINGED, share * EULER, w=1)
    np.testing.assert_allclose(response.moment("AB", at), moments, rtol=1e-8)
    np.testing.assert_allclose(response.shear_force("AB", at), shears, atol=1e-8)
    assert response.max_moment("AB") == pytest.approx(moments[1], rel=1e-8)
    u = k * L
    fixed_end = (L**2 / 4 * (1 - u / np.tan(u)) / u**2).real
    assert solve_loaded(CLAMPED, 4 * share * EULER, w=1).max_moment("AB") == pytest.approx(fixed_end, rel=1e-8)


@pytest.mark.parametrize(("frame", "multiple"), [(CANTILEVER, 0.25), (CLAMPED, 4), (HINGED, 1)])
def test_no_load_beyond_the_critical_one_gives_a_number(frame, multiple):
    for share in [1 + 1e-6, *np.geomspace(1.01, 1e4, 60)]:
        response = solve_loaded(frame, share * multiple * EULER, H=1, w=1)
        assert response.is_unstable
        assert np.isnan([response.displacement("B", "y"), response.max_moment("AB"), response.reaction("A", "x")]).all()
    assert not solve_loaded(frame, (1 - 1e-6) * multiple * EULER, H=1, w=1).is_unstable


@pytest.mark.parametrize(
    ("supports", "exact"),
    [({"A": "fixed"}, 7.8373), ({"A": "fixed", "B": "x rz"}, 74.629)],
)
def test_columns_buckle_under_their_own_weight_at_greenhills_loads(supports, exact):
    frame = Frame({"A": (0, 0), "B": (0, L)}, {"AB": ("A", "B")}, supports, loads={"own": {"AB": {"wy": -1}}})
    assert frame.buckling_load(**SECTION) == pytest.approx(exact * EI / L**3, rel=5e-4)


def test_a_spring_replaces_the_support_and_an_offset_acts_as_a_load():
    k = 3 * EI / L
    root = optimize.brentq(lambda x: x * np.tan(x) - k * L / EI, 0.1, 1.5)
    assert compute_critical_load(CANTILEVER, springs={"A": {"rz": k}}) == pytest.approx(root**2 * EI / L**2, rel=1e-9)
    P, lean = 0.15 * EULER, 1e-4
    leaning = solve_loaded(CANTILEVER, P, offsets={"B": (lean * L, 0)}).reaction("A", "rz")
    assert leaning == pytest.approx(solve_loaded(CANTILEVER, P, H=P * lean).reaction("A", "rz"), rel=1e-2)


def test_equal_columns_have_a_repeated_eigenvalue_and_tension_does_not_hide_compression():
    nodes = {(i, j): (i, j * L) for i in range(3) for j in range(2)}
    frame = Frame(
        nodes,
        {i: ((i, 0), (i, 1), "all") for i in range(3)},
        {(i, 0): "fixed" for i in range(3)},
        loads={i: {(i, 1): {"fy": -1}} for i in range(3)},
    )
    for factors in ([1, 1, 1], [1, 1 - 1e-7, 0.999], [-1e6, 1, -1]):
        assert frame.buckling_load(**SECTION, loads=dict(enumerate(factors))) == pytest.approx(EULER / 4, rel=1e-8)


def draw_frame(seed):
    """Two bays and two storeys, skewed, with hinges, a brace, springs, offsets and every kind of load."""
    rng = np.random.default_rng(seed)
    nodes = {
        (i, j): (5.0 * i + rng.uniform(-1, 1), 3.5 * j + rng.uniform(-0.6, 0.6)) for i in range(3) for j in range(3)
    }
    members = {f"c{i}{j}": ((i, j), (i, j + 1)) for i in range(3) for j in range(2)}
    members |= {f"b{i}{j}": ((i, j), (i + 1, j)) for i in range(2) for j in (1, 2)} | {"brace": ((0, 1), (1, 2))}
    nodal = {(i, j): {"fx": rng.uniform(0, 0.05), "fy": -rng.uniform(0.5, 1), "mz": 0.05} for i, j in nodes if j}
    line = {"b01": {"wy": -0.1}, "b12": {"wn": -0.1}, "c00": {"wx": 0.02, "wy": -0.05}, "brace": {"wn": 0.003}}
    built = {
        "nodes": nodes,
        "members": members,
        "supports": {(0, 0): "fixed", (1, 0): "pinned", (2, 0): "fixed"},
        "loads": {"all": nodal | line},
        "releases": {"brace": "both", "b01": "end", "b12": "start"},
    }
    given = {
        "E": 2e8,
        "A": {name: rng.uniform(0.5e-2, 2e-2) for name in members},
        "I": {name: rng.uniform(0.5e-4, 2e-4) for name in members},
        "offsets": {node: tuple(rng.normal(0, 0.05, 2)) for node in list(nodes)[2:]},
        "springs": {(1, 0): {"rz": 4e3}, (2, 0): {"y": 1e5, "rz": 2e4}, (2, 2): {"x": 100.0}},
    }
    return built, given


def run_opensees(built, given, factor, pieces=80):
    """Displacements by node, and moments at the pieces' starts by member."""
    ops = pytest.importorskip("openseespy.opensees")
    ops.wipe()
    ops.model("basic", "-ndm", 2, "-ndf", 3)
    ops.geomTransf("PDelta", 1)
    ops.timeSeries("Linear", 1)
    ops.pattern("Plain", 1, 1)
    tags, loads = iter(range(1, 10**6)), built["loads"]["all"]

    def add_node(point):
        ops.node(tag := next(tags), *map(float, point))
        return tag

    points = {node: np.add(point, given["offsets"].get(node, 0)) for node, point in built["nodes"].items()}
    node_tag, element_tags = {node: add_node(point) for node, point in points.items()}, {}
    for node, tag in node_tag.items():
        held, springs = {"fixed": "x y rz", "pinned": "x y"}.get(built["supports"].get(node), ""), given["springs"]
        ops.fix(tag, *(int(each in held.split() and each not in springs.get(node, {})) for each in ("x", "y", "rz")))
        ops.load(tag, *(factor * loads.get(node, {}).get(each, 0.0) for each in ("fx", "fy", "mz")))
        for direction, k in springs.get(node, {}).items():
            ops.fix(ground := add_node(points[node]), 1, 1, 1)
            ops.uniaxialMaterial("Elastic", ground, k)
            ops.element(
                "zeroLength", ground, ground, tag, "-mat", ground, "-dir", ["x", "y", "rz"].index(direction) + 1
            )
    for name, ends in built["members"].items():
        line = np.linspace(points[ends[0]], points[ends[1]], pieces + 1)
        chain = [node_tag[ends[0]], *map(add_node, line[1:-1]), node_tag[ends[1]]]
        for end, word in ((0, "start"), (-1, "end")):
            if built["releases"].get(name) in (word, "both"):
                chain[end] = add_node(line[end])
                ops.equalDOF(node_tag[ends[end]], chain[end], 1, 2)
        cos, sin = (line[-1] - line[0]) / np.linalg.norm(line[-1] - line[0])
        wx, wy, wn = (factor * loads.get(name, {}).get(each, 0) for each in ("wx", "wy", "wn"))
        element_tags[name] = [next(tags) for _ in range(pieces)]
        for tag, start, end in zip(element_tags[name], chain, chain[1:], strict=False):
            ops.element("elasticBeamColumn", tag, start, end, given["A"][name], given["E"], given["I"][name], 1)
            ops.eleLoad("-ele", tag, "-type", "-beamUniform", wy * cos - wx * sin + wn, wx * cos + wy * sin)
    ops.system("UmfPack")
    ops.numberer("RCM")
    ops.constraints("Transformation")
    ops.test("NormDispIncr", 1e-9, 200)
    ops.integrator("LoadControl", 1.0)
    ops.algorithm("Newton")
    ops.analysis("Static")
    assert ops.analyze(1) == 0
    moments = {name: [-ops.eleResponse(tag, "localForce")[2] for tag in each] for name, each in element_tags.items()}
    return np.array([ops.nodeDisp(tag) for tag in node_tag.values()]), moments


@pytest.mark.parametrize("seed", range(2))
def test_random_frames_agree_with_opensees(seed):
    built, given = draw_frame(seed)
    frame = Frame(**built)
    factor = 0.6 * frame.buckling_load(**given)
    response = frame.solve(**given, loads={"all": factor}, second_order=True)
    displacements, moments = run_opensees(built, given, factor)
    ours = np.array([[response.displacement(node, each) for each in ("x", "y", "rz")] for node in built["nodes"]])
    assert (abs(ours - displacements).max(axis=0) < 1e-3 * abs(displacements).max(axis=0)).all()
    for name, theirs in moments.items():
        np.testing.assert_allclose(response.moment(name, np.arange(80) / 80), theirs, atol=3e-3 * np.abs(theirs).max())
        dense = abs(response.moment(name, np.linspace(0, 1, 2001))).max()
        assert response.max_moment(name) == pytest.approx(dense, rel=1e-6)


def _compute_portal_quantities(x):
    given = {
        "E": 2e8 * x[0],
        "A": 2e-3 * x[1],
        "I": {"columns": 1e-4 * x[2], "beams": 2e-4},
        "loads": {"wind": 60 * x[3], "gravity": 400 * x[4]},
        "offsets": {(0, 1): (0.1 * x[5], 0), (1, 1): (0.05, 0.2 * x[6])},
        "springs": {(0, 0): {"rz": 1e4 * x[7]}},
    }
    response = PORTAL.solve(**given, second_order=True)
    return jnp.stack(
        [response.displacement((0, 1), "x"), response.max_moment("beams")[0], PORTAL.buckling_load(**given)]
    )


PORTAL = Frame.regular([6], [4], loads={"wind": {(0, 1): {"fx": 1}}, "gravity": {"beams": {"wy": -1}}})


@pytest.mark.slow
def test_gradients_agree_with_finite_differences():
    steps = 1e-4 * np.eye(8)
    ahead, behind = routes.evaluate(jax.vmap(_compute_portal_quantities), 1 + np.concatenate([steps, -steps])).reshape(
        2, 8, 3
    )
    jacobian = routes.evaluate(jax.jacrev(_compute_portal_quantities), np.ones(8))
    np.testing.assert_allclose(jacobian / ahead[0, :, None], ((ahead - behind) / 2e-4 / ahead[0]).T, atol=1e-5)


@pytest.mark.slow
def test_a_limit_state_fails_wherever_it_uses_an_unstable_frame():
    def compute_sway(P):
        return solve_loaded(CANTILEVER, P, H=1).displacement("B", "x")

    def branching_g(P):
        return 1 - max(0, compute_sway(P)) if P < EULER else 7.0

    def compute_margins(g):
        return rel.Problem(g, {"P": rel.Normal(mean=0, std=EULER)}).g(np.array([[0.1], [0.3], [2.0]]))

    beyond = -np.inf
    np.testing.assert_allclose(compute_margins(lambda P: 1 + compute_sway(P)), [1, beyond, beyond], atol=0.01)
    np.testing.assert_allclose(compute_margins(branching_g), [1, beyond, 7], atol=0.01)
    halves = rel.parallel(lambda P: 1 - jax.vmap(compute_sway)(jnp.array([P, P / 2])))
    np.testing.assert_allclose(compute_margins(halves), [1, 1, beyond], atol=0.01)
    assert np.isnan(
        compute_margins(lambda P: solve_loaded(CANTILEVER, P, springs={"A": {"rz": -(P**2)}}).reaction("A", "x"))
    ).all()


def test_form_finds_the_edge_of_a_region_of_outright_failure():
    variables = {
        "R": rel.LogNormal(mean=10, cov=0.1),
        "S": rel.Gumbel(mean=5, cov=0.2),
        "T": rel.Normal(mean=0, std=0.5),
    }
    smooth = rel.form(rel.Problem(lambda R, S, T: R - S - T, variables))
    box = rel.BlackBox(lambda R, S, T: np.where(R > S + T, 1.0, -np.inf), vectorized=True)
    assert rel.form(rel.Problem(box, variables)).beta == pytest.approx(smooth.beta, abs=1e-4)


@pytest.mark.slow
def test_form_and_analyze_on_a_straight_column_that_sometimes_buckles(monkeypatch):
    monkeypatch.setattr(routes, "SETTINGS", routes.Settings())  # compiled, as a user has it
    load = rel.LogNormal(mean=0.15 * EULER, cov=0.2)
    problem = rel.Problem(lambda P: 0.1 - abs(solve_loaded(CANTILEVER, P).displacement("B", "x")), {"P": load})
    estimate, exact = rel.analyze(problem), load.sf(EULER / 4)
    assert rel.form(problem).pf == pytest.approx(exact, rel=1e-5)
    assert estimate.undefined == 0
    assert estimate.pf == pytest.approx(exact, abs=estimate.ci[1] - estimate.ci[0])


def test_a_shallow_frame_snaps_through_at_the_limit_point_of_its_theory():
    rise, EA = 0.2, 2e6
    frame = Frame(
        {"A": (-L, 0), "B": (0, rise), "C": (L, 0)},
        {"a": ("A", "B"), "b": ("B", "C")},
        {"A": "pinned", "C": "pinned"},
        loads={"P": {"B": {"fy": -1}}},
        releases={"a": "both", "b": "both"},
    )
    length = np.hypot(L, rise)
    sin, cos = rise / length, L / length
    limit = EA * sin**3 / (2 * cos**2)  # of P = 2 EA / length (sin^2 d - sin cos^2 d^2 / length)
    for share in (0.5, 0.99, 0.9999):
        drop = -frame.solve(**SECTION, loads={"P": share * limit}, second_order=True).displacement("B", "y")
        assert drop == pytest.approx(rise / (2 * cos**2) * (1 - np.sqrt(1 - share)), rel=1e-4)
    for share in (1.0001, 1.01, 1.5, 10):
        assert frame.solve(**SECTION, loads={"P": share * limit}, second_order=True).is_unstable


def test_offsets_are_a_frame_built_elsewhere():
    built, given = draw_frame(2)
    offsets, _ = given.pop("offsets"), given.pop("springs")
    moved = {node: np.add(point, offsets.get(node, 0)) for node, point in built["nodes"].items()}
    ours, theirs = Frame(**built).solve(**given, offsets=offsets), Frame(**built | {"nodes": moved}).solve(**given)
    for name in built["members"]:
        for quantity in ("moment", "shear_force", "axial_force"):
            assert getattr(ours, quantity)(name, 0.3) == pytest.approx(getattr(theirs, quantity)(name, 0.3), abs=1e-9)
        assert ours.max_moment(name) == pytest.approx(theirs.max_moment(name), abs=1e-9)
    assert ours.reaction((2, 0), "x") == pytest.approx(theirs.reaction((2, 0), "x"))


def test_a_spring_lengthens_the_period():
    modes = CANTILEVER.modes(**SECTION, masses={"B": 2.0}, springs={"A": {"rz": 1e4}})
    assert modes.periods[0] == pytest.approx(2 * np.pi * np.sqrt(2 * (L**3 / (3 * EI) + L**2 / 1e4)))
    shaken = modes.shake(rel.structures.GroundMotion([0, 1, 1, 1], dt=0.1), scale=1, damping=0.0)
    assert shaken.peak_moment("AB") == pytest.approx(shaken.peak_displacement("B") * L / (L**3 / (3 * EI) + L**2 / 1e4))


def build_arch(rise):
    nodes, bars = {"A": (-1, 0), "B": (0, rise), "C": (1, 0)}, {"a": ("A", "B", "bars"), "b": ("C", "B", "bars")}
    return Truss(nodes, bars, {"A": "pinned", "C": "pinned"}, loads={"P": {"B": {"fy": -1}}})


def test_a_truss_with_offsets_and_springs():
    response = build_arch(0.5).solve(E=1e3, A=1, offsets={"B": (0, 0.25)}, springs={"C": {"x": 100.0}})
    assert response.axial_force("bars") == pytest.approx([-5 / 6] * 2)
    assert response.reaction("C", "x") == pytest.approx(-2 / 3) == -100 * response.displacement("C", "x")


@pytest.mark.slow
def test_a_nonlinear_truss_with_offsets_and_springs():
    def compute_ultimate_load(x):
        return truss.ultimate_load(E=1e3, A=1, max_displacement=1, offsets={"B": (0, x[0])}, springs={"B": {"y": x[1]}})

    def compute_exact(x):  # the largest of EA y (h^2 - y^2) / L^3 + k (h - y)
        h, c = 0.1 + x[0], 1e3 / (1 + (0.1 + x[0]) ** 2) ** 1.5
        y = jnp.sqrt((h**2 - x[1] / c) / 3)
        return c * y * (h**2 - y**2) + x[1] * (h - y)

    truss, x = build_arch(0.1), np.array([0.02, 3.0])
    for ours, theirs in zip(
        *(routes.evaluate(jax.value_and_grad(f), x) for f in (compute_ultimate_load, compute_exact)), strict=True
    ):
        np.testing.assert_allclose(ours, theirs, rtol=1e-4)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"offsets": {"C": (0, 0)}}, "unknown node"),
        ({"offsets": {"B": 0.1}}, r"must be \(dx, dy\)"),
        ({"offsets": {"B": (0, 0, 1)}}, r"must be \(dx, dy\)"),
        ({"springs": {"A": 1e3}}, "a stiffness for each direction"),
        ({"springs": {"A": {"z": 1e3}}}, "unknown direction"),
        ({"second_order": "yes"}, "True or False"),
    ],
)
def test_bad_input_is_named(given, message):
    with pytest.raises((ValueError, TypeError), match=message):
        CANTILEVER.solve(**SECTION, **given)


def test_buckled_shapes_are_drawn():
    for frame, shape in (
        (CANTILEVER, lambda s: 1 - np.cos(np.pi * s / 2)),
        (CLAMPED, lambda s: np.sin(np.pi * s) ** 2),
    ):
        ax = rel.plot.structure(frame.buckling_mode(**SECTION, loads={"P": 1, "H": 0, "w": 0}))
        drawn = ax.lines[1].get_xdata()[:-1]
        np.testing.assert_allclose(abs(drawn) / abs(drawn).max(), shape(np.linspace(0, 1, len(drawn))), atol=1e-4)
        assert "buckles at" in ax.get_title(loc="left") + ax.get_title()


@pytest.mark.slow
def test_the_analyses_lower_for_a_gpu():
    traced = jax.jit(jax.vmap(_compute_portal_quantities)).trace(np.ones((4, 8), "float32"))
    assert "stablehlo.while" in traced.lower(lowering_platforms=("cuda",)).as_text()


def test_a_load_that_goes_straight_into_a_support_is_warned_of():
    column = Frame({0: (0, 0), 1: (0, 4)}, {"m": (0, 1)}, {0: "pinned", 1: "pinned"}, loads={"P": {1: {"fy": -1}}})
    with pytest.warns(UserWarning, match="'P' goes straight into the supports"):
        assert column.buckling_load(E=1, A=1, I=1) == np.inf
