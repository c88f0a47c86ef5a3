"""Sphinx extension that appends the API reference to api.md, generated from the public names and their docstrings."""

import dataclasses
import functools
import importlib
import inspect
import pkgutil
import re
import textwrap
from collections.abc import Iterator
from typing import Any

import jaxrel

PUBLIC_MODULES = ("jaxrel", "jaxrel.structures", "jaxrel.plot", "jaxrel.examples")

# What the reference shows is promised to stay. A member is shown if it is named here, or is a field of a dataclass.
STABLE_MEMBERS = {
    *("copulas", "dimension", "g", "given", "is_compiled", "limit_state", "normal_correlation"),  # Problem
    *("observations", "parameters", "prior", "replace", "sources", "units", "variables"),
    *("cdf", "isf", "mean", "pdf", "pmf", "ppf", "sample", "sf", "std", "to_physical", "to_standard"),  # distributions
    *("fit", "is_poor", "ranking", "warnings"),  # fitted distributions
    *("plot", "problems", "report", "result", "results", "to_csv", "to_dict", "to_excel"),  # results
    *("compare_pairs", "run_friedman_test", "to_latex"),  # Comparison
    *("critical_difference", "mean_ranks", "p_value", "statistic"),  # FriedmanTest
    *("cumulative", "failure_rate", "failures", "learning", "compute_modes", "compute_remaining_life"),  # Estimate
    *("format_value", "rates", "remaining"),  # RemainingLife
    *("exceedance", "hazard", "integrate_hazard", "compute_spectrum"),  # hazard
    *("ask", "finished", "init", "iterations", "paper", "population", "rounds", "tell"),  # optimisers
    *("at", "distribution", "function", "neighbour_correlation", "terms", "variance_kept"),  # other inputs
    *("calls", "command_line", "first_failure", "journal_path", "parse", "solver", "templates"),  # solvers
    *("errors", "gradient_calls", "hidden", "history", "inputs", "outputs", "problem", "save", "spread"),  # Surrogate
    "network",  # Surrogate
    *("groups", "load_path", "modes", "regular", "solve", "ultimate_load"),  # structures
    *("buckling_load", "buckling_mode", "collapse_load", "collapse_mechanism", "is_unstable"),
    *("axial_force", "deflection", "displacement", "max_moment", "moment", "reaction", "shear_force"),  # responses
    *("peak_displacement", "peak_moment", "periods", "shake", "shape", "to", "until"),  # time histories
    *("drifts", "final_drifts", "peak_displacements", "peak_drifts", "shears"),  # shear buildings
}
INTERNAL_FIELDS = {"alone", "displacements", "factors", "model", "rigidities"}  # of a structure's response
INTERNAL_FIELDS |= {"candidates", "left_out", "measurements", "small_sample_advice"}  # of a fit
# The types that users get back, and never import.
RESULT_TYPES = [
    *("Result", "DesignPoint", "FieldAtPoint", "DesignPointResult", "SormResult", "SearchResult", "SystemResult"),
    *("Sensitivity", "SampledSensitivity", "Sobol", "Sweep", "SampledSweep", "Design", "SampledDesign", "Optimum"),
    *("Calibration", "Comparison", "FriedmanTest", "Example", "DistributionFit"),
    "HazardEstimate",
    *("FrameResponse", "TrussResponse", "WinklerResponse", "Modes", "TimeHistory", "BucklingMode"),
    *("RemainingLife", "Mechanism", "BuildingHistory"),
]


def find_class(name: str) -> type:
    """Return the one class called `name` in the package, so that moving a file does not break the manual."""
    names = (each.name for each in pkgutil.walk_packages(jaxrel.__path__, "jaxrel.") if "__main__" not in each.name)
    found = {vars(module).get(name) for module in map(importlib.import_module, names)}
    (only,) = (each for each in found if isinstance(each, type) and each.__module__.startswith("jaxrel."))
    return only


@functools.cache
def list_sections() -> dict[str, dict[str, Any]]:
    """Return the objects of each section of the reference, by their full names."""
    sections = {}
    for module in map(importlib.import_module, PUBLIC_MODULES):
        objects = {f"{module.__name__}.{name}": getattr(module, name) for name in sorted(module.__all__, key=str.lower)}
        sections[module.__name__] = {path: each for path, each in objects.items() if not inspect.ismodule(each)}
    sections["Result types"] = {name: find_class(name) for name in RESULT_TYPES}
    return sections


