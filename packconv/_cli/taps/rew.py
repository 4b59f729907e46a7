"""An impulse response that Room EQ Wizard exported as text."""

import re

from packconv._cli.taps.text import Lines, TapError, Taps, numbers
from packconv._types import Array

_START = re.compile(r"^[ \t]*+\*[ \t]*+Data start", re.I | re.M)


def is_export(text: str) -> bool:
    return _START.search(text) is not None


def _values(lines: Lines) -> Array:
    """It writes a decimal comma where the locale has one."""
    return numbers([text.strip().replace(",", ".") for _, text in lines], lambda i: lines[i][0])


def read(lines: Lines) -> Taps:
    """The lines before the data are read as its header."""
    start = next(i for i, (_, text) in enumerate(lines) if _START.match(text))
    stated = {}
    for number, text in lines[:start]:
        if not text.startswith("*"):
            value, slashes, name = text.partition("//")
            if not slashes:
                raise TapError("this comes before '* Data start'; move it, or remove it", number)
            stated[name.split("(")[0].strip().lower()] = number, _values([(number, value)])[0]
    taps = _values([line for line in lines[start:] if not line[1].startswith("*")])
    number, length = stated.get("response length", (0, len(taps)))
    if length != len(taps):
        raise TapError(f"states {length:.0f} taps but {len(taps)} follow; export it again", number)
    number, interval = stated.get("sample interval", (0, None))
    if interval is not None and not 1e-7 < interval <= 1:
        raise TapError("the sample interval is not in seconds; correct it, or remove it", number)
    comments = [line for line in lines[start:] if line[1].startswith("*")]
    return Taps(taps, comments, None if interval is None else 1 / interval)
