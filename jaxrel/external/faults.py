"""Telling a fault of the machine, which stops a study, from a failure of the model, which is an undefined sample."""

import contextlib
import errno
import os
import tempfile
from collections.abc import Iterator
from pathlib import Path

# A program's output is searched only for these. The others' words also turn up in harmless warnings.
_REPORTED_ERRNOS = (errno.ENOSPC, errno.EDQUOT, errno.EMFILE)
_MACHINE_ERRNOS = {*_REPORTED_ERRNOS, errno.ENFILE, errno.ENOMEM, errno.EAGAIN, errno.EROFS, errno.EIO, errno.ESTALE}
_PROBE_BYTES = 2**13  # more than a file system keeps beside a file's name, and too few to slow a run


class MachineError(OSError):
    """The call says nothing of the model."""


def _explain_fault(what_failed: str, error: BaseException) -> MachineError:
    message = (
        f"{what_failed} ({type(error).__name__}: {error}). That is no failure of the model, so the study was stopped. "
        "Fix it and run the study again: calls that are in a journal, or that this box remembers, are not repeated."
    )
    number = errno.ENOMEM if isinstance(error, MemoryError) else getattr(error, "errno", None)
    return MachineError(number, message) if number else MachineError(message)


@contextlib.contextmanager
def raise_as_machine_error(what_failed: str) -> Iterator[None]:
    """For steps that are ours and not the model's, where no error of the system can be the sample's doing."""
    try:
        yield
    except (OSError, MemoryError) as error:
        raise _explain_fault(what_failed, error) from error


def find_machine_fault(error: BaseException) -> MachineError | None:
    """Of an exception from the user's code, which may have wrapped the system's error in its own."""
    link: BaseException | None = error
    seen = set()
    while link is not None and id(link) not in seen:
        if isinstance(link, MachineError):
            return link
        if isinstance(link, MemoryError) or (isinstance(link, OSError) and link.errno in _MACHINE_ERRNOS):
            return _explain_fault("The machine could not serve a call of the limit state", link)
        seen.add(id(link))
        link = link.__cause__ or (None if link.__suppress_context__ else link.__context__)
    return None


def check_disk_space(folder: Path) -> None:
    """Raise unless the folder still takes a file. On a full disk a program may cut its output short and exit with 0."""
    with tempfile.TemporaryFile(dir=folder) as file:
        file.write(os.urandom(_PROBE_BYTES))  # which cannot be compressed


def check_output(text: str) -> None:
    """Raise the fault that a failed program reports. It may have freed the space again as it ended."""
    for number in _REPORTED_ERRNOS:
        if os.strerror(number).lower() in text.lower():
            raise OSError(number, os.strerror(number))
