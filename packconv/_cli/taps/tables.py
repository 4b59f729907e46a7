"""A list, a column or a table of numbers, with perhaps a header and comments."""

import re
from typing import NamedTuple

import numpy as np

from packconv._cli.taps.columns import pick_column
from packconv._cli.taps.text import (
    MISSING,
    MOST_TAPS,
    TapError,
    is_number,
    may_be_decimals,
    numbers,
)
from packconv._types import Array

Lines = list[tuple[int, str]]

_MOST_CELLS = 2 * MOST_TAPS
_MOST_HEADER_LINES = 1000
# A spreadsheet's "#N/A" is no comment, and nor is "50 %".
_COMMENT = re.compile(
    r"(?:#(?!(?:n/?[av]|[a-z/0]{1,12}[!?])\"?[ \t]*+(?:$|[,;\t]))|//|(?<!\d)(?<!\d )%|^\*).*", re.I
)
_NUMBER_LIKE = re.compile(r"[+\-.,]{0,2}+\d|[+-]?(?:nan|inf|infinity)\b|.{0,3}[.,]\d++\W*+$", re.I)
_QUOTED = re.compile(r"\"([^\"\n]*+)\"")
_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}(?:,\d{3})+")


class _Dialect(NamedTuple):
    separator: str | None  # None is any run of spaces and tabs
    decimal: str = "."


def _is_header(text: str) -> bool:
    """Words, with at most a few numbers among them: skipping it can lose no tap."""
    fields = [field.strip("\"'") for field in re.findall(r"[^\s,;]++", text[:2000])]
    if not fields or _NUMBER_LIKE.match(fields[0]) or MISSING.fullmatch(fields[0]):
        return False
    count = sum(map(is_number, fields))
    return any(map(str.isalpha, text[:2000])) and (
        count == 0 or ("=" not in text and 2 * count < len(fields))
    )


def _header_and_body(lines: Lines) -> tuple[str | None, Lines]:
    """The header is the last line of words before the numbers."""
    body = []
    for number, text in lines:
        if "#" in text or "/" in text or "%" in text or text[0] == "*":
            text = _COMMENT.sub("", text).rstrip()
        if text:
            body.append((number, text))
    while body and not body[-1][1].strip(',;\t" '):  # a spreadsheet's empty rows
        del body[-1]
    header, first = None, 0
    for _, text in body[:_MOST_HEADER_LINES]:
        # pandas leaves the index unnamed, and numbers the columns.
        if _is_header(text) or re.fullmatch(r"(?:\"\")?[,;\t]\"?0\"?(?:[,;\t]\"?\d++\"?)*+", text):
            header = text
        elif text.strip(",;\t ") or (header is None and text == '""'):
            break
        first += 1
    return header, body[first:]


def _dialect(header: str | None, body: Lines, column: int | None) -> _Dialect:
    """Commas are decimal points if something else separates the numbers."""
    text = "\n".join(line.rstrip(",;\t ") for _, line in body)
    if "," not in text:
        return _Dialect(
            ";" if ";" in text else "\t" if "\t\t" in text or "\n\t" in "\n" + text else None
        )
    number, line = next(line for line in body if "," in line[1].rstrip(",;\t "))
    if ";" in text:
        return _Dialect(";", ",")
    if '"' in text and re.search(r"\"[^\",\n]*+,\d[^\",\n]*+\"", text):
        return _Dialect(",", ",")
    if re.search(r"[^\s,][ \t]++[^\s,]", text):
        if ("." in text and "\t" not in text) or re.search(r",\s", text):
            raise TapError("both commas and spaces separate numbers; use one of them", number)
        if len(body) == 1 and "\t" not in text:
            raise TapError.comma(line, number, "commas alone between taps")
        return _Dialect("\t" if "\t" in text else None, ",")
    if "." in text or not re.search(r"\d,\d", text):
        return _Dialect(",")

    # Only integers, and commas with no space after them.
    rows = [row.split(",") for row in text.split("\n")]
    if max(map(len, rows)) > 2 or len(rows) == 1:
        if (
            any(may_be_decimals(row) and (len(rows) == 1 or "-0" in row) for row in rows)
            or " " in text
        ):
            if header is None or len(rows[0]) != 2 or "," in header.rstrip(","):
                raise TapError.comma(line, number, "a space after each comma")
            return _Dialect(None, ",")
        return _Dialect(",")
    if (header is not None and "," in header.rstrip(",")) or any(
        row[-1][:1] == "-" for row in rows if len(row) > 1
    ):
        return _Dialect(",")
    small = sum(row[0].lstrip("+-") == "0" for row in rows)
    if header is not None and 2 * small > len(rows) and column in (None, 1):
        return _Dialect(None, ",")
    if column is None or any(
        row[0] == "-0" or (row[-1][:2].isdigit() and row[-1][0] == "0" and len(row[-1]) > 1)
        for row in rows
    ):
        raise TapError.comma(line, number, "name the column of taps with --column")
    return _Dialect(",")


