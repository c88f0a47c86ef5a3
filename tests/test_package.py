import ast
import graphlib
import re
from pathlib import Path

ROOT = Path(__file__).parent.parent
LAYERS = [{"translation", "results"}, {"engine"},
          {"inputs", "io", "optimizers"}, {"external", "structures"}, {"model"},
          {"design_point", "examples"}, {"sampling"}, {"surrogates", "learning"}, {"analysis"},
          {"design", "benchmarking"}, {"plot", "cli"}]  # fmt: skip
LAYER_BY_PACKAGE = {package: index for index, packages in enumerate(LAYERS) for package in packages}


def find_imported_names(tree):
    """Yield each dotted name that is imported anywhere in `tree`, by a statement or through a string."""
    for node in ast.walk(tree):
        if isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{each.name}" for each in node.names)
        elif isinstance(node, ast.Import):
            yield from (each.name for each in node.names)
        elif isinstance(node, ast.Call) and re.search("import_module|__import__|resolve_name", ast.unparse(node.func)):
            yield from (each.value for each in node.args[:1] if isinstance(each, ast.Constant))


def build_import_graph():
    """Return the modules of jaxrel that each module imports, inside functions too, except for annotations."""
    files = {".".join(file.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): file
             for file in ROOT.glob("jaxrel/*/**/*.py")}  # fmt: skip
    graph = {}
    for module, file in files.items():
        tree = ast.parse(file.read_text(encoding="utf-8"))
        tree.body = [node for node in tree.body if getattr(getattr(node, "test", None), "id", "") != "TYPE_CHECKING"]
        names = [name.replace(":", ".") for name in find_imported_names(tree)]
        assert module.startswith("jaxrel.cli") or "jaxrel" not in names, f"{module} imports every layer"
        graph[module] = {name if name in files else name.rpartition(".")[0] for name in names} & files.keys()
    return graph


def test_imports_inside_functions_are_found():
    tree = ast.parse("def f():\n import a.b\n from c import d\n importlib.import_module('e.f')")
    assert set(find_imported_names(tree)) == {"a.b", "c.d", "e.f"}


def test_imports_run_one_way_between_packages_and_within_them():
    graph = build_import_graph()
    violations = []
    for module, imported in graph.items():
        for other in imported:
            package, other_package = module.split(".")[1], other.split(".")[1]
            if package != other_package and LAYER_BY_PACKAGE[other_package] >= LAYER_BY_PACKAGE[package]:
                violations.append(f"{module} imports {other}")
    assert violations == []
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(graph)  # a cycle raises


def find_private_uses():
    """Each use of an underscore name that the using package does not define itself."""
    for package in sorted(LAYER_BY_PACKAGE):
        trees = {file: ast.parse(file.read_text(encoding="utf-8")) for file in ROOT.glob(f"jaxrel/{package}/**/*.py")}
        own = {"_make", "_replace", "_asdict", "_fields", "_getframe"}  # Python's own
        own.add("_hbins")  # the edges of SciPy's rv_histogram, which has no public accessor
        for node in (node for tree in trees.values() for node in ast.walk(tree)):
            if isinstance(node, ast.FunctionDef | ast.ClassDef):
                own.add(node.name)
            elif isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
                own.add(node.id)
            elif (
                isinstance(node, ast.Attribute)
                and isinstance(node.ctx, ast.Store)
                and ast.unparse(node.value) == "self"
            ):
                own.add(node.attr)
        for file, tree in trees.items():
            for node in ast.walk(tree):
                name = getattr(node, "attr", None) or (node.arg if isinstance(node, ast.keyword) else None)
                if name and re.match("_[^_]", name) and name not in own:
                    yield f"{file.relative_to(ROOT)}:{node.lineno} {ast.unparse(node)}"
                if isinstance(node, ast.ImportFrom) and not node.module.startswith(f"jaxrel.{package}"):
                    yield from (
                        f"{file.relative_to(ROOT)} {each.name}" for each in node.names if re.match("_[^_]", each.name)
                    )


def test_no_package_uses_anothers_private_members():
    assert list(find_private_uses()) == []


def test_importing_and_running_change_no_setting_and_load_nothing_heavy(run_python):
    output = run_python(
        """
        import sys, jax
        before = dict(jax.config.values)
        import jaxrel as rel
        rel.analyze(rel.examples.load("r-s"))
        assert sys.unraisablehook is sys.__unraisablehook__
        heavy = {"flax", "optax", "pandas", "matplotlib", "scipy.stats"} & set(sys.modules)
        print(before == dict(jax.config.values), jax.numpy.ones(1).dtype, heavy)
        """
    )
    assert output.strip() == "True float32 set()"
