"""The cautious reader of rows of numbers: one series wrapped over lines, or columns with or without times."""

import re
import statistics

import numpy as np

from jaxrel.io.ground_motions import headers
from jaxrel.io.ground_motions.channel import LONGEST_STEP, Channel, Contents, check_count, format_line_range
from jaxrel.io.ground_motions.rows import Rows, read_rows

_FEW_ROWS = 20  # up to here a column may rise or look smooth by chance
_LIKE_A_ROW = re.compile(r'""|-|"?(?:[a-z]+ |[~<>] ?)[-+]?\d*[.,]\d+"?|[-+]?\d*\.\d+[\s,;]+[^\d]+')
_TIME_OF_DAY = re.compile(r"(?:(\d+):)?(\d\d):(\d\d(?:[.,]\d+)?)")


def read_general(lines: list[str], *, by_column: bool) -> Contents:
    """`by_column` says that the user chose a column, so that the rows are not one wrapped series."""
    rows = read_rows(lines)
    titles = list(rows.titles.values())
    header = headers.read_header(titles)
    skipped = [f"line {number}: title {line.strip()!r}" for number, line in rows.titles.items()]
    skipped += [f"line {number}: comment {line.strip()!r}" for number, line in rows.comments.items()]
    if header.count is None and (stated := _read_count_and_step(rows)):
        header.count, header.steps, used = stated[0], [*header.steps, stated[1]], 2 // rows.widths[0]
        skipped.append(
            f"{format_line_range(rows.lines[0], rows.lines[used - 1])}: the number of points and the time step"
        )
        rows.values, rows.lines, rows.widths = rows.values[2:], rows.lines[used:], rows.widths[used:]
    elif header.count is None and _starts_with_count(rows):
        header.count = int(rows.values[0])
        skipped.append(f"line {rows.lines[0]}: the number of points")
        rows.values, rows.lines, rows.widths = rows.values[1:], rows.lines[1:], rows.widths[1:]
    elif titles and rows.widths[0] == 1 and headers.is_header_key(titles[-1]):
        raise ValueError(f"line {rows.lines[0]} may be the value of {titles[-1]!r} above it. Put the two on one line.")
    width = statistics.mode(rows.widths.tolist())
    labels = headers.split_labels(titles, rows.separator, width + len(rows.texts))
    if _is_wrapped(rows, width, header.count, labels, by_column):
        channels = [Channel(rows.values, format_line_range(rows.lines[0], rows.lines[-1]), [])]
    else:
        channels = _read_columns(rows, width, labels, header.count, skipped)
    for channel in channels:
        check_count(header.count, len(channel.values))
        if channel.unit and header.unit and channel.unit != header.unit and len(channels) == 1:
            raise ValueError(f"the unit is {header.unit} by the header, but {channel.unit} by the column's label.")
        channel.header_steps, channel.unit = header.steps, channel.unit or header.unit
        if len(channels) == 1:
            channel.name = header.component or channel.name
            channel.check_peak(header.peak, header.peak_unit)
    return Contents(channels, skipped, _check_line_above_data(lines, rows))


def _check_line_above_data(lines: list[str], rows: Rows) -> list[str]:
    """The line above the first row may be a first row that is damaged, which no count or time would reveal."""
    number = int(rows.lines[0]) - 1
    line = lines[number - 1].strip() if number else ""
    if not _LIKE_A_ROW.fullmatch(line) or headers.read_header([line]).steps:
        return []
    if rows.widths[0] > 1 and not re.match(r"[-+]?\d*\.\d", line):
        return []
    return [f"line {number}, {line[:40]!r}, was skipped as a title. If it is the first value, correct it."]


def _starts_with_count(rows: Rows) -> bool:
    """Whether the first row is a number of points, being a whole number that fits or is far above every value."""
    first, rest = rows.values[0], abs(rows.values[1:])
    if rows.widths[0] != 1 or first < 10 or first % 1 or not len(rest) or rows.texts:
        return False
    return bool(first in (len(rest), len(rows.lines) - 1) or first > 50 * rest.max())


def _read_count_and_step(rows: Rows) -> tuple[int, float] | None:
    """From a first row such as `200 0.01`, in either order or on two lines, which the rows below must bear out."""
    if len(rows.lines) < 4 or 2 not in (rows.widths[0], rows.widths[:2].sum()) or rows.texts:
        return None
    (step, count), below = sorted(rows.values[:2]), rows.values[2 :: rows.widths[1]]
    if count < 10 or count % 1 or not 0 < step <= LONGEST_STEP:
        return None
    if rows.widths[0] == 1:
        return (int(count), float(step)) if count in (len(rows.values) - 2, len(rows.lines) - 2) else None
    has_times = rows.widths[1] > 1 and np.isclose(below[1] - below[0], step)
    if has_times and np.isclose(below[0] - rows.values[0], step):
        return None  # it is the first time and its value
    is_borne_out = has_times or rows.widths[1] != 2 or count in (len(rows.values) - 2, len(rows.lines) - 1)
    return (int(count), float(step)) if is_borne_out else None


