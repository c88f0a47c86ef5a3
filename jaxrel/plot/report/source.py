"""The source text of one function, the names that it reads, and whether an object belongs to a library."""

import ast
import functools
import importlib.metadata
import inspect
import linecache
import symtable
import sys
import textwrap
from typing import Any, NamedTuple

from jaxrel.translation.source import find_definition


class Source(NamedTuple):
    """`text` has no decorators: a wrapper is listed by its value."""

    text: str
    node: ast.FunctionDef | ast.Lambda
    outer_names: list[str]  # globals and variables of the closure

    def walk(self) -> list[ast.AST]:
        body = self.node.body if isinstance(self.node.body, list) else [self.node.body]
        return [node for root in (self.node.args, *body) for node in ast.walk(root)]

    def find_constant_keys(self, name: str) -> set[Any] | None:
        """The keys with which `name` is indexed, or None if it is also used in any other way."""
        nodes, is_use = self.walk(), lambda node: isinstance(node, ast.Name) and node.id == name
        indices = [node.slice for node in nodes if isinstance(node, ast.Subscript) and is_use(node.value)]
        keys = [index.value for index in indices if isinstance(index, ast.Constant)]
        return set(keys) if len(keys) == sum(map(is_use, nodes)) else None

    def list_defaults(self, function: Any) -> list[tuple[str, ast.expr, Any]]:
        """The parameter, the expression and the value of each default that is no literal."""
        arguments, values = self.node.args, function.__defaults__ or ()
        positional = [*arguments.posonlyargs, *arguments.args][::-1]
        defaults = list(zip(positional, arguments.defaults[::-1], values[::-1], strict=False))
        for parameter, expression in zip(arguments.kwonlyargs, arguments.kw_defaults, strict=True):
            defaults += [(parameter, expression, function.__kwdefaults__[parameter.arg])] if expression else []
        return [(each.arg, node, value) for each, node, value in defaults if _has_names(node)]


def read_source(function: Any) -> Source | None:
    """None if there is no source, or if it no longer compiles to the code that runs."""
    code = function.__code__
    if (node := find_definition(function)) is None:
        return None
    file_text = "".join(linecache.getlines(code.co_filename) or inspect.findsource(function)[0])
    text = ast.get_source_segment(file_text, node, padded=isinstance(node, ast.FunctionDef)) or ""
    # The enclosing function makes `nonlocal` valid. The table's last child is the function itself.
    enclosed = f"def enclosing({', '.join(code.co_freevars)}):\n" + textwrap.indent(ast.unparse(node), " ")
    tables, names = (
        symtable.symtable(enclosed, "", "exec").get_children()[-1].get_children()[-1:],
        set(code.co_freevars),
    )
    for table in tables:
        names |= {each.get_name() for each in table.get_symbols() if each.is_global() and each.is_referenced()}
        tables += [each for each in table.get_children() if each.get_type() != "annotation"]
    return Source(textwrap.dedent(text), node, sorted(names))


def _has_names(node: ast.AST) -> bool:
    return any(isinstance(each, ast.Name) for each in ast.walk(node))


def get_module_name(value: Any) -> str:
    if inspect.isfunction(value):
        return str(value.__globals__.get("__name__"))  # functools.wraps overwrites __module__
    return value.__name__ if inspect.ismodule(value) else (value if inspect.isclass(value) else type(value)).__module__


def is_library(module_name: str) -> bool:
    """Whether the module is part of Python, of jaxrel apart from its examples, or of an installed distribution."""
    package = module_name.partition(".")[0]
    if package == "jaxrel":
        return not module_name.startswith("jaxrel.examples")
    if package in sys.stdlib_module_names or find_version(package):
        return True
    return hasattr(sys.modules.get(package), "__path__") and package in _list_installed_packages()


@functools.cache
def find_version(package: str) -> str:
    try:
        return importlib.metadata.version(package)
    except (importlib.metadata.PackageNotFoundError, ValueError):
        return ""


@functools.cache
def _list_installed_packages() -> set[str]:
    return set(importlib.metadata.packages_distributions())


def find_public_name(value: Any) -> str:
    """The dotted name under which a library exports this object, or ""."""
    own = getattr(value, "__module__", None) if callable(value) else None
    parts = (own if isinstance(own, str) else type(value).__module__).split(".")
    # SciPy's special functions are NumPy ufuncs, which do not know their module.
    for module_name in [*(".".join(parts[:count]) for count in range(1, len(parts) + 1)), "scipy.special"]:
        members = getattr(sys.modules.get(module_name), "__dict__", {}) if is_library(module_name) else {}
        if name := next((name for name, each in members.items() if each is value and name[0] != "_"), ""):
            return f"{module_name}.{name}"
    return ""
