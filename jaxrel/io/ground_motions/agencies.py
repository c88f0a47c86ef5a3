"""The fixed layouts of strong-motion agencies. Each reader takes the lines of one channel."""

import re
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxrel.io.ground_motions.channel import Channel, Contents, matches_printed
from jaxrel.io.ground_motions.general import find_time_step
from jaxrel.io.ground_motions.section import NUMBER, Section
from jaxrel.io.ground_motions.units import IN_SI, check_unit, parse_unit

_ROW = r"^[-+\s.]*\d[-+\d\s.eE]*$"
_NOTHING = r"(?!)"
_END_MARK = r"^\s*/&|END.OF.DATA"
_HEADER_LINES = 200  # how far down a signature is sought
_KIK_NET_SENSORS = {"1": "NS1", "2": "EW1", "3": "UD1", "4": "NS2", "5": "EW2", "6": "UD2"}
_COSMOS_UNITS = {"2": "g", "4": "cm/s2"}


def _read_knet(section: Section) -> list[Channel]:
    section.read_header(_ROW, "the first row of counts", before=True)
    rate = section.require_positive(rf"^\s*Sampling Freq\(Hz\)\s*{NUMBER}", "the sampling frequency")
    duration = section.require_positive(rf"^\s*Duration Time\(s\)\s*{NUMBER}", "the duration")
    unit = check_unit(section.require(r"^\s*Scale Factor.*\((.*)\)", "the scale factor"))
    scale = section.require_positive(rf"^\s*Scale Factor\s*{NUMBER}", "the scale factor")
    scale /= section.require_positive(rf"^\s*Scale Factor.*/\s*{NUMBER}", "the scale factor")
    counts = section.read_values(round(duration * rate), 9, until=_NOTHING)
    name = section.find(r"^\s*Dir\.(.*)") or ""
    channel = Channel(scale * (counts - counts.mean()), section.location, [1 / rate], unit)
    channel.name = _KIK_NET_SENSORS.get(name, name)
    channel.check_peak(section.find(rf"^\s*Max\. Acc\. \(gal\)\s*{NUMBER}"), "cm/s2")
    return [channel]


def _read_geonet(section: Section) -> list[Channel]:
    section.read_header(r"^\s*Displacement\b", "the line on displacement")
    count = int(section.require(r"Number of points\s*(\d+)", "the number of points"))
    step = section.require_positive(rf"\bat (?:intervals of )?\s*{NUMBER}\s*s\w*(?: intervals|\s*$)", "the time step")
    unit = check_unit(
        section.require(rf"^\s*Acceleration:\s*peak\s*{NUMBER.replace('(', '(?:', 1)}\s*(\S+)", "the unit")
    )
    scale = float(section.find(rf"readings in units of\s*{NUMBER}") or 1)
    integers = section.read_header_values(40, 8)
    section.read_header_values(60, 8)
    values = scale * section.read_values(count, 8)
    channel = Channel(values, section.location, [step], unit, section.find(r"^\s*Component\s+(\S+)"))
    channel.check_peak(section.find(rf"^\s*Acceleration:\s*peak\s*{NUMBER}"))
    # Nothing marks where the velocities begin, so only the number of lines left shows that none was lost.
    left = sum(bool(line.strip()) for line in section.lines[section.at : section.stop])
    if left not in (0, np.ceil(integers[34:36] / 10).sum(), 2 * np.ceil(count / 10)):
        raise ValueError(
            f"the {left} lines after {section.location} do not match the header's count of {count} points."
        )
    section.skip(section.stop, "velocity and displacement")
    return [channel]


def _read_cesmd(section: Section) -> list[Channel]:
    section.read_header(r"POINTS OF ACC\w* DATA", "the line that announces the accelerations")
    count = int(section.require(r"(\d+)\s+POINTS OF ACC\w* DATA", "the number of points"))
    step = section.require_positive(rf"OF ACC\w* DATA EQUALLY SPACED AT\s*{NUMBER}\s*SEC", "the time step")
    unit = check_unit(section.require(r"OF ACC\w* DATA.*(?:UNITS:|\bin\b)\s*([^\s()]+)", "the unit"))
    width = int(section.find(r"OF ACC\w* DATA.*\(\d+[FE](\d+)\.") or 10)
    values = section.read_values(count, width, until=rf"POINTS OF|{_END_MARK}")
    channel = Channel(values, section.location, [step], unit, section.find(r"\bCHAN\s*\d+: *(\S+)"))
    channel.number = int(section.find(r"\bCHAN\s*(\d+):") or 0)
    peak_unit = parse_unit(section.find(r"PEAK ACCELERATION\s*=\s*\S+\s+(\S+)") or "")
    channel.check_peak(section.find(rf"PEAK ACCELERATION\s*=\s*{NUMBER}"), peak_unit)
    if section.find_line("POINTS OF") is not None:
        end = section.find_line(_END_MARK)
        if end is None or (section.find_line("POINTS OF ACC") or end) < end:
            raise ValueError(f"the channel of {section.location} has no end mark. The file is cut short or damaged.")
        section.skip(end, "velocity and displacement")
    return [channel]