def _is_wrapped(rows: Rows, width: int, count: int | None, labels: list[str], by_column: bool) -> bool:
    if rows.texts or (width == 1 and rows.widths.max() == 1):
        return False
    if count == len(rows.values):
        return True
    if width > _FEW_ROWS and _looks_like_time(rows.values[: rows.widths[0]]):
        raise ValueError(f"line {rows.lines[0]} holds the times. Save them as a column.")
    table = rows.values[np.repeat(rows.widths == width, rows.widths)].reshape(-1, width)
    if by_column or _find_rising(table) or count == len(table):
        return False
    if count is not None:
        return True
    is_whole = bool(rows.widths[-1] >= width)
    _check_widths(rows, width, len(rows.lines) - (not is_whole))
    if _looks_like_components(table, _are_labels(labels, rows), is_whole):
        return False
    _refuse_gaps(rows, only_comments=True)
    return True


def _are_labels(labels: list[str], rows: Rows) -> bool:
    """As opposed to a sentence that happens to have a word for each column."""
    if not labels:
        return False
    is_divided = re.search(r"[,;\t|]", rows.titles[max(rows.titles)].strip(",; \t"))
    return bool(is_divided) or all(re.fullmatch(r"(?i)[a-z][-\w]{0,2}|acc\S*|.*[)\]]", label) for label in labels)


def _check_widths(rows: Rows, width: int, stop: int | None = None) -> None:
    for at in np.flatnonzero(rows.widths[:stop] != width):
        raise ValueError(f"line {rows.lines[at]} has {rows.widths[at]} values where the other lines have {width}.")


def _read_columns(rows: Rows, width: int, labels: list[str], count: int | None, skipped: list[str]) -> list[Channel]:
    _check_widths(rows, width)
    table = rows.values.reshape(-1, width)
    indices = [index for index in range(width + len(rows.texts)) if index not in rows.texts][:width]
    names = [labels[location] if labels else "" for location in indices]
    rising = _find_rising(table) if width > 1 else []
    if width == 2 and rising == [0, 1] and np.median(np.diff(table[:, 0])) <= LONGEST_STEP:
        rising = [0]  # a ramp against time
    step = _read_clock(table, rising, names, rows.lines) if rising else None
    if step is None and rows.texts:
        step = _read_text_columns(rows, has_counter=bool(rising))
    if not rising and step is None and count is None:
        _refuse_gaps(rows, only_comments=width > 1)
    skipped += [f"column {index + 1}: text" for index, cells in rows.texts.items() if any(cells)]
    channels = []
    for index, (location, name) in enumerate(zip(indices, names, strict=True)):
        values = table[:, index]
        if index in rising or (width == 1 and count is None and _rises_evenly(values)):
            skipped.append(f"column {location + 1}: times or a counter")
        elif headers.is_other_quantity(name):
            skipped.append(f"column {location + 1}: {name!r}, a velocity or a displacement")
        else:
            label = name if len(labels) > 1 else None  # above a single column, a label may be any title
            unit = headers.find_label_unit(name)
            channels.append(
                Channel(values, f"column {location + 1}", [], unit, label or None, None, location + 1, step)
            )
    if not channels:
        held = "a velocity or a displacement" if any(map(headers.is_other_quantity, names)) else "times"
        raise ValueError(f"it holds {held} and no accelerations ({'; '.join(skipped[-width:])}).")
    return channels


def _find_rising(table: np.ndarray) -> list[int]:
    """The columns of times and counters. In a few rows only the first, or one that starts at zero, is believed."""
    if len(table) < 2:
        return []
    return [
        index
        for index, values in enumerate(table.T)
        if (index == 0 or len(table) > _FEW_ROWS or (len(table) > 3 and values[0] == 0)) and _looks_like_time(values)
    ]


def _read_clock(table: np.ndarray, rising: list[int], names: list[str], lines: np.ndarray) -> float | None:
    """The step of the time column; None if there is only a counter."""
    in_ms = [bool(re.search(r"(?i)(?<![a-z])(ms|msecs?|millis\w*)\b", name)) for name in names]
    columns = [table[:, index] / (1000 if in_ms[index] else 1) for index in rising]
    clocks = [times for times in columns if np.median(np.diff(times)) <= LONGEST_STEP]
    if any(np.any(times != clocks[0]) for times in clocks):
        raise ValueError("each line holds several times. Save one time and one acceleration a line.")
    return find_time_step((clocks or columns)[0], lines)


