"""The lines of one channel in an agency's file, read from top to bottom so that none is passed over."""

import re

import numpy as np

from jaxrel.io.ground_motions.channel import check_count, format_line_range
from jaxrel.io.numerals import split_touching
from jaxrel.io.text import parse_number

NUMBER = r"([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)"


class Section:
    def __init__(self, lines: list[str], start: int, stop: int) -> None:
        self.lines, self.at, self.stop = lines, start, stop
        self.header = ""
        self.location = ""  # the lines that were read last
        self._skips: list[tuple[int, int, str]] = []

    @property
    def skipped(self) -> list[str]:
        return [f"{format_line_range(first, last)}: {reason}" for first, last, reason in self._skips]

    def find_line(self, pattern: str) -> int | None:
        """The index of the next line that holds the pattern."""
        search = re.compile(pattern, re.IGNORECASE).search
        return next((index for index in range(self.at, self.stop) if search(self.lines[index])), None)

    def skip(self, stop: int, reason: str) -> None:
        filled = [index + 1 for index in range(self.at, stop) if self.lines[index].strip()]
        if filled:
            continues = self._skips and self._skips[-1][1:] == (filled[0] - 1, reason)
            self._skips.append((self._skips.pop()[0] if continues else filled[0], filled[-1], reason))
        self.at = stop

    def read_header(self, last_line: str, what: str, *, before: bool = False) -> None:
        """Add to the header the lines up to the one that holds a pattern, or up to the one before it."""
        index = self.find_line(last_line)
        if index is None:
            raise ValueError(f"{what} is missing after line {self.at}. The file is cut short or damaged.")
        self.header += "\n".join(self.lines[self.at : index + (not before)]) + "\n"
        self.skip(index + (not before), "header")

    def find(self, pattern: str) -> str | None:
        match = re.search(pattern, self.header, re.IGNORECASE | re.MULTILINE)
        return match[1].strip() if match else None

    def require(self, pattern: str, what: str) -> str:
        if (found := self.find(pattern)) is None:
            raise ValueError(f"the header above line {self.at + 1} does not give {what}.")
        return found

    def require_positive(self, pattern: str, what: str) -> float:
        if not 0 < (value := float(self.require(pattern, what))) < np.inf:
            raise ValueError(f"the header above line {self.at + 1} gives {value:g} as {what}.")
        return value

    def read_header_values(self, count: int, width: int) -> np.ndarray:
        start = self.at
        values = self.read_values(count, width)
        stop, self.at = self.at, start
        self.skip(stop, "header")
        return values

    def read_values(self, count: int, width: int, *, until: str | None = None, per_point: int = 1) -> np.ndarray:
        """The next `count` points, in fields of `width` characters. With `until`, no more may precede that pattern."""
        if count < 1:
            raise ValueError(f"the header above line {self.at + 1} gives a count of {count} points.")
        stop = None if until is None else self.find_line(until)
        stop = self.stop if stop is None else stop
        values: list[float] = []
        first = last = self.at + 1
        while self.at < stop and (until is not None or len(values) < count):
            line = self.lines[self.at].rstrip()
            self.at += 1
            if not line:
                continue
            values += _read_fields(line, width) or _read_spaced(line, self.at)
            last = self.at
        self.location = format_line_range(first, last)
        check_count(count, len(values) / per_point)
        if last == len(self.lines) > first + 1 and _ends_inside_field(self.lines[-3:], width):
            raise ValueError(f"line {last} ends inside a number. The file is cut short.")
        return np.array(values)


def _ends_inside_field(lines: list[str], width: int) -> bool:
    """Whether the last of three lines stops in mid-field, where the two above show that fields are fixed."""
    first, second, last = (len(line.rstrip()) for line in lines)
    return first == second and (second - last) % width != 0


def _read_fields(line: str, width: int) -> list[float] | None:
    """Cut by position, since a value that fills its field touches the one before."""
    if len(line) % width:
        return None
    values = [parse_number(line[start : start + width].lstrip()) for start in range(0, len(line), width)]
    return None if None in values else values  # type: ignore[return-value]


def _read_spaced(line: str, number: int) -> list[float]:
    """A line whose spacing an editor has changed."""
    cells = split_touching(line).split()
    values = [parse_number(cell) for cell in cells]
    if None in values:
        raise ValueError(f"line {number} has {cells[values.index(None)][:40]!r} where a number belongs.")
    return values  # type: ignore[return-value]