def _refuse_cesmd_v1(section: Section) -> list[Channel]:
    raise ValueError("it is an uncorrected CESMD record (V1 or RAW). Use the corrected V2 file of the same record.")


def _read_cosmos(section: Section) -> list[Channel]:
    section.read_header(r"Real.header values follow", "the header of real values")
    reals = section.read_header_values(
        int(section.require(r"(\d+)\s+Real.header", "the number of real values")),
        int(section.require(r"Real.header.*\(\s*\d*[FEG](\d+)", "the format of its real values")),
    )
    section.read_header(r"^\s*\d+\s.*units\s*=.*Format\s*=", "the line that announces the data")
    data_line = section.header.splitlines()[-1]
    kind = section.require(r"\A\s*(.*?)\s*\(Format", "the kind of data")
    if re.search("veloc|displ|spectr", kind + data_line, re.IGNORECASE):
        section.skip(section.stop, kind.lower())
        return []
    count = int(data_line.split()[0])
    spelled = section.require(r"^\s*\d+\s.*units\s*=([^(,]*).*Format", "the unit")
    code = section.find(r"^\s*\d+\s.*units\s*=[^(,]*\(\s*0*(\d+)\)") or ""
    unit = parse_unit(spelled) or _COSMOS_UNITS.get(code)
    if unit is None:
        raise ValueError(f"its values are in {spelled}, not in a unit of acceleration. Use the corrected V2 file.")
    unknown = float(section.find(rf"unknown/unspecified:\s*\S+[,\s]+{NUMBER}") or -999)
    known = {number: float(value) for number, value in enumerate(reals, 1) if value != unknown}
    # Value 62 is this series' step in milliseconds; 34 is the raw record's in seconds, and may differ.
    step = known.get(62, 0) / 1000 or known.get(34, 0)
    seconds = section.find(rf"pts,\s*approx\s*{NUMBER}")
    if step <= 0 or (seconds and abs(count * step - float(seconds)) > 1 + step):
        raise ValueError(f"the header's time step of {step:g} s does not fit its {count} points and their duration.")
    width = int(section.require(r"units\s*=.*Format\s*=\s*\(\s*\d*[FEGI]S?(\d+)", "the format of its data"))
    values = section.read_values(count, width, until=_END_MARK)
    channel = Channel(values, section.location, [step], unit, section.find(r"^\s*Sta\s+Cha\w*:?\s*\d+: *([^\s(]+)"))
    channel.number = int(section.find(r"^\s*Sta\s+Cha\w*:?\s*(\d+):") or 0)
    if peak_unit := parse_unit(section.find(r"^\s*Processed.*Max\s*=\s*\S+\s+(\S+)") or ""):
        channel.check_peak(section.find(rf"^\s*Processed.*Max\s*=\s*{NUMBER}"), peak_unit)
    elif 64 in known:
        channel.check_peak(str(known[64]))
    return [channel]


def _read_smc(section: Section) -> list[Channel]:
    kind = section.lines[section.at].strip()
    if "ACCELEROGRAM" not in kind.upper():
        section.skip(section.stop, f"data of type {kind!r}")
        return []
    text_end = min(section.at + 11, section.stop)
    section.header = "\n".join(section.lines[section.at : text_end])
    section.skip(text_end, "header")
    integers, reals = section.read_header_values(48, 10), section.read_header_values(50, 15)
    rate, extremes = reals[1], abs(reals[[29, 31]])
    if not 0 < rate < 1e38:  # 1.7e38 stands for an unknown value
        raise ValueError("it gives no sampling rate, so its points are unevenly spaced. Use the corrected file.")
    section.read_header(r"^\s*[^|\s]", "the first row of accelerations", before=True)
    values = section.read_values(int(integers[16]), 10, until=_NOTHING)
    channel = Channel(values, section.location, [1 / float(rate)], "cm/s2", section.find(r"component\s*= *(\S+)"))
    if extremes.max() < 1e38:
        channel.check_peak(str(extremes.max()))
    printed = section.find(rf"\bpk[ a-z]*= *{NUMBER}")  # with no unit, so g is allowed too
    if printed and not matches_printed(abs(values).max() * IN_SI["cm/s2"] / IN_SI["g"], printed):
        channel.check_peak(printed)
    return [channel]


