import jax
import jax.numpy as jnp
import numpy as np
import pytest
from Pynite import FEModel3D
from scipy.spatial import Delaunay

import jaxrel as rel
from jaxrel.structures import Frame, Truss


def assert_close(ours, theirs):
    np.testing.assert_allclose(ours, theirs, rtol=0, atol=1e-9 * np.abs(theirs).max())


def draw_mesh(rng, dimension):
    points = rng.uniform(0, 10, (12, dimension))
    pairs = {(min(a, b), max(a, b)) for cell in Delaunay(points).simplices for a in cell for b in cell if a != b}
    nodes = {f"n{i}": tuple(point) for i, point in enumerate(points)}
    ends = [rng.permutation(pair) for pair in sorted(pairs)]
    return nodes, {f"m{i}": (f"n{a}", f"n{b}", f"g{i % 4}") for i, (a, b) in enumerate(ends)}


def build_pynite_model(nodes, members, E, A, I):
    model = FEModel3D()
    for name, point in nodes.items():
        model.add_node(name, *[*point, 0][:3])
    for group in E:
        model.add_material(group, E[group], E[group] / 2.6, 0.3, 0)
        model.add_section(group, A[group], I[group], I[group], I[group])
    for name, (start, end, group) in members.items():
        model.add_member(name, start, end, group, group)
    return model


def draw_properties(rng):
    return [{f"g{i}": size * rng.uniform(0.5, 2) for i in range(4)} for size in (2e8, 1e-2, 1e-4)]


@pytest.mark.parametrize("seed", range(5))
def test_random_frames_agree_with_pynite(seed):
    rng = np.random.default_rng(seed)
    (nodes, members), (E, A, I) = draw_mesh(rng, 2), draw_properties(rng)
    supports = {"n0": "fixed", "n1": "pinned", "n2": "y", "n3": "x rz"}
    releases = {"m1": "start", "m9": "end", "m14": "both", "m20": "end"}
    nodal = {node: dict(zip(("fx", "fy", "mz"), rng.normal(size=3), strict=True)) for node in nodes}
    spread = {member: dict(zip(("wx", "wy"), rng.normal(size=2), strict=True)) for member in members}
    frame = Frame(nodes, members, supports, loads={"nodal": nodal, "spread": spread}, releases=releases)
    ours = frame.solve(E=E, A=A, I=I, loads={"spread": 3, "nodal": 20})

    model = build_pynite_model(nodes, members, E, A, I)
    held = {"n0": "x y rz", "n1": "x y", "n2": "y", "n3": "x rz"}
    for node in nodes:
        x, y, rz = (direction in held.get(node, "").split() for direction in ("x", "y", "rz"))
        model.def_support(node, x, y, True, True, True, rz)
        for component, size in nodal[node].items():
            model.add_node_load(node, component.upper(), 20 * size)
    for member in members:
        model.def_releases(
            member, Rzi=releases.get(member) in ("start", "both"), Rzj=releases.get(member) in ("end", "both")
        )
        for component, size in spread[member].items():
            model.add_member_dist_load(member, f"F{component[1].upper()}", 3 * size, 3 * size)
    model.analyze_linear()

    for direction, moved, reaction in [("x", "DX", "RxnFX"), ("y", "DY", "RxnFY"), ("rz", "RZ", "RxnMZ")]:
        theirs = [getattr(model.nodes[node], moved)["Combo 1"] for node in nodes]
        assert_close([ours.displacement(node, direction) for node in nodes], theirs)
        supported = [node for node in held if direction in held[node].split()]
        theirs = [getattr(model.nodes[node], reaction)["Combo 1"] for node in supported]
        assert_close([ours.reaction(node, direction) for node in supported], theirs)
    bars = [model.members[name] for name in members]
    # PyNite's local z axis points out of the plane or into it, depending on the member.
    sides = [bar.T()[2, 2] for bar in bars]
    for at in (0, 0.3, 1):
        assert_close([ours.axial_force(name, at) for name in members], [-bar.axial(at * bar.L()) for bar in bars])
        theirs = np.multiply(sides, [-bar.moment("Mz", at * bar.L()) for bar in bars])
        assert_close([ours.moment(name, at) for name in members], theirs)
        theirs = np.multiply(sides, [bar.shear("Fy", at * bar.L()) for bar in bars])
        assert_close([ours.shear_force(name, at) for name in members], theirs)
    theirs = [max(bar.max_moment("Mz"), -bar.min_moment("Mz")) for bar in bars]
    assert_close([ours.max_moment(name) for name in members], theirs)
    assert_close(ours.max_moment("g1"), theirs[1::4])
    assert_close(ours.moment("g1", [0, 0.3])[1], ours.moment("g1", 0.3))


