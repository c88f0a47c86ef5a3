"""The documented interface and the seeded Monte Carlo counts of each release, which later releases must keep.

A JSON file beside this one holds `describe_interface` of the commit in its name. None is regenerated: a release adds
its own.
"""

import contextlib
import dataclasses
import functools
import inspect
import io
import json
import re
import warnings
from pathlib import Path

import numpy as np
import pytest

import jaxrel as rel
from jaxrel.cli import main

MODULES = {"": rel, "examples.": rel.examples, "plot.": rel.plot, "structures.": rel.structures}
COMMANDS = ["", "run", "sweep", "solve", "examples", "compare", "reproduce"]
METHODS = ["analyze", "form", "sorm", "cornell", "sensitivity", "active_learning"]
# The defaults that an upgrade step in CHANGELOG.md changes.
CHANGED_DEFAULTS = {(name, "method"): "'auto'" for name in ("calibrate", "optimize", "solve_for", "sweep")}
SEEDED_RUNS = [("r-s", 10**5, 0, "float64"), ("r-s", 10**5, 0, "float32"), ("r-s", 123_457, 2**40 + 1, "float64"),
               ("cantilever", 10**6, 1, "float64"), ("rp8", 10**6, 2, "float64"), ("rp54", 10**5, 3, "float64"),
               ("axial-bar", 10**5, 4, "float64"), ("frame-3-member", 10**5, 5, "float64")]  # fmt: skip


def describe_parameters(function):
    try:
        signature = inspect.signature(function)
    except (TypeError, ValueError):
        return None
    plain = (type(None), bool, int, float, str, tuple)
    return [
        [name, each.kind.name, "required" if each.default is each.empty else repr(each.default)
         if isinstance(each.default, plain) else "optional"]
        for name, each in signature.parameters.items() if not name.startswith("_")
    ]  # fmt: skip


def describe_members(value):
    """Each public attribute, with its parameters if it is a method."""
    cls = value if isinstance(value, type) else type(value)
    fields = [field.name for field in dataclasses.fields(cls)] if dataclasses.is_dataclass(cls) else []
    names = sorted(name for name in {*dir(value), *fields} if not name.startswith("_"))
    return {name: describe_parameters(getattr(cls, name)) if inspect.isroutine(getattr(cls, name, None)) else None
            for name in names}  # fmt: skip


def build_results():
    """An instance of each type that a public call returns."""
    variables = {"R": rel.LogNormal(mean=4, cov=0.1), "S": rel.Normal(mean=2, std=0.6)}
    problem = rel.Problem(lambda R, S, z: z * R - S, variables, parameters={"z": 1.0})
    nodes, bars = {"A": (0, 0), "B": (4, 0), "C": (2, 2)}, {"a": ("A", "C"), "b": ("B", "C")}
    loads, structures = {"wind": {"C": {"fx": 1}}}, rel.structures
    frame = structures.Frame(nodes, bars, supports={"A": "fixed"}, loads=loads)
    truss = structures.Truss(nodes, bars, supports={"A": "pinned", "B": "pinned"}, loads=loads)
    field = rel.Field(variables["S"], [0, 1, 2], length=1)
    builders = {
        "problem": lambda: problem,
        "distribution": lambda: variables["R"],
        "field": lambda: field,
        "black box": lambda: rel.BlackBox(lambda R: R),
        "fit": lambda: rel.fit_distribution([41.2, 38.5, 44.1, 36.9, 40.3], rel.Normal).fit,
        "example": lambda: rel.examples.info("cantilever"),
        **{each: functools.partial(getattr(rel, each), problem) for each in METHODS},
        "design point": lambda: rel.form(problem).design_points[0],
        "field at point": lambda: rel.form(rel.Problem(lambda a: 4 - a[1], {"a": field})).design_points[0].fields["a"],
        "system form": lambda: rel.form(rel.Problem(rel.series(a=lambda R, S: R - S, b=lambda R: R - 2.9), variables)),
        "monte_carlo": lambda: rel.monte_carlo(problem, 1e5),
        "search": lambda: rel.search(problem, rel.PSO()),
        "sampled sensitivity": lambda: rel.sensitivity(problem, method="analyze"),
        "sobol": lambda: rel.sobol(problem, samples=1000),
        "sweep": lambda: rel.sweep(problem, "z", [1.0, 1.1]),
        "sampled sweep": lambda: rel.sweep(problem, "z", [1.0, 1.1], method="analyze"),
        "solve_for": lambda: rel.solve_for(problem, "z", beta=3.5),
        "sampled solve_for": lambda: rel.solve_for(problem, "z", beta=3.5, method="analyze"),
        "optimize": lambda: rel.optimize(lambda z: z, problem, {"z": (0.5, 2)}, beta=3),
        "calibrate": lambda: rel.calibrate(problem, "z", beta=3, characteristic={"R": 3.3}),
        "surrogate": lambda: rel.load_surrogate(Path(__file__).parents[1] / "surrogates/fixtures/version-1.npz"),
        "frame response": lambda: frame.solve(E=1.0, A=1.0, I=1.0, loads={"wind": 1.0}),
        "truss response": lambda: truss.solve(E=1.0, A=1.0, loads={"wind": 1.0}),
        "ground motion": lambda: structures.GroundMotion(np.zeros(4), dt=0.01),
    }
    with warnings.catch_warnings(action="ignore"):
        return {key: build() for key, build in builders.items()}