def _read_cwb(section: Section) -> list[Channel]:
    section.read_header(_ROW, "the first row of data", before=True)
    rate = section.require_positive(rf"SampleRate\(Hz\):\s*{NUMBER}", "the sampling rate")
    duration = section.require_positive(rf"RecordLength\(sec\):\s*{NUMBER}", "the record's length")
    unit = check_unit(section.require(r"AmplitudeUnit:\s*([^\s.]+)", "the unit"))
    names = re.findall(r"(\w+)\s*(?:\([-+]\))?[;,\s]*", section.require(r"DataSequence:\s*Time(.*)", "the columns"))
    count, first = round(duration * rate), section.at + 1
    width = int(section.find(r"Data:\s*\d*F(\d+)") or 10)
    table = section.read_values(count, width, until=_NOTHING, per_point=len(names) + 1).reshape(count, -1)
    step = find_time_step(table[:, 0], first + np.arange(count))
    channels = []
    for column, name in enumerate(names, 2):
        channel = Channel(table[:, column - 1], f"column {column}", [1 / rate], unit, name, None, column, step)
        extremes = re.findall(NUMBER, section.find(rf"AmplitudeMAX\.\s*{name}:(.*)") or "")
        channel.check_peak(max(extremes, key=lambda text: abs(float(text)), default=None))
        channels.append(channel)
    return channels


class _Layout(NamedTuple):
    name: str
    first_line: str  # of each channel
    mark: str  # a second sign, since a plain file's title may resemble the first line
    read: Callable[[Section], list[Channel]]


_LAYOUTS = (
    _Layout("K-NET", r"Origin Time\s", r"Scale Factor", _read_knet),
    _Layout("GeoNet", r"(un)?corrected accelerogram", r"^\s*Acceleration:\s*peak", _read_geonet),
    _Layout("CESMD", r"corrected accelerogram", r"POINTS OF INSTRUMENT|(?s:CHAN.*POINTS OF ACC)", _read_cesmd),
    _Layout("CESMD", r"uncorrected accelerogram data", r"\bCHAN\s*\d+:", _refuse_cesmd_v1),
    _Layout("COSMOS", r"[a-z].*\(Format v[\d.]+ with", r"header values follow", _read_cosmos),
    _Layout(
        "SMC",
        r"\d\s+((UN)?CORRECTED ACCELEROGRAM|VELOCITY|DISPLACEMENT|RESPONSE SPECTRA|FOURIER AMPL.*|UNKNOWN)\s*$",
        r"-32768|component\s*=",
        _read_smc,
    ),
    _Layout("CWB", r"#\s*Earthquake Information", r"DataSequence", _read_cwb),
    _Layout("CWB", r"#\s*StationCode", r"DataSequence", _read_cwb),
)


def read_agency_file(lines: list[str]) -> Contents | None:
    """The file's channels, or None if it has none of these layouts."""
    head = lines[:_HEADER_LINES]
    titles = head[: next((index for index, line in enumerate(head) if re.match(_ROW, line)), None)]
    for layout in _LAYOUTS:
        begins = re.compile(rf"\s*(?:{layout.first_line})", re.IGNORECASE).match
        if any(map(begins, titles)) and re.search(layout.mark, "\n".join(head), re.IGNORECASE | re.MULTILINE):
            try:
                return _read_sections(lines, [index for index, line in enumerate(lines) if begins(line)], layout)
            except ValueError as error:
                raise ValueError(f"{error} (It was read in the {layout.name} layout.)") from None
    return None


def _read_sections(lines: list[str], starts: list[int], layout: _Layout) -> Contents:
    above = Section(lines, 0, starts[0])
    above.skip(starts[0], "title")
    contents = Contents([], above.skipped)
    for start, stop in zip(starts, [*starts[1:], len(lines)], strict=True):
        section = Section(lines, start, stop)
        contents.channels += layout.read(section)
        if (stray := section.find_line(_ROW)) is not None:
            raise ValueError(f"line {stray + 1} holds numbers after the end of a channel.")
        section.skip(stop, "end mark")
        contents.skipped += section.skipped
    if not contents.channels:
        raise ValueError(f"it holds {contents.skipped[-1].partition(': ')[2]}, not accelerations.")
    return contents
