"""Text files as people save them: any common encoding and line end, and numbers in several spellings."""

import os
import re
from pathlib import Path
from typing import Any

MAX_BYTES = 200 * 2**20
MISSING = re.compile(r"[-+]?(nan|inf\w*)|n/?a|#[\w/]+[!?]?|\*+|-", re.IGNORECASE)

# The fewer the candidates, the less often a file of numbers with one accent is taken for another script.
_ENCODINGS = ["utf_8", "utf_16", "utf_32", "cp1252", "utf_16_le", "utf_16_be", "cp1251", "cp1250", "cp932", "gb18030"]
# Typographic minus signs; byte-order marks, zero-width spaces and the DOS end-of-file mark.
_PLAIN = {0x2212: "-", 0x2013: "-", 0xFEFF: None, 0x200B: None, 0x1A: None}
_PLAIN |= dict.fromkeys((0xA0, 0x2009, 0x202F, 0x3000), " ")
_PLAIN |= {code: chr(code - 0xFEE0) for code in range(0xFF01, 0xFF5F)}  # full-width forms
_UNUSUAL = re.compile(f"[{''.join(map(chr, _PLAIN))}]")
# NULs pad a file's end or a field of text. Anywhere else they stand for lost data, or the file is binary.
_PADDING = re.compile(r"(?<!\0)\0++(?=\s*\Z)|(?<=[^\s\0])\0{1,255}+(?=[\s,;|])")
_BLOCK = 2**19  # characters: larger blocks cost pandas fewer calls, and more is read slowly when one has a flaw
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eEdD][-+]?\d+)?", re.ASCII)
_FORTRAN_WITHOUT_E = re.compile(r"([-+]?\d*\.\d+)([-+]\d{3})", re.ASCII)  # how 1e-100 is printed


def read_lines(path: str | os.PathLike[str]) -> list[str]:
    return "".join(read_blocks(path)).split("\n")


def read_blocks(path: str | os.PathLike[str]) -> list[str]:
    """The text in blocks of whole lines, each of which ends in a line feed unless the file does not."""
    import charset_normalizer

    file = Path(path)
    if file.stat().st_size > MAX_BYTES:
        raise ValueError(f"{file} is larger than the limit of {MAX_BYTES // 2**20} MB.")
    # The threshold drops no candidate, since a table of numbers scores as disorder beside prose.
    matches = charset_normalizer.from_bytes(_read_sample(file), cp_isolation=_ENCODINGS, threshold=100)
    encoding, blocks, rest = min(matches, key=_rank_match).encoding if matches else "cp1252", [], ""
    with file.open(encoding=encoding, errors="replace", newline="") as text:
        while more := text.read(_BLOCK):
            rest += more
            cut = rest.rfind("\n") + 1 or rest.rstrip("\r").rfind("\r") + 1
            blocks.append(_normalise_text(rest[:cut]))
            rest = rest[cut:]
    blocks = [block for block in (*blocks, _normalise_text(rest)) if block]
    if any("\0" in block or block.startswith("PK\x03\x04") for block in blocks):
        raise ValueError(f"{file} is damaged, or is not a text file. Unpack it, or save it as text or CSV.")
    return blocks


def _read_sample(file: Path) -> bytes:
    """The first block that is not plain ASCII, since a whole long file would be decoded once for each candidate."""
    with file.open("rb") as stream:
        while block := stream.read(2**19):
            if b"\0" in block:  # UTF-16 or UTF-32, whose line feed is not one byte
                return block
            if not block.isascii():
                return block + stream.readline()
    return b""


def _rank_match(match: Any) -> tuple[bool, bool]:
    """Numbers and units show no language, so UTF-8 and then Windows-1252 win where they are plausible."""
    is_utf8 = match.encoding == "utf_8" and b"\0" not in match.raw[:2]
    is_western = "cp1252" in match.could_be_from_charset and match.chaos < 0.1 and b"\0" not in match.raw[:2]
    return not is_utf8, not is_western


def normalise_characters(text: str) -> str:
    return text if text.isascii() and "\x1a" not in text else _UNUSUAL.sub(lambda each: each[0].translate(_PLAIN), text)


def _normalise_text(text: str) -> str:
    text = normalise_characters(_PADDING.sub("", text) if "\0" in text else text)
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n") if "\r" in text else text


def parse_number(text: str) -> float | None:
    """A finite number with a decimal point, in Fortran's spellings too; otherwise None."""
    if match := _FORTRAN_WITHOUT_E.fullmatch(text):
        text = "e".join(match.groups())
    if not _NUMBER.fullmatch(text):
        return None
    value = float(text.lower().replace("d", "e"))
    return value if abs(value) < float("inf") else None