def _split(text: str, dialect: _Dialect) -> list[str]:
    """A line's cells, without quotes or the empty cells at its end."""
    if dialect == (",", ","):
        text = _QUOTED.sub(lambda cell: cell[1].replace(",", "."), text)
    cells = text.rstrip(",;\t ").split(dialect.separator)
    return (
        [cell.strip().strip("\"'") for cell in cells]
        if dialect.separator or '"' in text or "'" in text
        else cells
    )


def _with_points(cells: list[str], line: int) -> list[str]:
    """The caller knows that commas here do not separate."""
    commas = [cell for cell in cells if "," in cell]
    if commas and (any("." in cell for cell in cells) or all(map(_THOUSANDS.fullmatch, commas))):
        raise TapError(
            f"the comma in {commas[0][:30]!r} may be a decimal point or mark thousands; "
            "write points for decimals, and no commas",
            line,
        )
    return [cell.replace(",", ".") for cell in cells]


def _is_wrapped(body: Lines, widths: list[int], header: str | None) -> bool:
    """A list that goes on from line to line: commas end them, and the last differs."""
    *earlier, last = (text.endswith(",") for _, text in body)
    return all(earlier) and header is None and (not last or widths[-1] < widths[0])


def read(lines: Lines, column: int | None) -> tuple[Array, Array | None]:
    """The taps, and the column of their times if there is one."""
    header, body = _header_and_body(lines)
    if not body:
        return np.zeros(0), None
    dialect = _dialect(header, body, column)
    cells: list[str] = []
    widths = []
    for _, text in body:
        row = _split(text, dialect)
        widths.append(len(row))
        cells += row
        if len(cells) > _MOST_CELLS:
            raise TapError.too_many()
    ends = np.cumsum(widths)

    def line_of(index: int) -> int:
        return body[int(np.searchsorted(ends, index, "right"))][0]

    if dialect.decimal == ",":
        cells = _with_points(cells, line_of(next((i for i, x in enumerate(cells) if "," in x), 0)))
    values = numbers(cells, line_of)
    if column is None and len(body) > 1 and widths[0] > 1 and _is_wrapped(body, widths, header):
        firsts = values[ends - widths]
        if widths[0] != 2 or len(body) < 3 or np.ptp(np.diff(firsts)) > 1e-3 * abs(firsts).max():
            return values, None
    for (number, _), width in zip(body, widths, strict=True):
        if width != widths[0]:
            raise TapError(
                f"{width} columns, after lines of {widths[0]}; fill in what is missing, "
                "or put [ and ] around a list that goes on from line to line",
                number,
            )
    names = _split(header, dialect) if header else []
    if header and dialect.separator is None and len(names) != widths[0]:
        names = re.split(r"\t| {2,}+| (?![\[(])", header.strip())
    return pick_column(values.reshape(len(body), -1), names, column, body[0][0])
