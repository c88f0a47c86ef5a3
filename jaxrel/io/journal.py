"""An append-only record of a costly model's calls: CSV with exact floats and a checksum on each line."""

import codecs
import contextlib
import csv
import functools
import io
import math
import os
import re
import sys
import threading
import time
import zlib
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import BinaryIO

import numpy as np

from jaxrel.engine.messages import format_names
from jaxrel.io.atomic import explain_os_error, retry_while_locked
from jaxrel.io.nearly_equal import NearlyEqual
from jaxrel.io.spreadsheets import escape_formula

# Version 2 puts an apostrophe before each name that looks like a formula or starts with an apostrophe. Version 3 may
# have a column "out:name" for each named output in place of the column "g", and escapes an input that starts so.
# A file of an earlier version is appended to under its own header.
VERSION = 3
_TITLES = {version: b"# jaxrel journal version %d" % version for version in range(1, VERSION + 1)}
_LAST_COLUMNS = ["failure", "model", "crc32"]
_OUTPUT_PREFIX = "out:"
_MARGIN = ("",)  # the output labels of a function that returns g itself
_SECONDS_BETWEEN_SYNCS = 1.0  # every costly call reaches the disk, and cheap ones do not wait for it


def is_journal(path: str | os.PathLike[str]) -> bool:
    """Also one that was saved again in another form, which must be refused and not read as a plain table."""
    with open(path, "rb") as file:
        return b"# jaxrel journal version" in file.read(200).replace(b"\0", b"").split(b"\n")[0]


def read_journal(path: str | os.PathLike[str]) -> tuple[dict[str, np.ndarray], int]:
    """Columns of the inputs and results, with each point once, and how many points were left out as undefined."""
    contents = _Contents(os.fspath(path))
    with open(path, "rb") as file:
        contents.refresh(file)
    if not contents.results:
        raise ValueError(f"The journal {os.fspath(path)} holds no call that gave a number.")
    labels = contents.labels or []
    inputs, values = contents.stack_results()
    by_label = dict(zip(sorted(labels), inputs.T, strict=True))
    columns = {label: by_label[label] for label in labels}
    for label, column in zip(contents.outputs, values.T, strict=True):
        name = label or "g"
        while name in columns:
            name += "_"
        columns[name] = column
    return columns, len(contents.failed - contents.results.keys())


