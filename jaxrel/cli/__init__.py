"""The `jaxrel` command. `--help` does not load JAX.

Each command's module has `configure(parser)`; `check(options)`, which returns the public names that the command
will use; and `execute(options)`.
"""

import argparse
import contextlib
import gc
import importlib
import io
import os
import sys
from collections.abc import Iterable, Iterator, Sequence
from typing import NoReturn

import jaxrel
from jaxrel.cli.numbers import check_numbers
from jaxrel.cli.stopping import INTERRUPTED, InterruptHandler

_COMMANDS = {
    "run": ("run", "Analyse a built-in example, or a Python file that defines `problem`."),
    "sweep": ("sweep", "Tabulate beta and pf over a parameter, a mean or a standard deviation."),
    "solve": ("solve", "Find the value of one of those that gives a target beta or pf."),
    "table": ("table", "Analyse one case for each row of a CSV or xlsx file."),
    "examples": ("list_examples", "List the built-in examples, or describe one."),
    "compare": ("compare", "Compare optimisers on examples or files, at equal call budgets."),
    "reproduce": ("reproduce", "Run the five papers' methods, and show published figures beside computed ones."),
}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"jaxrel: {message}. See `{self.prog} --help`.\n")


def main(arguments: Sequence[str] | None = None) -> int:
    """Without `arguments` this is the program itself, which keeps compiled code, and which Ctrl-C ends."""
    interrupt_handler = InterruptHandler(owns_process=arguments is None)
    if isinstance(sys.stdout, io.TextIOWrapper) and sys.stdout.errors in ("strict", "surrogateescape"):
        sys.stdout.reconfigure(errors="backslashreplace")  # a character that the console lacks must not cost a result
    if arguments is None:
        gc.disable()  # until the modules are loaded: they are not garbage, so the collector need never scan them
    options = _parse_arguments(sys.argv[1:] if arguments is None else arguments)
    try:
        check_numbers(options)
        names = options.check(options)
        if arguments is None:
            _load_and_freeze(names)
            if not options.no_cache:
                jaxrel.keep_compiled_code()
        with interrupt_handler.unwinding(), _enable_progress_log(options.progress):
            options.execute(options)
            sys.stdout.flush()
    except KeyboardInterrupt as interrupt:
        interrupt_handler.announce()
        if partial_result := getattr(interrupt, "result", None):
            print(partial_result, file=sys.stderr, flush=True)  # not among the results, which a script may be reading
        return INTERRUPTED
    except BrokenPipeError:  # the reader, such as `head`, has had enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except (ValueError, TypeError, OSError, RuntimeError) as error:
        print("jaxrel:", *str(error).split(), file=sys.stderr)
        return 1
    return 0


@contextlib.contextmanager
def _enable_progress_log(is_enabled: bool) -> Iterator[None]:
    before = os.environ.get("JAXREL_PROGRESS", "")
    if is_enabled:
        os.environ["JAXREL_PROGRESS"] = "1"
    try:
        yield
    finally:
        if is_enabled:
            os.environ["JAXREL_PROGRESS"] = before


def _load_and_freeze(names: Iterable[str]) -> None:
    for name in names:
        getattr(jaxrel, name)
    gc.freeze()
    gc.enable()


def _parse_arguments(arguments: Sequence[str]) -> argparse.Namespace:
    parser = _Parser(prog="jaxrel", description="Structural reliability on JAX.", allow_abbrev=False)
    parser.add_argument("--version", action="version", version=f"jaxrel {jaxrel.__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    chosen = next((each for each in arguments if not each.startswith("-")), None)
    for name, (module_name, purpose) in _COMMANDS.items():
        command = commands.add_parser(name, help=purpose, description=purpose, allow_abbrev=False)
        if name == chosen:
            module = importlib.import_module(f"jaxrel.cli.{module_name}")
            module.configure(command)
            command.add_argument("--no-cache", action="store_true", help="neither keep compiled code nor use any kept")
            command.add_argument("--progress", action="store_true", help="write a line to standard error every 5 s")
            command.set_defaults(check=module.check, execute=module.execute)
    return parser.parse_args(arguments)
