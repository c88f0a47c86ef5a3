"""Matching a table's column names to a problem's numbers."""

import collections
import difflib
import re
import unicodedata
from collections.abc import Collection, Sequence
from typing import Any, NamedTuple

from jaxrel.engine.messages import format_names, suggest_name
from jaxrel.engine.tracing.names import normalize_names
from jaxrel.inputs.replacement import MOMENT_NAMES, list_number_names
from jaxrel.model.problem import Problem

DESIGN_SUFFIX, GATE_SUFFIX = ".design", ".beta"
RESULT_COLUMNS = ("beta", "pf", "low", "high", "converged", "warnings", "warning_codes")
_MIN_SIMILARITY = 0.75  # of a misspelling to its name, by difflib: lower also refuses more unrelated columns
_UNIT = re.compile(r"\s*[\[(][^\])]*[\])]\s*$")
_NUMBER_WORDS = {*MOMENT_NAMES, "mu", "sigma", "sd", "stdev", "cv", "loc", "scale", "shape"}


class Target(NamedTuple):
    """The number that a column replaces: `number` of the variable `name`, or if it is None the parameter `name`."""

    name: str
    number: str | None = None


def match_columns(
    problem: Problem, columns: Sequence[Any], keep: Collection[Any], index_names: Sequence[Any] = ()
) -> dict[Any, Target]:
    """Return the target of each column that replaces a number. Columns in `keep` are carried through unchecked."""
    targets = {name: Target(name) for name in problem.parameters}
    for name, variable in problem.variables.items():
        targets |= {f"{name}.{number}": Target(name, number) for number in list_number_names(variable)}
    for name in (name for name in keep if name not in columns):
        raise ValueError(f"keep names {name!r}, which is not a column.{suggest_name(name, columns)}")
    columns = [column for column in columns if column not in keep]
    if RESULT_COLUMNS[-1] in columns:  # an earlier result
        suffixes = DESIGN_SUFFIX, GATE_SUFFIX
        columns = [each for each in columns if each not in RESULT_COLUMNS and not str(each).endswith(suffixes)]
    names = normalize_names(columns, targets)
    for name in (name for name, count in collections.Counter(names).items() if count > 1 and name in targets):
        raise ValueError(f"The table has two columns named {name!r}. Remove one.")
    matched = {column: targets[name] for column, name in zip(columns, names, strict=True) if name in targets}
    unused = [name for name in targets if name not in names]
    for name in (name for name in normalize_names(index_names, unused) if name in unused):
        raise ValueError(f"{name!r} is the table's index, which replaces no number. Pass table.reset_index().")
    for column in columns:
        if column not in matched and (reason := _explain_near_miss(problem, column, unused)):
            raise ValueError(
                f"The column {column!r} would change nothing. {reason} To carry it through as it is, list it in keep."
            )
    if not matched:
        raise ValueError(
            f"No column names a number of the problem. The table has {format_names(columns)}, and the problem "
            f"{format_names(targets)}."
        )
    return matched


def _explain_near_miss(problem: Problem, column: Any, unused: list[str]) -> str | None:
    """Return why `column` looks meant for a number of the problem, or None."""
    label = " ".join(map(str, column)) if isinstance(column, tuple) else str(column)
    if any(label in function.defaulted for function in problem.model.functions):
        return "It is an argument with a default value. Give it in the problem's `parameters`."
    words = _split_words(label)
    by_words = {tuple(sorted(_split_words(name))): name for name in unused}
    if name := by_words.get(tuple(sorted(words))):
        return f"Did you mean {name!r}? Names must match exactly, and no unit is converted."
    owner, dot, number = _UNIT.sub("", label).rpartition(".")
    for name, variable in problem.variables.items():
        own = _split_words(name)
        is_named = words == own or (dot and _split_words(owner) == own)
        if is_named or (words[: len(own)] == own and len(words) == len(own) + 1 and words[-1] in _NUMBER_WORDS):
            if not (numbers := list_number_names(variable)):
                return f"{name!r} is a Conditional, which has no numbers of its own: give its parameters columns."
            return f"The columns for the variable {name!r} are {format_names([f'{name}.{each}' for each in numbers])}."
    if dot and number.strip().casefold() in _NUMBER_WORDS:
        return f"The problem has no variable {owner!r}.{suggest_name(owner, problem.variables)}"
    # One ordinary word is often close to a variable's number, as "row" is to "R.low".
    has_suffix = len(words) > 1 or "".join(words).endswith(MOMENT_NAMES)
    by_spelling = {"".join(_split_words(name)): name for name in unused if has_suffix or name in problem.parameters}
    close = difflib.get_close_matches("".join(words), by_spelling, n=1, cutoff=_MIN_SIMILARITY)
    return f"Did you mean {by_spelling[close[0]]!r}?" if close else None


def _split_words(label: str) -> list[str]:
    """Without case, punctuation or a closing unit in brackets."""
    return re.findall(r"[^\W_]+", _UNIT.sub("", unicodedata.normalize("NFKC", label)).casefold())
