"""An external program as a solver or a limit state."""

import contextlib
import dataclasses
import inspect
import os
import shlex
import shutil
import signal
import tempfile
import threading
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path, PurePath
from typing import Any, Literal

from jaxrel.engine.options import is_number
from jaxrel.external.black_box import BlackBox
from jaxrel.external.child_processes import run_program
from jaxrel.external.faults import check_disk_space, check_output, find_machine_fault, raise_as_machine_error
from jaxrel.external.launchers import build_command_line
from jaxrel.external.outputs import Shapes, is_all_nan
from jaxrel.external.source_code import SelfDigesting, SourceCode, normalize_script
from jaxrel.external.template import Template

_STDOUT, _STDERR = "stdout.txt", "stderr.txt"
# A file of another type that is named among the arguments may be a log, which changes with every run.
SCRIPT_SUFFIXES = {".py", ".sh", ".bash", ".bat", ".cmd", ".ps1", ".tcl", ".m", ".jl", ".r", ".lua", ".mac", ".inp"}


class Command(BlackBox):
    """A program that is run once for each sample, in a new folder. It is used as a `BlackBox` is.

    Args:
        arguments: The program and its arguments, as a list. No shell reads them. They may hold placeholders.
        parse: Returns a dictionary of outputs, or else g. Its first argument is the finished run, with `stdout` and
            `stderr` as text and `folder` as a `Path`. Any others are variables or parameters, by name.
        files: What to write into the folder: for each file name, its text, or a `Path` that is read now.
            `<%E%>` becomes the exact value of E, `<%x[0]%>` that of an element, and `<%E:10.3e%>` is formatted.
        timeout: Seconds after which the program and its children are ended.
        folder: Where the runs' folders are made; by default, among the temporary files.
        undefined: As for `BlackBox`.
        executor: As for `BlackBox`. A `ThreadPoolExecutor` is enough to run programs side by side.
        journal: As for `BlackBox`.
        reuse_journal: As for `BlackBox`.

    A sample is undefined if the program times out or exits with a status other than 0, or if `parse` raises an
    exception or returns NaN. The folders of those runs are kept, and the others removed. A fault of the machine,
    such as a full disk, is no sample: it stops the study with an `OSError`.

    Raises:
        FileNotFoundError: If the program is not found, and there is no executor whose workers might have it.
        ValueError: If there is no placeholder, or one is malformed.

    Example:
        >>> import jaxrel as rel
        >>> import sys
        >>> solver = rel.Command([sys.executable, "-c", "print(<%R%> - 8)"], parse=lambda run: float(run.stdout))
        >>> problem = rel.Problem(solver, {"R": rel.Normal(mean=10, std=1)})
        >>> print(float(problem.g([0.0])))
        2.0
    """

    function: "_Solver"

    def __init__(
        self,
        arguments: Sequence[str | os.PathLike[str]],
        *,
        parse: Callable[..., Any],
        files: Mapping[str, str | os.PathLike[str]] | None = None,
        timeout: float | None = None,
        folder: str | os.PathLike[str] | None = None,
        undefined: Literal["failure", "unknown"] = "failure",
        executor: Any = None,
        journal: str | os.PathLike[str] | None = None,
        reuse_journal: bool = False,
    ) -> None:
        if timeout is not None and not is_number(timeout):
            raise TypeError(f"timeout must be a number of seconds, not {timeout!r}.")
        if timeout is not None and not timeout > 0:
            raise ValueError(f"timeout must be above 0 seconds, or None for no limit, not {timeout!r}.")
        solver = _Solver(
            _read_arguments(arguments, runs_here=executor is None),
            _read_files({} if files is None else files),
            parse,
            timeout,
            None if folder is None else Path(folder).absolute(),
        )
        super().__init__(solver, undefined=undefined, executor=executor, journal=journal, reuse_journal=reuse_journal)

    @property
    def command_line(self) -> str:
        """The program and its arguments, quoted as for a shell, with their placeholders."""
        return repr(self.function)

    @property
    def templates(self) -> dict[str, str]:
        """The text of each input file, with its placeholders. Of a binary file, only its size."""
        contents = {name: each.content for name, each in self.function.files.items()}
        return {
            name: f"<{len(each):,} bytes>" if b"\0" in each else each.decode(errors="replace")
            for name, each in contents.items()
        }

    @property
    def parse(self) -> Callable[..., Any]:
        """The function that was given."""
        return self.function.parse

    def bind(self, shapes: Shapes, has_named_outputs: bool = False) -> None:
        for template in self.function.templates:
            template.check(shapes)
        super().bind(shapes, has_named_outputs)

    @contextlib.contextmanager
    def _prepare_calls(self) -> Iterator[None]:
        with super()._prepare_calls():
            self.function.stop_event = stop_event = threading.Event()
            try:
                yield
            except BaseException:
                stop_event.set()
                raise


