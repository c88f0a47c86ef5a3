"""A model's code as one listing: its functions, and the helpers and constants that they read.

Only what the code names is followed: a function's globals and closure, the attributes that occur in the code, and
the entries of a dictionary that it indexes. Values are read without running any code. A string is listed only if it
also occurs in the listed code or as a key, so that a password, a path or an environment variable is never copied.
"""

import ast
import contextlib
import dataclasses
import enum
import functools
import inspect
import numbers
import re
import sys
import textwrap
import types
from collections.abc import Collection, Iterable, Mapping
from typing import Any

import jax
import numpy as np

from jaxrel.external.black_box import BlackBox
from jaxrel.external.command import Command
from jaxrel.inputs.distributions import Distribution
from jaxrel.inputs.distributions.base import use_value_format
from jaxrel.model.observations import Measured, Observation
from jaxrel.model.over_time import OverTime
from jaxrel.model.systems import System
from jaxrel.plot.report import source
from jaxrel.plot.report.appendix import Appendix
from jaxrel.plot.report.redaction import hide_secrets

_OMITTED = "..."
_CACHING_WRAPPERS = {"PjitFunction", "_lru_cache_wrapper"}  # jax.jit and functools.cache, which change no value
_KNOWN_PACKAGES = {"jaxrel", "jax", "jaxlib", "numpy", "scipy", "pandas", *sys.stdlib_module_names}
_OVERRIDE_NOTE = "# with_values(f, k=2) is the function f in which k is 2."


@dataclasses.dataclass
class _Usage:
    """What the code uses. It decides what is listed and grows with that, so listing repeats until it settles."""

    strings: set[str]
    attributes: set[str] = dataclasses.field(default_factory=lambda: {"__call__", "__getitem__"})
    keys: set[tuple[int, Any]] = dataclasses.field(default_factory=set)  # by id of the container; `...` stands for all

    def count_entries(self) -> int:
        return len(self.strings) + len(self.attributes) + len(self.keys)


def build_listing(roots: Mapping[str, Any], names: Collection[str], appendix: Appendix) -> str:
    """Python text that defines each of `roots`. `names` are the problem's, which are on the page anyway."""
    usage, entry_count = _Usage(set(names)), -1
    while entry_count < (entry_count := usage.count_entries()):
        _Listing(usage, Appendix(), roots)
    return hide_secrets(_Listing(usage, appendix, roots).format(), is_code=True)


