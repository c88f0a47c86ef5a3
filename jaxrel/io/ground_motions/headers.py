"""What the lines above the numbers state: in PEER AT2, in ESM, and in the free wording of other files."""

import dataclasses
import re

from jaxrel.io.ground_motions.channel import LONGEST_STEP
from jaxrel.io.ground_motions.units import is_velocity_or_length, parse_unit
from jaxrel.io.text import parse_number


def _compile(pattern: str) -> re.Pattern[str]:
    return re.compile(pattern, re.IGNORECASE | re.MULTILINE)


_VALUE = r"(?P<value>(?:\d+[.,]\d+|\d+\.?|[.,]\d+)(?:[eEdD][-+]?\d+)?)"
_IS = r"(?:[ \t=:;,|]|\b(?:of|is)\b)*?"  # between a name and its value
_NAMED_UNIT = r"(?:[ ,]*[(\[]?(?:in )?(?P<unit>m?s|m?secs?|(?:milli)?seconds?|k?Hz|sps)\b\.?[)\]]?)?"
_STEP_NAME = (
    r"\b(?:dt|delta ?t|Δt|delta(?= *=)|(?:time|sampl\w*) ?(?:step|incr\w*|interval|period|spacing)|step size"
    r"|^\W*(?:step|interval)(?= *[=:(\[])|equal(?:ly)?[- ]spac\w+(?: intervals)?(?: at)?|at (?:equal )?intervals)"
)
_RATE_NAME = r"\b(?:sampl\w* ?(?:freq\w*\.?|rate)|samples (?:per |/ ?)sec\w*|fs(?= *[=:(])|sps)"
_COUNT_NAME = r"\b(?:NPTS|NDATA|(?:number|no\.?) of (?:data points|points|samples|data|values))"
_STEPS = (
    _compile(rf"{_STEP_NAME}{_NAMED_UNIT}{_IS}{_VALUE}(?:/(?P<divisor>\d+))?[ \t,;(\[]*(?P<after>ms|millis)?"),
    _compile(rf"\bat +{_VALUE} *(?P<after>ms)?[a-z.]* intervals"),
    _compile(rf"^\W*\d+[ \t,;]+{_VALUE}[ \t,;]+NPTS\W+DT"),
)
_RATES = (
    _compile(rf"{_RATE_NAME}{_NAMED_UNIT}{_IS}{_VALUE} *(?P<after>kHz|ms)?"),
    _compile(rf"(?<![\w.]){_VALUE} *(?:sps\b|(?:samples|pts|points) ?(?:/|per) ?s)"),
    _compile(rf"\bsampled at +{_VALUE} *(?P<after>k)?Hz"),
)
_COUNTS = (
    _compile(r"^\W*(\d+)[ \t,;]+\S+?[ \t,;]+NPTS\W+DT"),
    _compile(rf"{_COUNT_NAME}[ \t=:;,|]+(\d+)\b(?!\.\d)"),
    _compile(r"(?<![\w.,])(\d+) +(?:data )?points (?:at equal|of acc|equally)"),
)
_STATED_UNIT = _compile(
    r"(?:\bunits?(?: +(?:of|are|in)\b|[ \t]*[=:,;\t])|\baccel\w*(?: data| values)?,? in\b(?! units))[ \t(\[]*"
    r"([^\s,;()\[\]]+)[ \t]*(?:$|[,;](?! *s(?:ec\w*)?\b)|[)\]]|(?<=\.)|\(?[a-w]{2})"
)
_BRACKETED = re.compile(r"[(\[]([^()\[\]]*)[)\]]")
_OTHER_QUANTITY = _compile(
    r"^\W*(?:data type\W+)?(velocity|displacement)(?: time[- ](?:history|series)| data| record|\W*$| in )"
    r"|points of (vel|dis)|^\W*data type\W.*(spectrum)"
)


@dataclasses.dataclass
class Header:
    count: int | None
    steps: list[float]
    unit: str | None
    component: str | None = None
    peak: str | None = None
    peak_unit: str | None = None


def read_header(titles: list[str]) -> Header:
    text = "\n".join(titles).replace('"', "")
    header = _read_free_wording(text.replace("_", " "))
    if re.search(r"^\W*SAMPLING_INTERVAL_S:", text, re.MULTILINE):
        return _add_esm(header, text)
    return _add_at2(header, text) if re.search(r"NPTS.*DT", text) else header


def _add_esm(header: Header, text: str) -> Header:
    fields = {key: value.strip() for key, value in re.findall(r"^[# ]*([\w/^]+):(.*)", text, re.MULTILINE)}
    peak = fields.get("PGA_CM/S^2", "").replace(",", ".")
    header.component = fields.get("STREAM") or None
    header.peak, header.peak_unit = peak if parse_number(peak) else None, "cm/s2"
    return header