def list_flags(command):
    with contextlib.redirect_stdout(io.StringIO()) as text, pytest.raises(SystemExit):
        main([*command.split(), "--help"])
    return sorted(set(re.findall(r"(?<![\w-])--[a-z][a-z-]*[a-z]", text.getvalue())))


def list_public_objects():
    return {prefix + name: getattr(module, name) for prefix, module in MODULES.items() for name in module.__all__}


def list_keys(result):
    return sorted(result.to_dict()) if hasattr(result, "to_dict") else []


def count_failures(name, samples, seed, dtype):
    return round(rel.monte_carlo(rel.examples.load(name), samples, seed=seed, dtype=dtype).pf * samples)


def describe_interface(documented):
    """`documented(cls)` gives the names of the members of a class that the API reference lists."""

    def describe(value):
        cls = value if isinstance(value, type) else type(value)
        return {name: each for name, each in describe_members(value).items() if name in documented(cls)}

    return {
        "names": {
            name: {"call": describe_parameters(each), "members": describe(each) if isinstance(each, type) else {}}
            for name, each in list_public_objects().items()
        },
        "results": {
            name: {"members": describe(each), "keys": list_keys(each)} for name, each in build_results().items()
        },
        "flags": {command: list_flags(command) for command in COMMANDS},
        "examples": rel.examples.names(),
        "failures": [[*run, count_failures(*run)] for run in SEEDED_RUNS],
    }


@pytest.fixture(scope="module", params=sorted(Path(__file__).parent.glob("*.json")), ids=lambda path: path.stem)
def released(request):
    return json.loads(request.param.read_text(encoding="utf-8"))


def assert_compatible_signature(old, new, label):
    if old is None:
        return
    current = {name: (position, kind, default) for position, (name, kind, default) in enumerate(new)}
    for position, (name, kind, default) in enumerate(old):
        if kind.startswith("VAR_"):
            assert kind in [each[1] for each in new], f"{label} lost *{name}"
            continue
        assert name in current, f"{label} lost {name}"
        assert kind == "KEYWORD_ONLY" or current[name][:2] == (position, kind), f"{label} moved {name}"
        default = CHANGED_DEFAULTS.get((label, name), default)
        assert default in ("required", current[name][2]), f"{label} changed the default of {name}"
    for name, kind, default in new:
        is_new = name not in [each[0] for each in old] and not kind.startswith("VAR_")
        assert not (is_new and default == "required"), f"{label} requires {name}"


def assert_compatible_members(old, new, label):
    assert old.keys() <= new.keys(), f"{label} lost {old.keys() - new.keys()}"
    for name in old:
        assert_compatible_signature(old[name], new[name], f"{label}.{name}")


def test_every_name_takes_its_old_arguments(released):
    public = list_public_objects()
    assert released["names"].keys() <= public.keys()
    for name, old in released["names"].items():
        assert_compatible_signature(old["call"], describe_parameters(public[name]), name)
        assert_compatible_members(old["members"], describe_members(public[name]), name)
    assert set(released["examples"]) <= set(rel.examples.names())


@pytest.mark.slow
def test_every_result_has_its_old_fields(released):
    results = build_results()
    for name, old in released["results"].items():
        assert_compatible_members(old["members"], describe_members(results[name]), name)
        assert set(old["keys"]) <= set(list_keys(results[name])), name


@pytest.mark.parametrize("command", COMMANDS)
def test_every_command_has_its_old_flags(released, command):
    assert set(released["flags"][command]) <= set(list_flags(command))


@pytest.mark.filterwarnings("ignore")
def test_seeds_count_the_same_failures(released):
    assert [[*run[:-1], count_failures(*run[:-1])] for run in released["failures"]] == released["failures"]


@pytest.mark.parametrize(
    "new",
    [lambda a: 0, lambda b, a=1: 0, lambda a, b=2: 0, lambda a, *, b=1: 0, lambda a, b=1, *, c: 0],
    ids=["lost", "moved", "default", "keyword only", "required"],
)
def test_a_broken_signature_is_noticed(new):
    with pytest.raises(AssertionError):
        assert_compatible_signature(describe_parameters(lambda a, b=1: 0), describe_parameters(new), "f")
