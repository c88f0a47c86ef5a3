"""`read_record`: find the layout, choose the component, and settle the step and the unit."""

import numbers
import os
import re
import warnings

from jaxrel.io.ground_motions.agencies import read_agency_file
from jaxrel.io.ground_motions.channel import LONGEST_STEP, Channel
from jaxrel.io.ground_motions.general import read_general
from jaxrel.io.ground_motions.motion import GroundMotion, check_step
from jaxrel.io.ground_motions.units import check_unit
from jaxrel.io.text import read_lines
from jaxrel.results.diagnostics import Diagnostic


def read_record(
    path: str | os.PathLike[str],
    *,
    dt: float | None = None,
    column: int | None = None,
    component: str | int | None = None,
    unit: str | None = None,
    file_unit: str | None = None,
) -> GroundMotion:
    r"""Read a ground motion. Without `unit`, the accelerations keep the file's unit, which for AT2 is g.

    Args:
        path: A PEER AT2, ESM, K-NET, KiK-net, GeoNet, CESMD V2, COSMOS, SMC or CWB file; or text or CSV with one
            value a line, several a line, or a time column.
        dt: The time step in seconds, for a file that gives none. If the file does, the two must agree.
        column: Which column holds the accelerations, counted from 1, where there are several.
        component: Which component to read where there are several: its name in the file, or its number.
        unit: The unit to convert to, such as "g", "m/s2" or "gal".
        file_unit: The unit of the file's values, for a file that gives none. If the file does, the two must agree.

    Returns:
        The motion. Its `skipped` lists what else the file held.

    Raises:
        ValueError: If the file is damaged, or leaves open something that an argument must then settle.

    Example:
        >>> import jaxrel as rel
        >>> import pathlib, tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = pathlib.Path(folder, "quake.txt")
        ...     _ = path.write_text("0.0\n0.3\n-0.1\n0.2\n")
        ...     print(rel.structures.read_record(path, dt=0.02, file_unit="g"))
        GroundMotion(4 points, dt=0.02 s, peak=0.3 g)
    """
    if column is not None and (not _is_whole(column) or column < 1):
        raise ValueError(f"column is counted from 1, and cannot be {column!r}.")
    if component is not None and not (isinstance(component, str) or _is_whole(component)):
        raise ValueError(f"component is a name or a whole number, and cannot be {component!r}.")
    if column is not None and component is not None:
        raise ValueError("Give column= or component=, not both.")
    dt = None if dt is None else check_step(dt)
    unit, file_unit = (None if each is None else check_unit(each) for each in (unit, file_unit))
    lines = read_lines(path)
    try:
        contents = read_agency_file(lines) or read_general(lines, by_column=(column, component) != (None, None))
        channel = _choose(contents.channels, column, component)
        if channel.unit and file_unit and channel.unit != file_unit:
            raise ValueError(f"the unit is {file_unit} by the file_unit argument, but {channel.unit} by the header.")
        if unit and not (channel.unit or file_unit):
            raise ValueError(f"it states no known unit, so it cannot be converted to {unit}. Pass file_unit= too.")
        others = [
            f"{each.location}: component {each.name or 'not chosen'}"
            for each in contents.channels
            if each is not channel
        ]
        motion = GroundMotion(
            channel.values,
            _reconcile_step(channel, dt),
            unit=channel.unit or file_unit,
            component=channel.name,
            skipped=(*contents.skipped, *others),
        )
    except ValueError as error:
        raise ValueError(f"{os.fspath(path)}: {error}") from None
    for warning in contents.warnings:
        warnings.warn(Diagnostic("title_may_be_data", f"{os.fspath(path)}: {warning}"), stacklevel=2)
    return motion.to(unit) if unit else motion


def _is_whole(value: object) -> bool:
    return isinstance(value, numbers.Integral) and not isinstance(value, bool)


def _normalise_name(name: str) -> str:
    """So that "E-W" is "ew", "090 deg" is "90", and "EW (g)" is "ew"."""
    name = re.sub(r"[(\[].*[)\]]|(?<=\d)\s*deg\w*|[\W_]", "", name.lower())
    return str(int(name)) if name.isdecimal() else name


def _choose(channels: list[Channel], column: int | None, component: str | int | None) -> Channel:
    numbered = [(each.number or position, each) for position, each in enumerate(channels, 1)]
    if column is not None:
        found = [each for number, each in numbered if (each.column or number) == column]
        fault = f"column {column} holds no accelerations. Columns count from 1."
    elif component is not None:
        found = [each for number, each in numbered if number == component]
        found = found or [
            each for each in channels if each.name and _normalise_name(each.name) == _normalise_name(str(component))
        ]
        fault = f"it has {len(found) or 'no'} components called {component!r}."
    else:
        found, fault = channels, f"it holds {len(channels)} separate series."
    if len(found) == 1:
        return found[0]
    listed = "; ".join(
        f"{number}{f' or {each.name!r}' if each.name else ''} ({each.location})" for number, each in numbered
    )
    keywords = "column=, counted from 1, or with component=" if channels[0].column else "component="
    raise ValueError(f"{fault} Choose one with {keywords}. The components are: {listed}.")


def _reconcile_step(channel: Channel, dt: float | None) -> float:
    def agree(first: float, second: float) -> bool:
        return abs(second - first) <= 1e-3 * first

    stated = channel.header_steps
    known = dt or channel.column_step
    # A header may give the step before resampling too. Another source then tells which is meant.
    stated = [step for step in stated if known and agree(known, step)][-1:] or stated
    for step in stated:
        if not 0 < step <= LONGEST_STEP:
            raise ValueError(f"the header's time step of {step:g} cannot be in seconds. Correct it.")
    steps = [
        ("the dt argument", dt),
        *(("the header", each) for each in stated),
        ("the time column", channel.column_step),
    ]
    given = [(source, step) for source, step in steps if step is not None]
    if not given:
        raise ValueError("the time step is missing: no header or column gives it in seconds. Pass dt=.")
    source, step = given[0]
    for other_source, other in given[1:]:
        if not agree(step, other):
            advice = " Pass the right one as dt=." if source == other_source else ""
            raise ValueError(f"the time step is {step:g} by {source}, but {other:g} by {other_source}.{advice}")
    return step