def _add_at2(header: Header, text: str) -> Header:
    if match := re.search(r", *(\w+)(?: +\(.*\))? *\n.*ACCELERATION TIME", text):
        header.component = match[1]
    if match := re.search(r"^ *ACCELERATION TIME.*PGA *= *(-?\d*\.\d+) *G\b", text, re.MULTILINE):
        header.peak, header.peak_unit = match[1], "g"
    return header


def _read_free_wording(text: str) -> Header:
    spelled = _STATED_UNIT.findall(text)
    # A line such as "Acceleration (g)", with no number on it that the unit could belong to.
    for line in re.findall(r"(?im)^\W*acc[^\d\n(\[]*[(\[][^\n)\]]*[)\]]\W*$", text):
        spelled += _BRACKETED.findall(line)
    units = {unit for unit in map(parse_unit, spelled) if unit}
    names_acceleration = bool(units) or re.search(r"(?im)^\W*accel", text)
    for match in _OTHER_QUANTITY.finditer(text):
        if not names_acceleration or re.search("(?i)time|points|type", match[0]):
            kind = {"v": "velocity history", "d": "displacement history", "s": "spectrum"}
            raise ValueError(
                f"it holds a {kind[match[match.lastindex or 0][0].lower()]}, not accelerations. "
                "Use the record's acceleration file, which for PEER is the AT2."
            )
    if not names_acceleration and (wrong := next(filter(is_velocity_or_length, spelled), None)):
        raise ValueError(f"its unit is {wrong}, so it holds a velocity or a displacement, not accelerations.")
    steps = [_read_quantity(match) for pattern in _STEPS for match in pattern.finditer(text)]
    rates = [_read_quantity(match) for pattern in _RATES for match in pattern.finditer(text)]
    counts = next(filter(None, (pattern.findall(text) for pattern in _COUNTS)), None)
    return Header(
        int(counts[-1]) if counts else None,
        steps + [rate if rate <= LONGEST_STEP else 1 / rate for rate in rates],  # some call the step a rate
        units.pop() if len(units) == 1 else None,
    )


def _read_quantity(match: re.Match[str]) -> float:
    """In seconds or hertz."""
    parts = match.groupdict()
    prefix = (parts.get("unit") or parts.get("after") or " ")[0].lower()
    value = (parse_number(parts["value"].replace(",", ".")) or 0.0) / max(int(parts.get("divisor") or 1), 1)
    return value / 1000 if prefix == "m" else value * 1000 if prefix == "k" else value


def is_header_key(line: str) -> bool:
    """Whether the line is only a name such as "dt", so that the number below it is no acceleration."""
    return bool(_compile(rf"\W*(?:{_STEP_NAME}|{_RATE_NAME}){_NAMED_UNIT}\W*").fullmatch(line))


def split_labels(titles: list[str], separator: str, width: int) -> list[str]:
    """A label for each column, from the last title or, where that holds only units, the last two. Else none."""
    rows = []
    for title in titles[-2:]:
        title = title.replace('"', "").lstrip("#%! ")
        splits = [title.split(separator)] if separator != " " else []
        splits += [re.split(r"\s*[,;\t|]\s*|\s{2,}", title.strip(",; \t")), re.split(r"\s+(?![\s(\[])", title.strip())]
        for cells in splits:
            if len(cells) >= width and not "".join(cells[width:]).strip():
                rows.append([cell.strip() for cell in cells[:width]])
                break
        else:
            rows = []
    units = [cell.strip("()[]") for cell in rows[-1]] if len(rows) == 2 else []
    if any(map(parse_unit, units)) or (len(units) > 1 and {*units} <= {"s", "sec", "ms", "-", ""}):
        return [f"{name} ({unit})" if unit.strip("-") else name for name, unit in zip(rows[0], units, strict=True)]
    return rows[-1] if rows else []


def _extract_unit_text(label: str) -> str:
    brackets = _BRACKETED.findall(label)
    return brackets[-1] if brackets else re.sub(r"^acc[a-z]*[_ ]", "", label, flags=re.IGNORECASE)


def find_label_unit(label: str) -> str | None:
    has_a_value = re.search(r"[x*×/] ?\d|\d ?[x*×]|[=:]|\d\.\d|\de", label, re.IGNORECASE)  # noqa: RUF001
    return None if has_a_value else parse_unit(_extract_unit_text(label))


def is_other_quantity(label: str) -> bool:
    if re.search(r"(?i)acc|[=:]", label) or find_label_unit(label):
        return False
    named = re.match(r"(?i)\W*(ground[ _])?(vel(oc\w*)?|dis(pl?|placement)?)(?![a-z]| [a-z]{4})", label)
    return bool(named) or any(map(is_velocity_or_length, _BRACKETED.findall(label)))
