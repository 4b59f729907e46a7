"""What separates the numbers of a list or a table, and whether their commas are decimal points."""

import re
from typing import NamedTuple

from packconv._cli.taps.text import Lines, TapError, may_be_decimals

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