@dataclasses.dataclass(frozen=True)
class FinishedRun:
    """What `parse` is given."""

    folder: Path

    @property
    def stdout(self) -> str:
        """What the program wrote to standard output."""
        return (self.folder / _STDOUT).read_text(encoding="utf-8", errors="replace")

    @property
    def stderr(self) -> str:
        """What the program wrote to standard error."""
        return (self.folder / _STDERR).read_text(encoding="utf-8", errors="replace")


class _Solver(SelfDigesting):
    """The function of a Command. It can be pickled if `parse` can."""

    def __init__(
        self,
        arguments: list[Template],
        files: dict[str, Template],
        parse: Callable[..., Any],
        timeout: float | None,
        parent: Path | None,
    ) -> None:
        self._arguments, self.files, self.parse, self._timeout, self._parent = arguments, files, parse, timeout, parent
        self.templates = [*arguments, *files.values()]
        self.stop_event: threading.Event | None = None
        self._parse_parameters = _list_parse_parameters(parse)
        names = [name for template in self.templates for name in template.names]
        if not names:
            raise ValueError("No placeholder is in the files or the arguments. Write <%E%> where the value of E goes.")
        needed = {name: inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY) for name in names}
        self.__signature__ = inspect.Signature(
            [*needed.values(), *(p for p in self._parse_parameters if p.name not in needed)]
        )

    def __repr__(self) -> str:
        return shlex.join(os.fsdecode(each.content) for each in self._arguments)

    def compute_digest(self) -> str:
        """Without the directories of paths or the program's name, which differ between machines."""
        contents = [self.files[name].content for name in sorted(self.files)]
        for index, argument in enumerate(self._arguments):
            path = os.fsdecode(argument.content)
            suffix = os.path.splitext(path)[1].lower()
            if os.path.isabs(path) and suffix in SCRIPT_SUFFIXES and os.path.isfile(path):
                script = Path(path).read_bytes().replace(b"\r\n", b"\n")
                contents.append(normalize_script(script) if suffix == ".py" else script)
            elif index:
                contents.append(os.path.basename(argument.content) if os.path.isabs(path) else argument.content)
        return SourceCode(self.parse).compute_digest(*contents)

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"stop_event": None}

    def __call__(self, /, **values: Any) -> Any:
        stop_event = self.stop_event or threading.Event()
        arguments = [os.fsdecode(each.fill(values)) for each in self._arguments]
        contents = {name: each.fill(values) for name, each in self.files.items()}
        with raise_as_machine_error(
            f"A folder for the run could not be made in {self._parent or 'the temporary folder'}"
        ):
            if self._parent is not None:
                self._parent.mkdir(parents=True, exist_ok=True)
            folder, keep = Path(tempfile.mkdtemp(prefix="jaxrel-run-", dir=self._parent)), False
        could_not_run = f"{arguments[0]} could not be run in {folder}"
        try:
            with raise_as_machine_error(could_not_run):
                status = self._run(arguments, contents, folder, stop_event)
                check_disk_space(folder)
            self._check_status(status)
            return self._parse_output(FinishedRun(folder), values)
        except (Exception, SystemExit) as error:
            if find_machine_fault(error):
                raise
            with raise_as_machine_error(could_not_run):
                check_disk_space(folder)  # it may have gone while `parse` read it
                check_output(output_tail := _read_output_tail(folder))
            keep = True
            cause = " ".join(f"{type(error).__name__}: {error}".split())[:150]
            error.add_note(f"{output_tail}The run's files are kept in {folder} ({cause})")
            raise
        finally:
            if not keep:
                shutil.rmtree(folder, ignore_errors=True)

    def _run(
        self, arguments: list[str], contents: dict[str, bytes], folder: Path, stop_event: threading.Event
    ) -> int | None:
        for name, content in contents.items():
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            (folder / name).write_bytes(content)
        # Files, not pipes: they cannot fill up, or be held open by a child that lives on.
        with open(folder / _STDOUT, "wb") as stdout, open(folder / _STDERR, "wb") as stderr:
            environment = os.environ | {"PWD": str(folder)}
            return run_program(
                build_command_line(arguments),
                self._timeout,
                stop_event,
                cwd=folder,
                env=environment,
                stdout=stdout,
                stderr=stderr,
            )

    def _check_status(self, status: int | None) -> None:
        if status is None:
            raise TimeoutError(f"The program was ended after its timeout of {self._timeout:g} s.")
        if status < 0:
            raise RuntimeError(f"The program was ended by signal {-status} ({signal.strsignal(-status)}).")
        if status > 0:
            raise RuntimeError(f"The program exited with status {status}.")

    def _parse_output(self, run: FinishedRun, values: dict[str, Any]) -> Any:
        takes_all = any(each.kind is each.VAR_KEYWORD for each in self._parse_parameters)
        asked = (
            values
            if takes_all
            else {each.name: values[each.name] for each in self._parse_parameters if each.name in values}
        )
        value = self.parse(run, **asked)
        if is_all_nan(value):
            raise ValueError("parse returned NaN.")
        return value