@pytest.mark.parametrize("dimension", [2, 3])
@pytest.mark.parametrize("seed", range(2))
def test_random_trusses_agree_with_pynite(dimension, seed):
    rng = np.random.default_rng(seed)
    (nodes, members), (E, A, I) = draw_mesh(rng, dimension), draw_properties(rng)
    axes, supports = "xyz"[:dimension], dict.fromkeys(["n0", "n1", "n2"], "pinned")
    forces = {node: {f"f{axis}": rng.normal() for axis in axes} for node in nodes}
    ours = Truss(nodes, members, supports, loads={"all": forces}).solve(E=E, A=A)

    model = build_pynite_model(nodes, members, E, A, I)
    for node in nodes:
        model.def_support(node, *[node in supports] * 2, node in supports or dimension == 2, True, True, True)
        for component, size in forces[node].items():
            model.add_node_load(node, component.upper(), size)
    for member in members:
        model.def_releases(member, Ryi=True, Rzi=True, Ryj=True, Rzj=True)
    model.analyze_linear()

    for axis in axes:
        theirs = [getattr(model.nodes[node], f"D{axis.upper()}")["Combo 1"] for node in nodes]
        assert_close([ours.displacement(node, axis) for node in nodes], theirs)
        theirs = [getattr(model.nodes[node], f"RxnF{axis.upper()}")["Combo 1"] for node in supports]
        assert_close([ours.reaction(node, axis) for node in supports], theirs)
    assert_close([ours.axial_force(name) for name in members], [-model.members[name].axial(0) for name in members])


def test_an_inclined_beam_with_pinned_ends_against_the_textbook():
    frame = Frame(
        {"a": (0, 0), "b": (3, 4)},
        {"ab": ("a", "b")},
        {"a": "pinned", "b": "pinned"},
        loads={"pressure": {"ab": {"wn": -2}}},
    )
    response = frame.solve(E=7, A=1, I=3)
    assert response.moment("ab", 0.5) == response.max_moment("ab") == pytest.approx(2 * 5**2 / 8)
    assert response.displacement("a", "rz") == pytest.approx(-2 * 5**3 / (24 * 21))
    assert (response.reaction("a", "x"), response.reaction("a", "y")) == pytest.approx((-4, 3))


PORTAL = {
    "nodes": {"A": (0, 0), "B": (0, 4), "C": (6, 4), "D": (6, 0)},
    "members": {"AB": ("A", "B", "columns"), "BC": ("B", "C", "beam"), "DC": ("D", "C", "columns")},
    "supports": {"A": "pinned", "D": "pinned"},
    "loads": {"wind": {"B": {"fx": 1}}, "snow": {"beam": {"wy": -1}}},
}


def test_a_three_hinged_frame_needs_no_member_left_unreleased_at_the_hinge():
    response = Frame(**PORTAL, releases={"AB": "end", "BC": "start"}).solve(E=1, A=1, I=1, loads={"wind": 5, "snow": 0})
    assert (response.reaction("D", "x"), response.moment("DC", 1)) == pytest.approx((-5, 20))
    with pytest.raises(ValueError, match="'B' has no one rotation"):
        response.displacement("B", "rz")


def test_shuffled_nodes_get_a_narrow_band():
    rng = np.random.default_rng(0)
    angles = np.linspace(0, 5 * np.pi, 200)
    nodes = {int(i): (angles[i] * np.cos(angles[i]), angles[i] * np.sin(angles[i])) for i in rng.permutation(200)}
    assert Frame(nodes, {i: (i, i + 1, "arc") for i in range(199)}, {0: "fixed"})._model.band.reach == 5
    assert Frame.regular([5] * 20, [3] * 2)._model.band.reach <= 8


def compute_portal_outputs(x):
    response = Frame(**PORTAL).solve(
        E=x[0], A=x[1:3], I={"beam": x[3], "columns": 2}, loads={"wind": x[4], "snow": x[5]}
    )
    return jnp.stack([response.displacement("B", "x"), response.max_moment("BC"), response.reaction("A", "x")])


@pytest.mark.slow
def test_first_and_second_derivatives_in_every_mode_and_under_nested_vmap(x64):
    x, steps = np.array([9, 5, 4, 3, 1, 6.0]), 1e-5 * np.eye(6)
    values = jax.jit(jax.vmap(jax.vmap(compute_portal_outputs)))(np.stack([x + steps, x - steps]))
    assert_close(values[0, 2], compute_portal_outputs(x + steps[2]))
    for mode in (jax.jacrev, jax.jacfwd):
        np.testing.assert_allclose(
            jax.jit(mode(compute_portal_outputs))(x), (values[0] - values[1]).T / 2e-5, atol=1e-8
        )
    slopes = jax.jit(jax.vmap(jax.jacrev(compute_portal_outputs)))
    differences = np.moveaxis(slopes(x + steps) - slopes(x - steps), 0, -1) / 2e-5
    for second in (jax.hessian(compute_portal_outputs), jax.jacrev(jax.jacrev(compute_portal_outputs))):
        np.testing.assert_allclose(jax.jit(second)(x), differences, atol=1e-8)


