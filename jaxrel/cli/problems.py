"""A problem from the command line: an example's name, or a Python file that defines `problem`."""

import difflib
import sys
import traceback
import warnings
from pathlib import Path

import jaxrel


def check_problem(name_or_file: str) -> str:
    """Returns the public name that loading it needs."""
    path = Path(name_or_file)
    if _is_example(name_or_file):
        check_example(name_or_file)
        return "examples"
    if not path.is_file():
        raise ValueError(f"There is no file {name_or_file}.")
    try:
        with warnings.catch_warnings(action="ignore"):  # running it will give them
            compile(path.read_bytes(), path, "exec")
    except (SyntaxError, ValueError) as error:
        raise ValueError(f"{path}: {type(error).__name__}: {error}") from error
    return "Problem"


def check_example(name: str) -> None:
    if name not in (names := jaxrel.examples.names()):
        close = difflib.get_close_matches(name.casefold(), names, n=1)
        hint = f" Did you mean {close[0]!r}?" if close else ""
        raise ValueError(f"There is no example {name!r}.{hint} `jaxrel examples` lists them.")


def _is_example(name_or_file: str) -> bool:
    return Path(name_or_file).suffix != ".py" and len(Path(name_or_file).parts) < 2


def load_problem(name_or_file: str) -> "jaxrel.Problem":
    if _is_example(name_or_file):
        if assumed := jaxrel.examples.info(name_or_file).inputs.get("assumed"):
            print(f"Note: this example is not a reproduction of its paper. Assumed: {assumed}.", file=sys.stderr)
        return jaxrel.examples.load(name_or_file)
    from jaxrel.cli.scripts import run_script  # which loads multiprocessing

    path = Path(name_or_file)
    try:
        namespace = run_script(path)
    except (Exception, SystemExit) as error:
        raise ValueError(f"{path}{_format_error_line(error, path)}: {type(error).__name__}: {error}") from error
    if not isinstance(namespace.get("problem"), jaxrel.Problem):
        raise ValueError(f"{path} must define `problem = jaxrel.Problem(...)` at its top level.")
    return namespace["problem"]


def _format_error_line(error: BaseException, path: Path) -> str:
    """The innermost line of the user's file that led to the error."""
    causes = [error, *([error.__cause__] if error.__cause__ else [])]
    frames = [frame for each in causes for frame in traceback.extract_tb(each.__traceback__)]
    lines = [frame.lineno for frame in frames if frame.filename == str(path)]
    return f", line {lines[-1]}" if lines else ""
