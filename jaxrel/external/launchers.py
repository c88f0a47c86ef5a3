"""What to hand to the system so that the program that was found starts, and gets its arguments as they are."""

import errno
import ntpath
import os
import re
import shutil
import sys
from collections.abc import Sequence


def build_command_line(arguments: Sequence[str]) -> list[str] | str:
    """Made where the program runs, since a worker may keep it elsewhere."""
    program, *rest = arguments
    if found := shutil.which(program):  # given a bare name, Windows looks only for an .exe
        program = found if ntpath.isabs(found) else os.path.abspath(found)  # it will start in another folder
    if sys.platform == "win32" and program.rstrip(". ").lower().endswith((".bat", ".cmd")):
        # Windows has cmd.exe read a batch file's arguments, by rules that `subprocess` does not quote for.
        shell = ntpath.join(os.environ.get("SYSTEMROOT", r"C:\Windows"), "System32", "cmd.exe")
        return f'"{shell}" /e:on /v:off /d /s /c "{" ".join(map(_quote_for_cmd, [program, *rest]))}"'
    return [program, *rest]


def _quote_for_cmd(text: str) -> str:
    if re.search(r"[\r\n\0]", text):
        raise OSError(errno.EINVAL, f"A batch file cannot be given a line break, as in {text!r}. Put it in a file")
    if re.fullmatch(r"[\w#$*+\-./:?@\\]+", text, re.ASCII):
        return text  # a script that compares %1 with a word would see the quotes
    # A doubled quote keeps cmd.exe inside the quotes. Backslashes before one are halved by the program that gets them.
    text = re.sub(r'(\\+)(?="|\Z)', r"\1\1", text).replace('"', '""')
    # Quotes do not stop %NAME% from being expanded. An empty slice of %cd% after each % does.
    return '"' + text.replace("%", "%%cd:~,%") + '"'