def _list_parse_parameters(parse: Any) -> list[inspect.Parameter]:
    """The arguments after the first, to be given by keyword."""
    example = "such as `lambda run, limit: limit - float(run.stdout)`"
    if not callable(parse) or isinstance(parse, type):
        raise TypeError(f"parse must be a function of the finished run, {example}, not {parse!r}.")
    arguments = list(inspect.signature(parse).parameters.values())
    others = [each for each in arguments[1:] if each.kind is not each.VAR_POSITIONAL]
    takes_run = arguments and arguments[0].kind <= inspect.Parameter.VAR_POSITIONAL
    if not takes_run or any(each.kind is each.POSITIONAL_ONLY for each in others):
        raise TypeError(f"parse must take the finished run first, and any variables by name, {example}.")
    return [each.replace(kind=max(each.kind, each.KEYWORD_ONLY), annotation=each.empty) for each in others]


def _read_arguments(arguments: Any, runs_here: bool) -> list[Template]:
    is_list = isinstance(arguments, list | tuple) and all(isinstance(each, str | os.PathLike) for each in arguments)
    if not is_list or not arguments:
        raise TypeError(
            f"arguments must be a list of strings, such as ['solver', 'input.txt'], not {arguments!r}. "
            "No shell is used, so nothing splits a line into words."
        )
    program, *rest = map(os.fspath, arguments)
    if shutil.which(program) is None and runs_here:  # an executor's workers may have programs that we lack
        raise FileNotFoundError(f"The program {program!r} was not found, or is not executable. Give its full path.")
    program = os.path.abspath(program) if os.path.dirname(program) else program  # it will start in another folder
    return [Template(os.fsencode(each), f"the argument {each[:40]!r}") for each in (program, *rest)]


def _read_files(files: Any) -> dict[str, Template]:
    if not isinstance(files, Mapping):
        raise TypeError(f"files is a dictionary, such as {{'input.txt': Path('template.txt')}}, not {files!r}.")
    templates = {}
    for name, source in files.items():
        path = PurePath(name)
        if path.anchor or ".." in path.parts or str(path) in (".", _STDOUT, _STDERR):
            raise ValueError(
                f"{name!r} cannot name an input file. Use a name inside the run's folder, other than {_STDOUT} and "
                f"{_STDERR}."
            )
        if not isinstance(source, str | os.PathLike):
            raise TypeError(f"files[{name!r}] must be the file's text or a Path, not {source!r}.")
        if isinstance(source, str) and os.path.isfile(source):
            raise TypeError(f"files[{name!r}] is taken as text, but names a file. Write Path({source!r}) to read it.")
        content = source.encode() if isinstance(source, str) else Path(source).read_bytes()
        templates[name] = Template(content, repr(name))
    return templates


def _read_output_tail(folder: Path) -> str:
    text = ""
    for name in (_STDOUT, _STDERR):
        if (folder / name).is_file():
            with open(folder / name, "rb") as file:
                file.seek(max(0, file.seek(0, os.SEEK_END) - 600))
                if end := file.read().decode(errors="replace").strip():
                    text += f"{name} ends with:\n{end}\n"
    return text
