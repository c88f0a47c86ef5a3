"""Hiding credentials in text that is copied as it is: source code, a solver's command and files, and its messages."""

import os
import re

_NAME = r"(?:passw(?:or)?d|secret|token|credential|(?:api|access|private|licen[cs]e)[-_]?key)"
_ASSIGNMENT = rf"({_NAME}\w*[\"']?\]?[ \t]*[=:][ \t]*)(?![\"']?<%)"
_CODE_PATTERNS = (
    rf"{_ASSIGNMENT}(?:\"[^\"\n]*\"|'[^'\n]*')",
    r"(://)[^/\s@]+(?=@)",  # the user and the password of a URL
)
_COMMAND_PATTERNS = (
    rf"(--?[\w-]*{_NAME}[\w-]*[= ])(?!<%)(?:'[^']*'|[^\s']+)",  # an option
    rf"{_ASSIGNMENT}[^\s'\"]+",
)
_MIN_LENGTH = 8  # of an environment variable's value: a shorter one may match the model's own text
_HIDDEN = "[hidden]"


def hide_secrets(text: str, is_code: bool = False) -> str:
    """Replace the values of assignments, options and environment variables whose names suggest a credential.

    In Python code, only a quoted value can be one.
    """
    for name, value in os.environ.items():
        is_secret = re.search(f"{_NAME}|key|licen[cs]e", name, re.IGNORECASE)
        if is_secret and len(value) >= _MIN_LENGTH and not value.isdigit():
            text = text.replace(value, _HIDDEN)
    for pattern in _CODE_PATTERNS if is_code else _CODE_PATTERNS + _COMMAND_PATTERNS:
        text = re.sub(pattern, rf"\1{_HIDDEN}", text, flags=re.IGNORECASE)
    return text
