"""A list, a column or a table of numbers, with perhaps a header and comments.

A column is an index or a time if it rises evenly and has a name like ``n`` or ``Time [s]``. Without
a header it must be the first, begin at 0 or 1, and have three rows. Times do not set the rate.

A comma is a decimal point between semicolons, tabs or quotes, and in a single column under a
header. A ``%`` straight after a number could be a percentage, so it is refused. pandas writes ``0``
as the header of an unnamed column, so such a first line is refused above what look like Python's
floats, unless a column is named.
"""

import re
from collections import Counter
from typing import NamedTuple

import numpy as np

from packconv._cli.taps.text import (
    MAX_CELLS,
    MISSING,
    Lines,
    TapError,
    Taps,
    is_number,
    may_be_decimals,
    numbers,
)
from packconv._types import Array

_QUOTED = re.compile(r"\"([^\"\n]*+)\"")
_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}(?:,\d{3})+")
# No table of integers has these.
_NOT_INTEGERS = re.compile(r"(?<![^\n,])-0,|,0\d|\d[eE]")
_ROWS_JUDGED = 10_000


class Dialect(NamedTuple):
    separator: str | None  # None is any run of spaces and tabs
    decimal: str = "."

    def split(self, text: str) -> list[str]:
        """A line's cells, without quotes or the empty cells at its end."""
        if self.separator == self.decimal:
            text = _QUOTED.sub(lambda cell: cell[1].replace(",", "."), text)
        return [cell.strip().strip("\"'") for cell in text.rstrip(",;\t ").split(self.separator)]


def with_points(cells: list[str], line: int) -> list[str]:
    """For a dialect with decimal commas, of which `line` has the first."""
    commas = [cell for cell in cells if "," in cell]
    if commas and (any("." in cell for cell in cells) or all(map(_THOUSANDS.fullmatch, commas))):
        raise TapError(
            f"{commas[0][:30]!r} has a decimal comma, or else commas or points mark thousands; "
            "write points for decimals, and no commas",
            line,
        )
    return [cell.replace(",", ".") for cell in cells]


def _of_digits(text: str, header: str | None, column: int | None) -> Dialect | None:
    """For text with no point, and commas between digits. None if it reads both ways."""
    rows = [row.split(",", _ROWS_JUDGED) for row in text.split("\n", _ROWS_JUDGED)[:_ROWS_JUDGED]]
    titles_one = header is not None and "," not in header.rstrip(",")
    if max(map(len, rows)) == 2 and not any(row[1].startswith("-") for row in rows if row[1:]):
        small = sum(row[0].lstrip("+-") == "0" for row in rows)
        if (
            titles_one
            and column in (None, 1)
            and (2 * small > len(rows) or _NOT_INTEGERS.search(text))
        ):
            return Dialect(None, ",")
        is_table = (header is not None and not titles_one) or (column is not None and len(rows) > 1)
    else:
        is_table = " " not in text and not (len(rows) == 1 and may_be_decimals(rows[0]))
    return Dialect(",") if is_table and not _NOT_INTEGERS.search(text) else None


def find_dialect(header: str | None, body: Lines, column: int | None) -> Dialect:
    """Commas are decimal points if something else separates the numbers."""
    text = "\n".join(line.rstrip(",;\t ") for _, line in body)
    if "," not in text:
        has_empty_cells = "\t\t" in text or "\n\t" in "\n" + text
        return Dialect(";" if ";" in text else "\t" if has_empty_cells else None)
    number, line = next(line for line in body if "," in line[1].rstrip(",;\t "))
    if ";" in text:
        return Dialect(";", ",")
    if '"' in text and any("," in cell[1] for cell in _QUOTED.finditer(text)):
        return Dialect(",", ",")
    if "\t" in text and not re.search(r",\s", text):
        return Dialect("\t", ",")
    if "." in text or not re.search(r"\d,\d", text):
        return Dialect(",")
    if len(body) > 1 and re.search(r"\d [+\- \d]", text) and ", " not in text:
        return Dialect(None, ",")
    if dialect := _of_digits(text, header, column):
        return dialect
    cure = "name the column of taps with --column" if len(body) > 1 else "a space after each comma"
    raise TapError.comma(line, number, cure)


_COUNTING_NAME = re.compile(
    r"(?:|[#ijknt]|no|nr|num|number|id|idx|index|tap|sample|lag|delay|time|zeit|temps|tiempo|tempo"
    r"|sec|second|ms|unnamed: 0)s?\.?(?:[ _](?:no|nr|number|index|s|ms|us|sec|seconds|#)\.?)?"
    r"\s*+(?:[\[(/].*+)?",
    re.I,
)
_MIN_UNNAMED_ROWS = 3


def is_even(values: Array, slack: float) -> bool:
    """Whether they rise by equal steps, to within that share of one."""
    with np.errstate(all="ignore"):
        step = (values[-1] - values[0]) / max(len(values) - 1, 1)
        misses = values - np.linspace(values[0], values[-1], len(values))
        return len(values) == 1 or bool(step > 0 and np.abs(misses).max() <= slack * step)


def _counts(table: Array, names: list[str], index: int) -> bool:
    """Whether a column is an index or a time. Without a name, only the first can be."""
    values = table[:, index]
    if len(names) == table.shape[1]:
        return _COUNTING_NAME.fullmatch(names[index]) is not None and is_even(values, 0.3)
    if index or len(values) < _MIN_UNNAMED_ROWS:
        return False
    from_one = values[0] == 1 and values[-1] == len(values)
    return bool(values[0] == 0 or from_one) and is_even(values, 0.3 if len(values) > 16 else 0.01)


def pick_column(table: Array, names: list[str], line: int) -> tuple[Array, Array | None]:
    """The taps, and the first column if it is an index or a time. The table begins at `line`."""
    rows, width = table.shape
    if width == 1:
        named = names[0].lower() if names else "tap"
        if rows > 1 and not named.startswith(("tap", "sample")) and _counts(table, names[:1], 0):
            raise TapError(
                "this is only an index or a time; add the taps, or pass --column 1", line
            )
        return table[:, 0], None
    if rows == 1 and not (width == len(names) == 2 and _counts(table, names, 0)):
        return table[0], None
    if width <= 3:
        others = [index for index in range(width) if not _counts(table, names, index)]
        if len(others) == 1:
            return table[:, others[0]], table[:, 0] if others[0] else None
    raise TapError(
        f"{width} columns, and which holds the taps is unclear; name it with --column 1 to "
        f"--column {width}, or put [ and ] around a list that goes on from line to line",
        line,
    )


_MAX_HEADER_LINES, _MAX_HEADER_LETTERS = 1000, 2000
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
    text = text[:_MAX_HEADER_LETTERS]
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
    for index, (_, text) in enumerate(body[:_MAX_HEADER_LINES]):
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
    taps = cells[width + index :: width][:_MAX_HEADER_LINES]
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
        if len(cells) > MAX_CELLS:
            raise TapError.too_many()
    ends, width = np.cumsum(widths), widths[0]
    names = dialect.split(header) if header else []
    if header and dialect.separator is None:  # a unit belongs to the name before it
        spaces = "" if "\t" in header else r"| ++(?![\[(])"
        names = re.split(rf"[\t,;]{spaces}", header[:_MAX_HEADER_LETTERS].replace('"', ""))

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
