"""A list, a column or a table of numbers, with perhaps a header and comments."""

import re
from collections import Counter

import numpy as np

from packconv._cli.taps.columns import is_even, pick_column
from packconv._cli.taps.dialects import Dialect, find_dialect, with_points
from packconv._cli.taps.text import MISSING, MOST_CELLS, Lines, TapError, Taps, is_number, numbers
from packconv._types import Array

_MOST_HEADER_LINES, _MOST_HEADER_LETTERS = 1000, 2000
# A spreadsheet's "#N/A" is no comment, and nor is "50 %".
_COMMENT = re.compile(
    r"(?:#(?!(?:n/?[av]|[a-z/0]{1,12}[!?])\"? *+(?:$|[,;\t]))|//|(?<!\d)(?<!\d )%|^\*).*", re.I
)
_NUMBER_LIKE = re.compile(r"[+\-.,]{0,2}+\d|[+-]?(?:nan|inf|infinity)\b|.{0,3}[.,]\d++\W*+$", re.I)
# pandas leaves the index unnamed, and numbers the columns.
_PANDAS_HEADER = re.compile(r"(?:\"\")?[,;\t]\"?0\"?(?:[,;\t]\"?\d++\"?)*+")
# A setting such as "fs=48000" may precede the taps, but these are names for the taps themselves.
_FIRST_TAP = re.compile(
    r"(?:[bh]|coefdata|(?:[bch]|coef+|tap)[_\[(]?[01][\])]?) ?[=:] ?[+\-.]*\d", re.I
)
_BLANKS = ',;\t" '


def _is_header(text: str) -> bool:
    """Words, with at most a few numbers among them."""
    if _PANDAS_HEADER.fullmatch(text):
        return True
    text = text[:_MOST_HEADER_LETTERS]
    fields = [field.strip("\"'") for field in re.findall(r"[^\s,;]++", text.lstrip(_BLANKS))]
    if not fields or _NUMBER_LIKE.match(fields[0]) or MISSING.fullmatch(fields[0]):
        return False
    if _FIRST_TAP.match(text):
        return False
    count = sum(map(is_number, fields))
    is_wordy = count == 0 or ("=" not in text and 2 * count < len(fields))
    return is_wordy and any(map(str.isalpha, text))


def _header_and_body(lines: Lines) -> tuple[str | None, Lines]:
    """The header is the last line of words before the numbers."""
    body = []
    for number, text in lines:
        if "#" in text or "/" in text or "%" in text or text[0] == "*":
            text = _COMMENT.sub("", text).rstrip()
        if text:
            body.append((number, text))
    while body and not body[-1][1].strip(_BLANKS):  # a spreadsheet's empty rows
        del body[-1]
    if all(text[0] == "\t" for _, text in body):
        body = [(number, text.lstrip()) for number, text in body]
    header, first = None, 0
    for index, (_, text) in enumerate(body[:_MOST_HEADER_LINES]):
        if _is_header(text):
            header, first = text, index + 1
        elif text.strip(_BLANKS):
            break
    return header, body[first:]


def _is_wrapped(body: Lines, widths: list[int], values: Array) -> bool:
    """A list that goes on from line to line: commas end them, and the last differs."""
    *earlier, last = (text.endswith(",") for _, text in body)
    if not all(earlier) or (last and widths[-1] >= widths[0]):
        return False
    firsts = values[np.cumsum(widths) - widths]
    return not (widths[0] == 2 and firsts[0] in (0, 1) and is_even(firsts, 0.01))  # an index


def _intended_width(body: Lines, widths: list[int], names: list[str], dialect: Dialect) -> int:
    """Of a table whose rows differ, so that the row at fault is named even if it is the first."""
    named = max((place for place, name in enumerate(names, 1) if name), default=0)
    if named in widths:
        return named
    with_empty_cells = body[0][1].count(dialect.separator or "\t") + 1
    if with_empty_cells == max(widths):
        return with_empty_cells
    return Counter(widths).most_common(1)[0][0]


