"""Running a user's file, so that a process pool can be sent the functions and classes that it defines.

Pickle sends these by their module's name, and the file is no module that a worker could import. Making it one would
have Dask send them by name too, to machines that lack the file. So only multiprocessing's pickler is told of it.
"""

import contextlib
import functools
import runpy
import sys
from multiprocessing.reduction import ForkingPickler
from pathlib import Path
from types import FunctionType
from typing import Any

_MODULE = "<run_path>"
_namespaces: dict[Path, dict[str, Any]] = {}


def run_script(path: Path) -> dict[str, Any]:
    """The names that the file defines."""
    ForkingPickler.reducer_override = _reduce_by_name  # type: ignore[method-assign, assignment]
    absolute_path = path.resolve()
    sys.path.insert(0, str(absolute_path.parent))  # as `python FILE` would
    with contextlib.redirect_stdout(sys.stderr):  # standard output is for the result alone
        _namespaces[absolute_path] = runpy.run_path(str(path), run_name=_MODULE)
    return _namespaces[absolute_path]


def _reduce_by_name(pickler: object, target: Any) -> Any:
    if isinstance(target, FunctionType | type) and target.__module__ == _MODULE:
        for path, namespace in _namespaces.items():
            if _look_up_name(namespace, target.__qualname__) is target:
                return _restore_by_name, (path, target.__qualname__)
    return NotImplemented


def _restore_by_name(path: Path, name: str) -> Any:
    """In a worker. A forked one has the file's names already, and a spawned one runs the file."""
    if path in _namespaces:
        return _look_up_name(_namespaces[path], name)
    unfinished = sys.modules.get(_MODULE)  # in a worker that was forked while the file ran
    return _look_up_name(vars(unfinished) if unfinished else run_script(path), name)


def _look_up_name(namespace: dict[str, Any], name: str) -> Any:
    first, *rest = name.split(".")
    return functools.reduce(lambda owner, part: getattr(owner, part, None), rest, namespace.get(first))
