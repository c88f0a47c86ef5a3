"""Input files with placeholders such as <%E%>, <%x[2]%> and <%E:10.3e%>. Every other byte is kept."""

import keyword
import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

_MARKED = re.compile(rb"<%((?:(?!<%).)*?)%>")
_PLACEHOLDER = re.compile(r"\s*(\w+)\s*(?:\[\s*(\d+(?:\s*,\s*\d+)*)\s*\])?\s*(?::(.*?))?\s*")
_WIDTH = re.compile(r"(?:.?[<>=^])?[-+ ]?z?#?(\d*)")


class _Placeholder(NamedTuple):
    name: str
    element: tuple[int, ...]
    spec: str
    text: str


class Template:
    """`where` names it in messages."""

    def __init__(self, content: bytes, where: str) -> None:
        self.content, self._where = content, where
        if content.startswith((b"\xff\xfe", b"\xfe\xff")) and b"<%" in content.replace(b"\0", b""):
            raise ValueError(f"Placeholders cannot be filled in {where}, which is UTF-16. Save it as UTF-8.")
        parts = [content] if b"\0" in content else _MARKED.split(content)  # a binary file is only copied
        self._texts = parts[::2]
        self._placeholders = [self._read(part.decode(errors="replace")) for part in parts[1::2]]
        self.names = list(dict.fromkeys(each.name for each in self._placeholders))

    def _read(self, inner: str) -> _Placeholder:
        text, match = f"<%{inner}%>", _PLACEHOLDER.fullmatch(inner)
        if not match or not match[1].isidentifier() or keyword.iskeyword(match[1]):
            raise ValueError(
                f"{text} in {self._where} is not a placeholder. Write <%name%>, <%name[0]%> or <%name:10.3e%>, "
                "with a name that a Python argument could have."
            )
        name, element, spec = match[1], tuple(map(int, re.findall(r"\d+", match[2] or ""))), match[3] or ""
        try:
            format(1 if spec.endswith("d") else 1.0, spec)
        except ValueError:
            raise ValueError(
                f"{text} in {self._where} has a format that Python does not know. Write one such as 10.3e, .6f or d."
            ) from None
        return _Placeholder(name, element, spec, text)

    def check(self, shapes: Mapping[str, tuple[int, ...]]) -> None:
        for name, element, _, text in self._placeholders:
            shape = shapes.get(name)
            if shape is not None and (len(element) > len(shape) or any(map(int.__ge__, element, shape))):
                actual = f"has shape {shape}, and indices count from 0" if shape else "is one number"
                raise ValueError(f"{text} in {self._where} asks for an element that does not exist: {name!r} {actual}.")

    def fill(self, values: Mapping[str, Any]) -> bytes:
        parts = [self._texts[0]]
        for each, following in zip(self._placeholders, self._texts[1:], strict=True):
            numbers = np.asarray(values[each.name], float)[each.element].ravel().tolist()
            parts += [" ".join(self._format_number(number, each) for number in numbers).encode(), following]
        return b"".join(parts)

    def _format_number(self, number: float, placeholder: _Placeholder) -> str:
        spec, at = placeholder.spec, f"{placeholder.text} in {self._where}"
        if spec.endswith("d") and not number.is_integer():
            raise ValueError(f"{at} needs a whole number, not {number!r}.")
        text = format(int(number) if spec.endswith("d") else number, spec)
        width = (match := _WIDTH.match(spec)) and int(match[1] or 0)
        if width and len(text) > width:  # a solver that reads fixed columns would take it for other numbers
            raise ValueError(f"{text} does not fit the {width} columns of {at}. Give it more, or fewer digits.")
        return text