def _numbered_header(cells: list[str], width: int, column: int | None, line: int) -> str | None:
    """pandas heads unnamed columns 0, 1 and so on. A note, if the first row may be that.

    It writes floats as Python does. Long or whole ones in that spelling make it too likely, unless
    the user has named the only column.
    """
    index = (column or 1) - 1
    taps = cells[width + index :: width][:_MOST_HEADER_LINES]
    if cells[:width] != list(map(str, range(width))) or (width > 1 and cells[width] == "1"):
        return None
    if not taps or any(not is_number(tap) or repr(float(tap)) != tap for tap in taps):
        return None
    cure = f"remove the line if it is, or else write {index}.0"
    is_likely = any(
        tap.endswith(".0") or len(tap.partition("e")[0].strip("-.0")) > 7 for tap in taps
    )
    if is_likely and (column is None or width > 1):
        cure += " or pass --column 1" * (width == 1)
        raise TapError(f"this may be a header that pandas wrote; {cure}", line)
    return f"line {line} is read as a tap, but may be a header that pandas wrote; {cure}"


def read(lines: Lines, column: int | None) -> Taps:
    header, body = _header_and_body(lines)
    read = {place for place, _ in body}
    skipped = [line for line in lines if line[0] not in read]
    if not body:
        return Taps(np.zeros(0), skipped)
    dialect = find_dialect(header, body, column)
    cells: list[str] = []
    widths = []
    for _, text in body:
        cells += (row := dialect.split(text))
        widths.append(len(row))
        if len(cells) > MOST_CELLS:
            raise TapError.too_many()
    ends, width = np.cumsum(widths), widths[0]
    names = dialect.split(header) if header else []
    if header and dialect.separator is None:  # a unit belongs to the name before it
        spaces = "" if "\t" in header else r"| ++(?![\[(])"
        names = re.split(rf"[\t,;]{spaces}", header[:_MOST_HEADER_LETTERS].replace('"', ""))

    def line_of(index: int) -> int:
        return body[int(np.searchsorted(ends, index, "right"))][0]

    def parsed(first: int = 0, step: int = 1) -> Array:
        some = cells[first::step]
        if dialect.decimal == ",":
            comma = next((i for i, cell in enumerate(some) if "," in cell), 0)
            some = with_points(some, line_of(first + comma * step))
        is_table = column is None and len(body) > 1 and min(widths) == max(widths) > 1
        cure = "name the column of taps with --column" if is_table else None
        return numbers(some, lambda index: line_of(first + index * step), cure)

    may_wrap = column is None and len(body) > 1 and width > 1 and body[0][1].endswith(",")
    is_headed = len(names) in (width, max(widths))
    if may_wrap and not is_headed and _is_wrapped(body, widths, values := parsed()):
        return Taps(values, skipped)
    if min(widths) != max(widths):
        parsed()  # a cell that is no number says more
        intended = _intended_width(body, widths, names, dialect)
        row_at_fault = next(i for i, found in enumerate(widths) if found != intended)
        found = widths[row_at_fault]
        raise TapError(
            f"{found} column{'s' * (found > 1)}, where other lines have {intended}; fill in what "
            "is missing, or put [ and ] around a list that goes on from line to line",
            body[row_at_fault][0],
        )
    doubt = None
    if header is None and (column or width == 1) and (column or 1) <= width:
        doubt = _numbered_header(cells, width, column, body[0][0])
    if column is None:
        values, times = pick_column(parsed().reshape(-1, width), names, body[0][0])
        return Taps(values, skipped, times=times, doubt=doubt)
    if column > width:
        raise TapError(
            f"--column is {column}, but there are {width}; they count from 1", body[0][0]
        )
    named = names[column - 1] if len(names) == width else ""
    if is_number(named.replace(",", ".")) and not _PANDAS_HEADER.fullmatch(header or ""):
        raise TapError("the line before has a tap, but begins with words; remove them", body[0][0])
    return Taps(parsed(column - 1, width), skipped, doubt=doubt)