def list_members(cls: type) -> list[str]:
    """Return the names of the stable members that `cls` defines or inherits from a class of jaxrel."""
    own_classes = [base for base in cls.__mro__ if base.__module__.startswith("jaxrel")]
    defined = {name for base in own_classes for name in (*vars(base), *inspect.get_annotations(base))}
    fields = {field.name for field in dataclasses.fields(cls)} if dataclasses.is_dataclass(cls) else set()
    return sorted(name for name in (STABLE_MEMBERS & defined) | (fields - INTERNAL_FIELDS) if name[0] != "_")


def format_signature(function: Any) -> str:
    """Return the parameters and their defaults, without `self` and without annotations, which name internal types."""
    signature = inspect.signature(function)
    parameters = [each.replace(annotation=each.empty) for each in signature.parameters.values() if each.name != "self"]
    return str(inspect.Signature(parameters))


def convert_docstring(docstring: str) -> str:
    """Convert a Google-style docstring to reStructuredText.

    An indented paragraph is a formula or code. Outside those and backticks, `|`, `*` and `_` are plain characters.
    """
    from sphinx.ext.napoleon import Config, GoogleDocstring  # the tests import this module without Sphinx

    paragraphs = []
    for paragraph in re.split(r"\n\n+", docstring):
        if ">>>" in paragraph:
            code = textwrap.dedent(re.sub(r"^Examples?:\n", "", paragraph))
            paragraphs.append(".. code-block:: pycon\n\n" + textwrap.indent(code, "    "))
        elif paragraph.startswith(" "):
            paragraphs.append(".. code-block:: text\n\n" + paragraph)
        else:
            parts = re.split(r"(`[^`]+`|(?m:^    \*+\w+:))", paragraph)  # code spans, and *args as a parameter
            parts[::2] = [re.sub(r"([|*]|_\b)", r"\\\1", part) for part in parts[::2]]
            paragraphs.append("".join(parts))
    config = Config(napoleon_use_param=False, napoleon_custom_sections=[("Attributes", "params_style")])
    return str(GoogleDocstring("\n\n".join(paragraphs), config))


def format_entry(directive: str, heading: str, docstring: str | None, *members: str) -> str:
    body = "\n\n".join([convert_docstring(docstring or ""), *members])
    return f".. py:{directive}:: {heading}\n\n{textwrap.indent(body, '   ')}\n"


def format_members(cls: type) -> Iterator[str]:
    """Yield an entry for each method and property, and one line for the attributes that have no description."""
    undescribed = []
    for name in list_members(cls):
        member = inspect.getattr_static(cls, name, None)
        if isinstance(member, property | functools.cached_property) and member.__doc__:
            yield format_entry("property", name, inspect.getdoc(member))
        elif inspect.isfunction(member) or isinstance(member, classmethod | staticmethod):
            method = getattr(cls, name)
            yield format_entry("method", name + format_signature(method), inspect.getdoc(method))
        elif not re.search(rf"(?m)^    [\w, ]*\b{name}\b[\w, ]*:", inspect.getdoc(cls) or ""):
            undescribed.append(f"`{name}`")
    if undescribed:
        yield f"Also has {', '.join(undescribed)}."


def format_object(path: str, subject: Any) -> str:
    if not isinstance(subject, type):
        return format_entry("function", path + format_signature(subject), inspect.getdoc(subject))
    is_constructed_by_users = "." in path and subject not in (jaxrel.Estimate, jaxrel.Surrogate)
    heading = path + format_signature(subject) if is_constructed_by_users else path
    return format_entry("class", heading, inspect.getdoc(subject), *format_members(subject))


def link_names(row: re.Match[str]) -> str:
    """Link each name in a row of the table of public names to its entry. A row may start with its module."""
    module = f"jaxrel.{row[2]}" if row[2] else "jaxrel"
    return row[1] + re.sub(r"`(\w+)`", rf"{{py:obj}}`\1 <{module}.\1>`", row[3])


def append_reference(app: Any, page: str, source: list[str]) -> None:
    if page == "api":
        source[0] = re.sub(r"(?m)^(\| (?:`(\w+)`|[^|]+) \|)(.*)", link_names, source[0])
        for title, objects in list_sections().items():
            entries = "\n".join(format_object(path, each) for path, each in objects.items())
            source[0] += f"\n## {title}\n\n```{{eval-rst}}\n{entries}\n```\n"


def setup(app: Any) -> None:
    app.connect("source-read", append_reference)
    app.connect("env-get-outdated", lambda *_: ["api"])  # its docstrings can change while api.md does not