class _Listing:
    def __init__(self, usage: _Usage, appendix: Appendix, roots: Mapping[str, Any]) -> None:
        self._usage, self._appendix = usage, appendix
        self._expressions: dict[int, tuple[Any, str]] = {}  # by id, with the value, which keeps the id unique
        self._bindings: dict[str, str] = {}  # the expression of each top-level name
        self._imports: set[str] = set()
        self._constants: list[str] = []
        self._definitions: list[str] = []
        self._root_lines: list[str] = []
        self._own_packages: set[str] = set()  # of the roots: a model may be part of an installed package
        self._is_root = True
        for name, value in roots.items():
            expression = self._express(value, name)
            self._root_lines += [f"{name} = {expression}"] * (name != expression)

    def format(self) -> str:
        groups = ["\n".join(sorted(self._imports)), "\n".join(self._constants), *self._definitions]
        text = "\n\n".join(filter(None, [*groups, "\n".join(self._root_lines)]))
        return f"{_OVERRIDE_NOTE}\n{text}" if "with_values(" in text else text

    def _bind(self, name: str, value: Any, keys: Iterable[Any] | None = None) -> str | None:
        """Define `name` at the top level. If it has another value there, return the expression instead."""
        if inspect.isclass(value) and not self._is_library(value):
            self._usage.attributes |= {"__init__", "__post_init__"}
        expression = self._express(value, name, keys)
        if name in self._bindings:
            return None if self._bindings[name] == expression else expression
        self._bindings[name] = expression
        if inspect.ismodule(value) and self._is_library(value):
            self._imports.add(f"import {expression}" + f" as {name}" * (name != expression))
        else:
            summary = self._appendix.describe(expression)
            lines = self._definitions if callable(value) else self._constants
            lines.append(f"{name} = {expression}" + f"  # {summary}" * bool(summary))
        return None

    def _express(self, value: Any, label: str, keys: Iterable[Any] | None = None) -> str:
        """An expression for any value, or for its entries at `keys`. `label` names it in the list of omissions."""
        if type(value) is getattr(types, "LazyImportType", None):
            with contextlib.suppress(Exception):  # g never reached the import
                value = value.resolve()
        if isinstance(value, enum.Enum):
            return f"{type(value).__name__}({self._express(value.value, label)})"
        if isinstance(value, str):
            return repr(str(value)) if value in self._usage.strings else self._omit(label, "text")
        if value is None or isinstance(value, numbers.Number | np.bool_):
            return repr(value.item() if isinstance(value, np.generic) else value)
        if isinstance(value, Mapping) or hasattr(type(value), "columns"):
            self._usage.keys |= {(id(value), key) for key in ([...] if keys is None else keys)}
        if id(value) not in self._expressions:
            self._expressions[id(value)] = value, _OMITTED  # for a cycle
            try:
                expression = self._express_data(value, label) or self._express_code(value, label)
            except Exception as error:  # g may read any object at all, and the rest of the page is still needed
                expression = self._omit(label, f"reading this {type(value).__name__} raised {type(error).__name__}")
            self._expressions[id(value)] = value, expression
        return self._expressions[id(value)][1]

    def _omit(self, label: str, reason: str) -> str:
        self._appendix.omissions.append(f"{label}: {reason}.")
        return _OMITTED

    def _express_data(self, value: Any, label: str) -> str | None:
        pandas = sys.modules.get("pandas")
        if isinstance(value, np.ndarray | jax.Array):
            if value.dtype.kind not in "fiubc":
                return self._express(value.tolist(), label)
            text = self._appendix.format_array(value)
            return f"np.array({text})" if text.startswith("[") else text
        if pandas and isinstance(value, pandas.Series | pandas.DataFrame):
            data = self._express(value.to_numpy(), label) if value.ndim == 1 else self._express_entries(value, label)
            index = self._appendix.shorten(repr(value.index.tolist()), f"{len(value):,} labels")
            is_numbered = value.index.equals(pandas.RangeIndex(len(value)))
            return f"pandas.{type(value).__name__}({data}{f', index={index}' * (not is_numbered)})"
        if isinstance(value, dict | types.MappingProxyType):
            return self._express_entries(value, label)
        if type(value) in (list, tuple, set, frozenset):
            if len(value) > 12 and all(isinstance(each, numbers.Real) for each in value):
                return self._appendix.format_array(list(value))
            items = ", ".join(self._express(each, label) for each in value)
            text = f"({items},)" if len(value) == 1 else f"({items})"
            return self._appendix.shorten(text if type(value) is tuple else f"[{items}]", f"{len(value):,} items")
        return repr(value) if isinstance(value, range | slice) else None

    def _express_entries(self, container: Any, label: str) -> str:
        """Of a dictionary or a DataFrame. An entry that is omitted does not show its key either."""
        entries = []
        for key, item in container.items():
            if {(id(container), key), (id(container), ...)} & self._usage.keys:
                item = item.to_numpy() if hasattr(container, "iloc") else item
                if (expression := self._express(item, f"An entry of {label}")) != _OMITTED:
                    self._usage.strings |= {key} if isinstance(key, str) else set()
                    entries.append(f"{self._express(key, label)}: {expression}")
        return self._appendix.shorten(f"{{{', '.join(entries)}}}", f"{len(entries):,} entries")

    def _express_call(self, function: str, label: str, /, *values: Any, **keywords: Any) -> str:
        arguments = [self._express(each, label) for each in values]
        arguments += [f"{name}={self._express(each, f'{label}.{name}')}" for name, each in keywords.items()]
        return f"{function}({', '.join(arguments)})"

    def _express_code(self, value: Any, label: str) -> str:
        kind = type(value).__name__
        if isinstance(value, OverTime):
            return self._express_call("over_time", label, *value.parts, times=value.times, continuous=value.continuous)
        if isinstance(value, System):
            return self._express_system(value)
        if isinstance(value, Observation):
            data = {"value": value.value, "std": value.std} if isinstance(value, Measured) else {}
            return self._express_call(kind, label, value.function, **data)
        if isinstance(value, Command):
            return self._express_call(kind, label, parse=value.parse)
        if isinstance(value, BlackBox):
            return self._express_call(kind, label, value.function)
        if isinstance(value, Distribution):
            with use_value_format(self._appendix.format_array):
                return repr(value)
        if isinstance(value, functools.partial):
            return self._express_call("functools.partial", label, value.func, *value.args, **value.keywords)
        if isinstance(value, types.MethodType):
            self._usage.attributes.add(value.__name__)
            return f"{self._express(value.__self__, label)}.{value.__name__}"
        if self._is_root and not hasattr(value, "__wrapped__"):
            self._own_packages |= {source.get_module_name(value).partition(".")[0]} - _KNOWN_PACKAGES
        self._is_root = False
        if self._is_library(value):
            return self._express_library_object(value, label)
        if inspect.isfunction(value):
            return self._express_function(value, label)
        if inspect.isclass(value):
            return self._express_class(value)
        name = "types.SimpleNamespace" if inspect.ismodule(value) else self._express(type(value), label)
        return self._express_call(name, label, **self._get_used_attributes(value))

    def _express_system(self, system: System) -> str:
        names = {}
        for path, function in system.components.items():
            self._is_root = True
            is_own_name = path.rpartition(".")[2] == getattr(function, "__name__", None)
            name = function.__name__ if is_own_name else re.sub(r"\W", "_", path)
            names[id(function)] = self._bind(name, function) or name
        return self._appendix.shorten(system.format_tree(names), "the system")

    def _is_library(self, value: Any) -> bool:
        name = source.get_module_name(value)
        return name.partition(".")[0] not in self._own_packages and source.is_library(name)

    def _express_library_object(self, value: Any, label: str) -> str:
        kind, package = type(value).__name__, source.get_module_name(value).partition(".")[0]
        name = value.__name__ if inspect.ismodule(value) else source.find_public_name(value)
        if name and (exporter := name.partition(".")[0]) not in self._own_packages:
            if exporter not in _KNOWN_PACKAGES:
                self._omit(f"{exporter} {source.find_version(exporter)}".strip(), "the code of this library")
            return name
        if isinstance(value, types.SimpleNamespace) or kind == "Namespace":
            return self._express_call("types.SimpleNamespace", label, **self._get_used_attributes(value))
        if package == "jaxrel" and hasattr(value, "get_arguments"):  # a structure or a ground motion
            self._usage.strings |= set(_find_strings(arguments := value.get_arguments()))
            return self._express_call(f"jaxrel.structures.{kind}", label, **arguments)
        if package == "scipy" and hasattr(value, "kwds"):  # a frozen distribution
            return self._express_call(f"scipy.stats.{value.dist.name}", label, *value.args, **value.kwds)
        wrapped = getattr(value, "__dict__", {}).get("__wrapped__")
        if wrapped and kind in _CACHING_WRAPPERS:
            return self._express(wrapped, label)
        if wrapped:
            self._omit(label, f"how {package} wraps this function")
            return f"wrapped_by_{package}({self._express(wrapped, label)})"
        return f"{package}.{kind}({self._omit(label, f'the contents of this {kind} of {package}')})"

    def _get_used_attributes(self, value: Any) -> dict[str, Any]:
        """Those that are stored in the object itself, also in slots or as the fields of a named tuple."""
        stored = dict(getattr(value, "__dict__", {}))
        if isinstance(value, tuple):
            return dict(zip(getattr(value, "_fields", ()), value, strict=False))
        for name in sorted(self._usage.attributes):
            if inspect.ismemberdescriptor(inspect.getattr_static(type(value), name, None)) and hasattr(value, name):
                stored[name] = getattr(value, name)
        return {name: each for name, each in stored.items() if name in self._usage.attributes}

    def _reserve_name(self, name: str) -> str:
        unique, number = name, 1
        while unique in self._bindings:
            unique = f"{name}_{(number := number + 1)}"
        self._bindings[unique] = unique
        return unique

    def _express_function(self, function: Any, label: str) -> str:
        if (found := source.read_source(function)) is None:
            return self._omit(label, "its source is not available, or has been edited since it was defined")
        code, expression = function.__code__, found.text
        is_new = isinstance(found.node, ast.FunctionDef) and id(code) not in self._expressions
        if is_new:  # closures of one definition share its text
            self._expressions[id(code)] = code, self._reserve_name(code.co_name)
        if isinstance(found.node, ast.FunctionDef):
            expression = self._expressions[id(code)][1]
        self._expressions[id(function)] = function, expression  # for a recursive call
        overrides = self._bind_outer_names(function, found)
        self._definitions += [found.text.replace(f"def {code.co_name}", f"def {expression}", 1)] * is_new
        return f"with_values({expression}, {overrides})" if overrides else expression

    def _bind_outer_names(self, function: Any, found: source.Source) -> str:
        """Define what the function reads. Return, as keywords, the values that differ from those at the top level."""
        values = dict(function.__globals__)
        overrides: dict[str, str | None] = {}
        for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
            values.pop(name, None)
            with contextlib.suppress(ValueError):  # an empty cell
                values[name] = cell.cell_contents
        for node in found.walk():
            if isinstance(node, ast.Attribute):
                self._usage.attributes.add(node.attr)
            elif isinstance(node, ast.Constant) and isinstance(node.value, str):
                self._usage.strings.add(node.value)
                self._usage.attributes.add(node.value)  # for getattr
            elif isinstance(node, ast.Import | ast.ImportFrom):
                overrides |= {name: self._bind(name, each) for name, each in _find_imported_values(node).items()}
        for name in found.outer_names:
            if name in values and name != "__class__":
                overrides[name] = self._bind(name, values[name], found.find_constant_keys(name))
        for name, node, value in found.list_defaults(function):
            overrides[name] = self._bind(node.id, value) if isinstance(node, ast.Name) else self._express(value, name)
        return ", ".join(f"{name}={text}" for name, text in overrides.items() if text)

    def _express_class(self, kind: type) -> str:
        """With its bases, its fields, its constructor, and those methods and constants that the code names."""
        name, lines = self._reserve_name(kind.__name__), []
        self._expressions[id(kind)] = kind, name
        bases = [self._express(base, name) for base in kind.__bases__ if base is not object]
        fields = [*vars(kind).get("__dataclass_fields__", ()), *vars(kind).get("_fields", ())]
        used = self._usage.attributes - ({"__init__"} if fields else set())
        lines += [f"# fields: {', '.join(fields)}"] * bool(fields)
        for attribute, member in vars(kind).items():
            if attribute not in used or (inspect.isdatadescriptor(member) and not isinstance(member, property)):
                continue
            inner = next((getattr(member, key) for key in ("fget", "func", "__func__") if hasattr(member, key)), member)
            if inspect.isfunction(inner) and (found := source.read_source(inner)) and found.text.startswith("def"):
                overrides = self._bind_outer_names(inner, found)
                lines += [*[f"@{type(member).__name__}"] * (inner is not member), found.text]
                lines += [f"{attribute} = with_values({attribute}, {overrides})"] * bool(overrides)
            else:
                lines.append(f"{attribute} = {self._express(member, f'{name}.{attribute}')}")
        header = f"class {name}({', '.join(bases)}):" if bases else f"class {name}:"
        self._definitions.append(f"{header}\n" + textwrap.indent("\n".join(lines or ["pass"]), "    "))
        return name


def _find_strings(value: Any) -> list[str]:
    if isinstance(value, dict | list | tuple):
        return [text for each in (value.items() if isinstance(value, dict) else value) for text in _find_strings(each)]
    return [value] if isinstance(value, str) else []


def _find_imported_values(node: ast.Import | ast.ImportFrom) -> dict[str, Any]:
    """What an import inside a function binds, if it is from a loaded module of the user's."""
    values = {}
    for each in node.names:
        module_name = each.name if isinstance(node, ast.Import) else node.module or ""
        if (module := sys.modules.get(module_name)) and not source.is_library(module_name):
            values[each.asname or each.name] = module if isinstance(node, ast.Import) else vars(module).get(each.name)
    return values
