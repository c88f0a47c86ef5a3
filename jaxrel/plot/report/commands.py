"""The command line, the scripts and the input files of an external solver, without credentials or directories."""

import os
import shlex
from collections.abc import Iterator
from pathlib import Path

from jaxrel.external.command import SCRIPT_SUFFIXES, Command
from jaxrel.plot.report import page
from jaxrel.plot.report.appendix import Appendix
from jaxrel.plot.report.redaction import hide_secrets

_MAX_PRINTED_LINES = 120  # of one file


def describe_command(command: Command, appendix: Appendix) -> Iterator[str]:
    arguments, files = shlex.split(command.command_line), dict(command.templates)
    for path in map(Path, filter(os.path.isabs, arguments)):
        if path.suffix.lower() in SCRIPT_SUFFIXES and os.path.isfile(path):
            files[f"{path.name}, as it reads now"] = path.read_text(encoding="utf-8", errors="replace")
    yield page.render_paragraph(
        "Each run executes this command in a new directory that holds the files below. <%E%> stands for the value of "
        "E, and parse reads the finished run."
    )
    line = shlex.join(os.path.basename(each) if os.path.isabs(each) else each for each in arguments)
    yield page.render_code(hide_secrets(line))
    for name, text in files.items():
        is_short = text.count("\n") <= _MAX_PRINTED_LINES
        summary = name if is_short else f"{name}: {text.count('\n'):,} lines, printed only when opened in the HTML file"
        yield page.render_details(summary, page.render_code(hide_secrets(text)), is_short)
    appendix.omissions.append("The solver's program, and any file that it reads but is not given as a template.")