@pytest.mark.parametrize("bad", [{"E": 0}, {"A": [1, -1e-9]}, {"E": -1, "A": -1, "I": -1}, {"I": np.inf}, {"A": 1e15}])
def test_a_stiffness_that_is_not_positive_or_swamps_the_digits_gives_no_number(bad):
    response = Frame(**PORTAL).solve(**{"E": 1, "A": 1, "I": 1} | bad)
    assert np.isnan([response.displacement("B", "x"), response.displacement("A", "x"), response.max_moment("AB")]).all()


def test_sampling_counts_such_samples_as_undefined():
    frame = Frame(**PORTAL)
    problem = rel.Problem(
        lambda I: 1e30 - frame.solve(E=1, A=1, I=[1, I]).displacement("B", "x"), {"I": rel.Normal(mean=1, std=1)}
    )
    result = rel.monte_carlo(problem, 2e4)
    assert result.undefined == round(result.pf * 2e4) == pytest.approx(0.15866 * 2e4, rel=0.06)


@pytest.mark.slow
def test_float32_is_refined_to_its_own_precision():
    problem = rel.examples.load("frame-24-storey")
    u = np.random.default_rng(0).standard_normal((8, 46))
    np.testing.assert_allclose(jax.jit(problem.g)(u), problem.g(u), atol=3e-6)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"releases": {"beam": "both"}}, "mechanism: node '[BC]' can move in x"),
        ({"supports": {"A": "y", "D": "y"}}, "mechanism.*in x"),
        ({"supports": {}}, "mechanism"),
        ({"nodes": PORTAL["nodes"] | {"E": (9, 9)}}, "Node 'E' is loose"),
        ({"nodes": PORTAL["nodes"] | {"C": (0, 4)}}, "Member 'BC' has no length"),
        ({"nodes": PORTAL["nodes"] | {"C": (0, 4, 1)}}, "Node 'C' must have 2 coordinates"),
        ({"nodes": PORTAL["nodes"] | {"C": (0, np.nan)}}, "node 'C' must be a finite number"),
        ({"members": PORTAL["members"] | {"x": ("A", "c")}}, "Member 'x' names the unknown node 'c'. Did you mean 'C'"),
        ({"members": PORTAL["members"] | {"x": "AC"}}, "Member 'x' must be"),
        ({"members": PORTAL["members"] | {"columns": ("A", "C", "beam")}}, "both a member and a group"),
        ({"supports": {"A": "roller"}}, "support at 'A'.*roller on level ground is 'y'"),
        ({"supports": dict.fromkeys("ABCD", "fixed")}, "nothing to solve"),
        ({"releases": {"beams": "both"}}, "unknown member or group 'beams'. Did you mean 'beam'"),
        ({"releases": {"beam": "left"}}, "release of 'beam'"),
        ({"loads": {"snow": {"roof": {"wy": 1}}}}, "'snow' names the unknown member or group 'roof'"),
        ({"loads": {"snow": {"B": {"Fx": 1}}}}, "'Fx' at 'B'.*'fx'"),
        ({"loads": {"B": {"fx": 1}}}, "must be a dictionary"),
        ({"loads": {"m": {"B": {"mz": 1}}}, "releases": {"AB": "end", "BC": "start"}}, "'B' has a moment on it"),
    ],
)
def test_bad_structures(change, message):
    with pytest.raises((ValueError, TypeError), match=message):
        Frame(**PORTAL | change)


def test_bars_in_a_line_are_a_mechanism_but_a_slender_mast_is_not():
    with pytest.raises(ValueError, match="mechanism: node 1"):
        Truss({0: (0, 0), 1: (1, 2), 2: (2, 4)}, {"a": (0, 1), "b": (1, 2)}, {0: "pinned", 2: "pinned"})
    mast = Frame.regular([], [0.01] * 300, loads={"tip": {(0, 300): {"fx": 1}}})
    assert mast.solve(E=1, A=1, I=1).displacement((0, 300), "x") == pytest.approx(9, rel=1e-5)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"A": {"beam": 1}}, "no value for the group 'columns', to which member 'AB' belongs"),
        ({"A": {"beam": 1, "column": 1}}, "unknown group 'column'"),
        ({"A": [1, 2, 3]}, "one value for each of the groups"),
        ({"loads": {"wind": 1}}, "no factor for the load case 'snow'"),
        ({"loads": {"wind": 1, "snow": 1, "ice": 1}}, "unknown load case 'ice'"),
        ({"loads": {"wind": [1, 2], "snow": 1}}, "one sample"),
    ],
)
def test_bad_analyses_fail_when_the_problem_is_built(change, message):
    frame = Frame(**PORTAL)
    with pytest.raises(ValueError, match=message):
        rel.Problem(
            lambda E: frame.solve(**{"E": E, "A": 1, "I": 1} | change).displacement("B", "x"),
            {"E": rel.Normal(mean=9, std=1)},
        )
