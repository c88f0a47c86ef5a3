"""Where a report may be written. The command line asks before it runs an analysis or loads Matplotlib."""

import os
import re
from pathlib import Path

from jaxrel.io.atomic import check_overwrite

# The head of every release's page. An edit of the style sheet's start needs a second pattern here.
_REPORT_HEAD = re.compile(rb"<!DOCTYPE html>.*</title><style>\s*body \{ font: 15px/1\.45 system-ui", re.DOTALL)
_HEAD_BYTES = 2**16


def check_report_path(path: str | os.PathLike[str]) -> None:
    check_overwrite(path, "a jaxrel report", lambda file: bool(_REPORT_HEAD.match(file.read(_HEAD_BYTES))))
    if Path(path).suffix.lower() not in ("", ".html", ".htm"):
        raise ValueError(f"A report needs the name of an .html file, not {os.fspath(path)}.")
