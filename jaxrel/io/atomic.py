"""Writing a file so that a crash leaves either the old one or the new one, and an error names the user's file."""

import contextlib
import errno
import os
import time
import uuid
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import BinaryIO

# Seconds between tries, 10 in all: longer outlasts slower scanners, and is later to report a lasting refusal.
_PAUSES = (0.01, 0.04, 0.15, 0.3, 0.5, *[1.0] * 9)
_ADVICE = {
    **dict.fromkeys((errno.ENOSPC, errno.EDQUOT), " Free some space, or use another disk."),
    **dict.fromkeys((errno.EACCES, errno.EPERM, errno.EROFS), " Allow writing there, or use another path."),
}


class FileHeldError(PermissionError):
    """Another program keeps a file open, which on Windows bars writing and replacing it."""


@contextlib.contextmanager
def write_atomically(path: str | os.PathLike[str]) -> Iterator[BinaryIO]:
    target = Path(path).resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot write {os.fspath(path)}: its folder does not exist.")
    with explain_os_error(f"Cannot write {os.fspath(path)}"):
        if os.path.exists(path) and not os.path.isfile(path):  # a device or a pipe must not be replaced by a file
            with open(path, "wb") as file:
                yield file
            return
        temporary = target.with_name(f".{uuid.uuid4().hex}.tmp")
        try:
            with open(temporary, "xb") as file:
                yield file
                file.flush()
                os.fsync(file.fileno())
            retry_while_locked(lambda: os.replace(temporary, target))
        finally:
            with contextlib.suppress(OSError):  # it would hide the cause
                temporary.unlink()


def check_overwrite(path: str | os.PathLike[str], kind: str, is_of_kind: Callable[[BinaryIO], bool]) -> None:
    """A writer may replace only an empty file, or one of the `kind` that it writes."""
    if not os.path.isfile(path) or not os.path.getsize(path):
        return
    with explain_os_error(f"Cannot write {os.fspath(path)}"), open(path, "rb") as file:
        if is_of_kind(file):
            return
    raise ValueError(f"{os.fspath(path)} is not {kind}, and is left as it is. Give another path, or delete the file.")


@contextlib.contextmanager
def explain_os_error(what_failed: str) -> Iterator[None]:
    """The system's own errors name a temporary file, or none."""
    try:
        yield
    except OSError as error:
        advice = "" if isinstance(error, FileHeldError) else _ADVICE.get(error.errno or 0, "")
        message = f"{what_failed}: {error.strerror or error}.{advice}"
        kind = FileHeldError if isinstance(error, FileHeldError) else OSError  # OSError picks its subclass by errno
        raise (kind(error.errno, message) if error.errno else kind(message)) from error


def retry_while_locked[T](action: Callable[[], T]) -> T:
    """Virus scanners and sync clients open each new file for a moment."""
    pauses = iter(_PAUSES)
    while True:
        try:
            return action()
        except PermissionError as error:
            if (pause := next(pauses, None)) is None:
                reason = "it is read-only, or another program holds it, such as a virus scanner or a sync client"
                raise FileHeldError(errno.EACCES, reason) from error
        time.sleep(pause)
