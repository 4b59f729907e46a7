"""Reads a filter's taps from text, and refuses text that could mean two things."""

import codecs
import math
import re
from pathlib import Path

import numpy as np

from packconv._cli.console import UserError
from packconv._types import Array

_NUMBER = re.compile(r"[+-]?(?:\d+\.?\d*|\.\d+)(?:e[+-]?\d+)?|[+-]?(?:nan|inf|infinity)", re.I)
_COMMENT = re.compile(r"(?:#|//|(?<!\d)(?<!\d )%).*")
# What spreadsheets and data frames leave in place of a number, and an empty cell before one.
_MISSING = re.compile(
    r"(?:^|[,;])\s*\"?(?:n/?a|null|none|#n/a|#[a-z/0]+[!?])\"?\s*(?:$|[,;])"
    r"|^\"\"$|(?:^|[,;])\s*(?:\"\")?[,;]\s*\"?[+\-.]?\d",
    re.I,
)
_BRACKETS = str.maketrans("[]{}\"'\N{MINUS SIGN}", "      -")
_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]


def _decode(raw: bytes) -> str:
    """Numbers are ASCII in every code page, so only a header can come out garbled."""
    encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), "utf-8-sig")
    return raw.decode(encoding, errors="replace")


def _fields(line: str) -> list[str]:
    if ";" in line.rstrip("; \t"):  # semicolons between fields go with commas for points
        line = re.sub(r"(?<=\d),(?=\d)", ".", line)
    return re.findall(r"[^\s,;]+", line)


def _is_header(line: str, fields: list[str]) -> bool:
    """Words, with at most a few numbers among them: skipping it can lose no tap."""
    numbers = sum(bool(_NUMBER.fullmatch(field)) for field in fields)
    wordy = not re.match(r"[+\-.\d]", fields[0]) and not _NUMBER.fullmatch(fields[0])
    return wordy and (numbers == 0 or ("=" not in line and 2 * numbers < len(fields)))


def read_taps(path: Path) -> Array:
    text = _decode(path.read_bytes())
    if "\0" in text:
        raise UserError(f"{path} is neither audio nor text; save the taps as UTF-8 text")
    rows: list[tuple[int, str, list[str]]] = []
    for number, whole in enumerate(text.splitlines(), 1):
        if _MISSING.search(whole.strip()) and not re.match(r"\s*(?:# |//|%)", whole):
            raise UserError(f"{path}, line {number}: a tap is missing; write 0 if it is zero")
        line = _COMMENT.sub("", whole).translate(_BRACKETS).strip()
        fields = _fields(line)
        if not fields or (not rows and _is_header(line, fields)):
            continue
        for field in fields:
            if not _NUMBER.fullmatch(field) or not math.isfinite(float(field)):
                raise UserError(
                    f"{path}, line {number}: {field[:30]!r} is not a finite number; "
                    "correct it, or start the line with # if it is a comment"
                )
        rows.append((number, line, fields))
    if not rows:
        raise UserError(f"{path} holds no taps; write one number to a line")

    wrapped = "[" in text or "{" in text or all(line.endswith(",") for _, line, _ in rows[:-1])
    wrapped = wrapped and text.count("[") <= 1
    for number, line, fields in rows:
        # "0,25" alone, or "0,25 0,5", may be taps with decimal commas.
        decimal = re.fullmatch(r"(?:[+-]?\d+,\d+(?:e[+-]?\d+)?(?:\s+|$))+", line, re.I)
        if decimal and (len(fields) > 2 or len(rows) > 1 or re.match(r"[+-]?0,", line)):
            raise UserError(
                f"{path}, line {number}: is the comma in {line[:30]!r} a decimal point or a "
                "separator? Write points for decimals, and one tap to a line"
            )
        if len(fields) > 1 and len(rows) > 1 and not wrapped:
            raise UserError(
                f"{path}, line {number}: {len(fields)} columns, and which holds the taps is "
                "unclear; write one tap to a line, or all on one line"
            )
    taps = np.array([float(field) for *_, fields in rows for field in fields])
    if not taps.any():
        raise UserError(f"{path} is silent: every tap is zero")
    return taps