class Journal:
    """Threads and processes may share the file. Each holds a lock on it while it reads or appends.

    `model` is a word that is written on each line, to tell which function made it.
    """

    def __init__(self, path: str | os.PathLike[str], model: str) -> None:
        self.path, self.model = Path(path).absolute(), model
        if not self.path.parent.is_dir():
            raise FileNotFoundError(f"Cannot keep the journal {os.fspath(path)}: its folder does not exist.")
        self._contents, self._lock, self._synced = _Contents(str(self.path)), threading.Lock(), -math.inf
        self._expected: list[str] = []
        self._unwritten: list[tuple[Sequence[str], np.ndarray, np.ndarray, str, Sequence[str]]] = []
        self._has_appended = False
        with self._open_refreshed():  # so that a file which cannot be used is found before a call is paid for
            pass

    def expect(self, labels: Sequence[str], has_named_outputs: bool = False) -> None:
        """Refuse inputs other than the file's, and another kind of result. The order of the inputs is free."""
        for label in labels:
            if not label.isprintable():
                raise ValueError(f"A journal cannot hold the name {label!r}. Use printable characters.")
        with self._open_refreshed():
            self._expected = self._check_columns(labels)
            if self.outputs and (self.outputs != _MARGIN) != has_named_outputs:
                kinds = ("values of g", "named outputs")
                raise ValueError(
                    f"The journal {self.path} holds {kinds[not has_named_outputs]}, and this problem needs "
                    f"{kinds[has_named_outputs]}. Give this problem a journal of its own."
                )

    @property
    def outputs(self) -> tuple[str, ...]:
        """The labels of the results: one empty label for g, and none before the first call."""
        return self._contents.outputs

    def look_up(self, labels: Sequence[str], rows: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Fill in the row of `values` for each of `rows` that has a result, and return which have one."""
        self._write_pending()
        with self._open_refreshed():
            self._check_columns(labels)
            return self._contents.look_up(rows[:, _argsort_labels(labels)], values)

    def read_results(
        self, labels: Sequence[str], *, as_replayed: bool = False
    ) -> tuple[np.ndarray, np.ndarray, list[str]]:
        """The inputs, results and `model` of the calls that gave a result.

        With `as_replayed`, only those that `look_up` has found, until this object appends a call. A script that is
        run again then sees the results in the order in which it first saw them, and makes the same choices.
        """
        self._write_pending()
        with self._open_refreshed():
            self._check_columns(labels)
            contents = self._contents
            if not contents.results:
                return np.empty((0, len(labels))), np.empty((0, len(contents.outputs))), []
            rows, values = contents.stack_results()
            indices = sorted(contents.found) if as_replayed and not self._has_appended else list(range(len(rows)))
            rows = rows[:, np.argsort(_argsort_labels(labels))]
            return rows[indices], values[indices], [contents.models[index] for index in indices]

    def _write_pending(self) -> None:
        while self._unwritten:
            self.append(*self._unwritten.pop())

    def has_tried(self, labels: Sequence[str], rows: np.ndarray) -> bool:
        """Whether every row is in the journal as undefined."""
        return all(row.tobytes() in self._contents.failed for row in rows[:, _argsort_labels(labels)])

    def check_writable(self) -> None:
        with self._open_refreshed(to_write=True):
            pass

    def append(
        self,
        labels: Sequence[str],
        rows: np.ndarray,
        values: np.ndarray,
        failure: str,
        outputs: Sequence[str] = _MARGIN,
    ) -> None:
        """`failure` goes beside each row of NaN. Results that cannot be written wait for the next look-up."""
        values = values.reshape(len(rows), len(outputs))
        is_defined = ~np.isnan(values).all(axis=1)
        self._has_appended |= bool(is_defined.any())  # a replay repeats the undefined calls
        try:
            with self._open_refreshed(to_write=True) as file:
                self._write(file, self._format_lines(labels, rows, values, failure, outputs))
        except OSError:
            if is_defined.any():  # what stopped this write may also have failed the call
                self._unwritten.append((labels, rows[is_defined], values[is_defined], "", outputs))
            raise

    def _format_lines(
        self, labels: Sequence[str], rows: np.ndarray, values: np.ndarray, failure: str, outputs: Sequence[str]
    ) -> list[bytes]:
        columns = self._check_columns(labels)
        if self.outputs and self.outputs != tuple(outputs):
            raise ValueError(
                f"The journal {self.path} holds the outputs {format_names(self.outputs)}, not {format_names(outputs)}. "
                "Give this problem a journal of its own."
            )
        lines = [] if self._contents.header else _format_header(columns, outputs)
        position = {label: index for index, label in enumerate(labels)}
        reason = escape_formula(ascii(" ".join(failure.split())[:300])[1:-1])
        seed = zlib.crc32(self._contents.header or lines[1])
        for row, result in zip(rows[:, [position[each] for each in columns]].tolist(), values.tolist(), strict=True):
            body = _format_csv_line([*map(repr, row + result), reason * all(map(math.isnan, result)), self.model])
            lines.append(b"%s,%08x" % (body, zlib.crc32(body, seed)))
        return lines

    def _write(self, file: BinaryIO, lines: list[bytes]) -> None:
        contents = self._contents
        if file.tell() > contents.offset:
            file.truncate(contents.offset)  # a torn line
        start = b"\n" if contents.last and not contents.last.endswith((b"\n", b"\r")) else b""
        left = start + b"\n".join(lines) + b"\n"
        while left:
            left = left[file.write(left) :]
        if time.monotonic() - self._synced > _SECONDS_BETWEEN_SYNCS:
            os.fsync(file.fileno())
            self._synced = time.monotonic()

    def _check_columns(self, labels: Sequence[str]) -> list[str]:
        held = self._contents.labels
        if held is not None and sorted(held) != sorted(labels):
            only_there, only_here = sorted({*held} - {*labels}), sorted({*labels} - {*held})
            raise ValueError(
                f"The journal {self.path} is of other variables. Only in the journal: {format_names(only_there)}. "
                f"Only in this problem: {format_names(only_here)}. Give this problem a journal of its own."
            )
        return held or (self._expected if sorted(self._expected) == sorted(labels) else list(labels))

    @contextlib.contextmanager
    def _open_refreshed(self, to_write: bool = False) -> Iterator[BinaryIO]:
        to_write = to_write or not os.path.exists(self.path)
        with (
            self._lock,
            explain_os_error(f"Cannot {'write' if to_write else 'read'} the journal {self.path}"),
            _open(self.path, to_write) as file,
            _lock_file(file),
        ):
            self._contents.refresh(file)
            yield file


class _Contents:
    """What has been read of a file so far. A point's key is its inputs' bytes, in the order of the sorted labels."""

    def __init__(self, name: str) -> None:
        self._name = name
        self._reset()

    def _reset(self) -> None:
        self.results: dict[bytes, int] = {}  # indices of `_values` and `models`
        self._values: list[bytes] = []
        self.found: set[int] = set()  # the indices that `look_up` has returned
        self.failed: set[bytes] = set()
        self.models: list[str] = []
        self.outputs: tuple[str, ...] = ()
        self.labels: list[str] | None = None
        self.header = self.last = b""
        self.offset = self._line_number = 0
        self.__dict__.pop("_earlier", None)

    def stack_results(self) -> tuple[np.ndarray, np.ndarray]:
        """The inputs and the results, of which there must be some."""
        rows, values = (np.frombuffer(b"".join(each)) for each in (self.results, self._values))
        return rows.reshape(len(self.results), -1), values.reshape(len(self.results), -1)

    def look_up(self, rows: np.ndarray, values: np.ndarray) -> np.ndarray:
        indices = np.array([self.results.get(row.tobytes(), np.nan) for row in rows], float)
        if self._earlier is not None and (missing := np.isnan(indices)).any():
            indices[missing] = self._earlier.look_up(rows[missing])
        is_found = ~np.isnan(indices)
        if found := indices[is_found].astype(int).tolist():
            values[is_found] = np.frombuffer(b"".join(self._values[index] for index in found)).reshape(len(found), -1)
            self.found.update(found)
        return is_found

    @functools.cached_property
    def _earlier(self) -> NearlyEqual | None:
        """The calls from before the first look-up, which other arithmetic may have placed."""
        return NearlyEqual(self.stack_results()[0], np.arange(len(self.results))) if self.results else None

    def refresh(self, file: BinaryIO) -> None:
        """Read on from `offset`, which is left before a torn last line."""
        file.seek(self.offset - len(self.last))
        if file.read(len(self.last)) != self.last:  # the file was edited or replaced
            self._reset()
            file.seek(0)
        if not self.header:
            self._check_title(file.read(200))
            file.seek(0)
        lines = file.read().splitlines(keepends=True)
        if not self.header:
            if len(lines) < 2 or not lines[1].endswith((b"\n", b"\r")):
                return  # the first write was torn
            self._read_header(lines[0], lines[1])
            del lines[:2]
        for line in lines:
            if line.strip() and not self._read_call(line.strip()):
                if not line.endswith((b"\n", b"\r")):
                    return
                raise ValueError(
                    f"Line {self._line_number + 1} of the journal {self._name} is damaged: it does not match its "
                    "checksum. Delete that line. If the file was edited or saved by a spreadsheet, use the original."
                )
            self.offset, self.last = self.offset + len(line), (self.last + line)[-64:]
            self._line_number += line.endswith((b"\n", b"\r"))

    def _check_title(self, start: bytes) -> None:
        title = re.match(rb"# jaxrel journal version (\d+)[ \t]*[\r\n]", start.removeprefix(codecs.BOM_UTF8))
        if title and int(title[1]) > VERSION:
            raise ValueError(
                f"The journal {self._name} has version {int(title[1])}, and this jaxrel reads up to version {VERSION}. "
                "Upgrade jaxrel."
            )
        if (title and int(title[1]) in _TITLES) or any(each.startswith(start) for each in _TITLES.values()):
            return
        if b"jaxrel journal" in start.replace(b"\0", b""):
            raise ValueError(
                f"The journal {self._name} was saved again in another form. It must be UTF-8 text whose first line is "
                f"like {_TITLES[VERSION].decode()!r}. Use the original."
            )
        raise ValueError(f"{self._name} is not a jaxrel journal, and is left as it is. Give journal= another path.")

    def _read_header(self, title: bytes, line: bytes) -> None:
        names = next(csv.reader([line.rstrip().decode(errors="replace")]), [])
        version, columns = int(title.split()[-1]), names[: -len(_LAST_COLUMNS)]
        named = [each for each in columns if each.startswith(_OUTPUT_PREFIX)] if version >= 3 else []
        results = named or ["g"]
        labels = columns[: -len(results)]
        if version >= 2:
            labels = [label.removeprefix("'") for label in labels]
        if not labels or names[len(labels) :] != results + _LAST_COLUMNS or len({*labels}) < len(labels):
            raise ValueError(
                f"Line 2 of the journal {self._name} is damaged: it must name each input once, and end with "
                f"{','.join(results[-1:] + _LAST_COLUMNS)!r}. Use the original."
            )
        self.outputs = tuple(each.removeprefix(_OUTPUT_PREFIX) for each in named) or _MARGIN
        self.labels, self._order, self.last = labels, _argsort_labels(labels), line
        self.header, self.offset, self._line_number = line.rstrip(), len(title) + len(line), 2
        self._seed = zlib.crc32(self.header)  # so that a column cannot be renamed unnoticed

    def _read_call(self, line: bytes) -> bool:
        body, _, checksum = line.rpartition(b",")
        cells, width = body.split(b","), len(self._order)
        if len(cells) < width + len(self.outputs) + 2 or checksum != b"%08x" % zlib.crc32(body, self._seed):
            return False
        key = np.array([float(cells[index]) for index in self._order]).tobytes()
        values = list(map(float, cells[width : width + len(self.outputs)]))
        if all(map(math.isnan, values)):
            self.failed.add(key)
        elif key not in self.results:
            self.results[key] = len(self._values)
            self._values.append(np.array(values).tobytes())
            self.models.append(sys.intern(cells[-1].decode(errors="replace")))
        return True


def _format_header(labels: Sequence[str], outputs: Sequence[str]) -> list[bytes]:
    escaped = [f"'{each}" if each.startswith(("'", _OUTPUT_PREFIX)) else escape_formula(each) for each in labels]
    results = [_OUTPUT_PREFIX + each if each else "g" for each in outputs]
    return [_TITLES[VERSION], _format_csv_line([*escaped, *results, *_LAST_COLUMNS])]


def _argsort_labels(labels: Sequence[str]) -> list[int]:
    return sorted(range(len(labels)), key=labels.__getitem__)


def _format_csv_line(cells: Sequence[str]) -> bytes:
    text = io.StringIO()
    csv.writer(text, lineterminator="").writerow(cells)
    return text.getvalue().encode()


def _open(path: Path, to_write: bool) -> BinaryIO:
    def attempt() -> BinaryIO:
        # Unbuffered, or closing would write the rest of a failed line after the lock is given up.
        return open(path, "a+b" if to_write else "rb", buffering=0)

    may_be_held = sys.platform == "win32" and os.access(path, os.W_OK if to_write else os.R_OK)
    return retry_while_locked(attempt) if may_be_held else attempt()


@contextlib.contextmanager
def _lock_file(file: BinaryIO) -> Iterator[None]:
    if sys.platform == "win32":
        yield
        return
    import fcntl

    with contextlib.suppress(OSError):  # some clusters' file systems have no locks
        fcntl.flock(file, fcntl.LOCK_EX if file.writable() else fcntl.LOCK_SH)
    try:
        yield
    finally:
        with contextlib.suppress(OSError):
            fcntl.flock(file, fcntl.LOCK_UN)  # closing is not enough if a forked worker has inherited the file
