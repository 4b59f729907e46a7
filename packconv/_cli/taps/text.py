"""What the text formats share: encodings, lines and numbers."""

import json
import math
import re
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from packconv._types import Array

MAX_TAPS = 2_000_000
MAX_CELLS = 2 * MAX_TAPS

#: Each with its number.
Lines = list[tuple[int, str]]

# A byte that is not UTF-8 is shown as Windows would show it. Only dashes and spaces matter.
_STRAY_BYTES = {
    0xDC00 + byte: bytes([byte]).decode("cp1252", "replace") for byte in range(128, 256)
}
_CONTROL = re.compile(r"[\0-\x08\x0e-\x19\x1c-\x1f]")
_NOT_IN_NUMBERS = re.compile(r"[^0-9eE+\-.]")
_NUMBER = re.compile(r"(?<![A-Za-z_\d])\d")  # and not the end of a name, as in float32
_MAX_NAMED = 20
#: What spreadsheets and data frames leave in place of a number.
MISSING = re.compile(r"n/?a|null|none|<na>|missing|#(?:n/?[av]|[a-z/0]++[!?])|-?|\?", re.I)


class Taps(NamedTuple):
    values: Array
    skipped: Lines  # of which nothing was read
    rate: float | None = None  # if the format states one
    times: Array | None = None  # a table's column of them, in whatever unit
    doubt: str | None = None

    def notes(self) -> list[str]:
        """A skipped line is named if it holds a number, since that could be a tap."""
        notes = [self.doubt] if self.doubt else []
        if places := [str(place) for place, text in self.skipped if _NUMBER.search(text)]:
            listed, more = ", ".join(places[:_MAX_NAMED]), len(places) - _MAX_NAMED
            listed += f" and {more} more" * (more > 0)
            notes.append(
                f"the numbers on line{'s' * (len(places) > 1)} {listed} are not read as taps"
            )
        return notes


class TapError(Exception):
    """Its text follows the file's name, and the `line` if there is one."""

    def __init__(self, text: str, line: int | None = None) -> None:
        super().__init__(text)
        self.line = line

    @classmethod
    def too_many(cls) -> "TapError":
        limits = f"{MAX_TAPS:,} taps or lines, or {MAX_CELLS:,} cells"
        return cls(f"has over {limits}; save so long a response as a float WAV")

    @classmethod
    def comma(cls, text: str, line: int, as_separator: str) -> "TapError":
        return cls(
            f"is the comma in {text[:30]!r} a decimal point or a separator? "
            f"Write points for decimals, or else {as_separator}",
            line,
        )


def _decoded(raw: bytes) -> str:
    """What is no text decodes as a control character."""
    try:
        return raw.decode(json.detect_encoding(raw), "surrogateescape").translate(_STRAY_BYTES)
    except UnicodeDecodeError:
        return "\0"


def is_text(start: bytes) -> bool:
    return _CONTROL.search(_decoded(start)) is None


def decode(raw: bytes) -> str:
    """With one kind of line end, and one kind of minus."""
    text = _decoded(raw).rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")
    if _CONTROL.search(text):
        raise TapError("is neither audio nor text; save the taps as UTF-8 text")
    if max(text.count("\n") - 1000, text.count(",") / 2, text.count(";") / 2) > MAX_TAPS:
        raise TapError.too_many()
    return text.replace("\N{MINUS SIGN}", "-").replace("\N{EN DASH}", "-").replace("\ufeff", "")


def split_lines(text: str) -> Lines:
    """Those that are not blank."""
    lines = enumerate(text.split("\n"), 1)
    return [(number, kept) for number, line in lines if (kept := line.strip(" \xa0\f")).strip()]


def is_number(field: str) -> bool:
    try:
        return not _NOT_IN_NUMBERS.search(field) and math.isfinite(float(field))
    except ValueError:
        return False


def numbers(fields: Sequence[str], line_of: Callable[[int], int], cure: str | None = None) -> Array:
    """`line_of` takes a field's index. `cure` is one besides correcting it."""
    try:
        values = np.array(list(map(float, fields)))
        if np.isfinite(values).all() and not _NOT_IN_NUMBERS.search("".join(fields)):
            return values
    except ValueError:
        pass
    index = next(i for i, field in enumerate(fields) if not is_number(field))
    if MISSING.fullmatch(fields[index]):
        raise TapError("a tap is missing; write 0 if it is zero", line_of(index))
    raise TapError(
        f"{fields[index][:30]!r} is not a finite number; "
        f"correct it, or {cure or 'start the line with # if it is a comment'}",
        line_of(index),
    )


def may_be_decimals(fields: Sequence[str]) -> bool:
    """Whether a run of integers between bare commas reads as well as one of decimals."""
    count, fields = len(fields), fields[:1000]
    if not all(field.lstrip("+-")[:1].isdigit() and "." not in field for field in fields):
        return False
    odd = any(field == "-0" or re.match(r"0\d|\d++[eE]", field) for field in fields)
    paired = count % 2 == 0 and all(field[0].isdigit() for field in fields[1::2])
    return odd or (paired and (count == 2 or "0" in fields[::2]))