def _read_text_columns(rows: Rows, has_counter: bool) -> float | None:
    """The step of a column of times of day. With no times, text that changes may mark a title or another channel."""
    for cells in rows.texts.values():
        stamps = [match for match in map(_TIME_OF_DAY.search, cells) if match]
        if len(stamps) == len(cells) > 1 and stamps[0][0] != stamps[1][0]:
            times = [3600 * int(each[1] or 0) + 60 * int(each[2]) + float(each[3].replace(",", ".")) for each in stamps]
            seconds = np.unwrap(times, period=86400 if stamps[0][1] else 3600)
            return find_time_step(np.round(seconds - seconds[0], 9), rows.lines)
    for index, cells in rows.texts.items() if not has_counter else ():
        if len(set(cells)) == len(cells) or ":" in cells[-1]:  # a name for each row, or a coarse time
            cells = [re.sub(r"\d+", "0", cell) for cell in cells]
        if (at := next((at for at, cell in enumerate(cells) if cell != cells[-1]), None)) is not None:
            raise ValueError(
                f"the text in column {index + 1} differs between line {rows.lines[at]} and line {rows.lines[-1]}, "
                "so these rows may not be one series. Keep the rows of one series, or delete that column."
            )
    return None


def _refuse_gaps(rows: Rows, only_comments: bool) -> None:
    """With no times, an empty line or a row that is commented out would shift all that follows."""
    for number, line in rows.comments.items():
        if number < rows.lines[-1] and re.fullmatch(r"\W*\d[-+\d\s.,;eE]*", line):
            raise ValueError(f"line {number} is a comment that holds numbers. Restore it or delete it.")
    spacing = np.diff(rows.lines - np.searchsorted(sorted(rows.comments), rows.lines))
    for at in () if only_comments else np.flatnonzero(spacing > spacing.min(initial=len(rows.lines))):
        raise ValueError(f"line {rows.lines[at] + 1} is empty, and may be a missing value. Fill it or delete it.")


def _rises_evenly(values: np.ndarray) -> bool:
    return len(values) > _FEW_ROWS and values[1] > values[0] and np.allclose(np.diff(values), values[1] - values[0])


def _looks_like_time(values: np.ndarray) -> bool:
    steps = np.diff(values)
    if len(steps) < _FEW_ROWS:  # a few accelerations may rise by chance, but not evenly
        return bool(len(steps) and steps.min() > 0 and np.mean(abs(steps / np.median(steps) - 1) < 0.01) > 0.6)
    return bool(np.mean(steps >= 0) > 0.95 and np.mean(steps > 0) > 0.3) or bool(np.mean(steps < 0) > 0.95)


def _looks_like_components(table: np.ndarray, has_labels: bool, is_whole: bool) -> bool:
    """A wrapped series is smooth along its lines, and does not know where they break."""
    if len(table) <= _FEW_ROWS:
        return has_labels and is_whole
    down, along = (abs(np.diff(table, axis=axis)).mean() for axis in (0, 1))
    # A short last line speaks for wrapping, so it takes stronger evidence to call the file cut short.
    if down < (0.8 if is_whole else 0.4) * along or (has_labels and is_whole and along > 0.7 * down):
        return True
    jumps = np.diff(table.ravel())[: -table.shape[1] + 1].reshape(-1, table.shape[1])
    return _differs_by_column(abs(table)) or _differs_by_column(abs(jumps))


def _differs_by_column(sizes: np.ndarray) -> bool:
    """Whether one column's mean is a tenth off the others', by more than the five standard errors of chance."""
    excess = sizes - sizes.mean(axis=1, keepdims=True)
    least = np.maximum(0.1 * sizes.mean(), 5 * excess.std(axis=0) / np.sqrt(len(sizes)))
    return bool(np.any(abs(excess.mean(axis=0)) > least))


def find_time_step(times: np.ndarray, lines: np.ndarray) -> float | None:
    """The step of a column that must rise evenly; None if it is too long to be in seconds."""
    steps = np.diff(times)
    usual = np.median(steps)
    for at in np.flatnonzero((abs(steps - usual) > 0.05 * usual) | (steps <= 0)) + 1:
        raise ValueError(
            f"the times must rise in equal steps, but line {lines[at]} has {times[at]:g} after {times[at - 1]:g}."
        )
    step = float(f"{(times[-1] - times[0]) / len(steps):.10g}")
    if abs(times - times[0] - step * np.arange(len(times))).max() > step / 2:
        raise ValueError("the times must rise in equal steps, but their step drifts.")
    return step if step <= LONGEST_STEP else None
