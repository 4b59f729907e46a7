"""One array in C, Python, MATLAB or JSON."""

import re

from packconv._cli.taps.text import MAX_TAPS, TapError, Taps, may_be_decimals, numbers

_COMMENT = re.compile(
    r"/\*(?:[^*]++|\*(?!/))*+(?:\*/)?|(?://|#(?![ \t]*+(?:if|el|n/?a))|(?<![\d)])(?<!\d )%)[^\n]*+"
    r"|\.\.\.(?=[ \t]*+\n)",
    re.I,
)
# A bracket at the start of a line or after "=", with perhaps a call between, and a number after it.
_OPENING = re.compile(
    r"(?:^[ \t]*+|=\s*+)(?:(?:\w++\.)?+(?:as)?array\s*+\(\s*+)?+(?:[\[{(]\s*+){1,2}+"
    r"(?=[+\-.\d]|(?:np|numpy)\.|nan|inf|null,|none,)",
    re.I | re.M,
)
_MAX_BEFORE = 2**20  # letters
_CLOSING = re.compile(r"[\]})]")
_AFTER = re.compile(r"(?:[\s\]});,']++|dtype\s*+=\s*+[\w.\"']++)*+")
_NUMPY_SCALAR = re.compile(r"(?:np|numpy)\.(?:float|u?int)\d++\(([^()\n]*+)\)")
_DECLARED = re.compile(r"\[\s*+(\d{1,9})\s*+\]\s*+(?:\w++\s*+)?\Z")
_C_SUFFIX = re.compile(r"(?<=[\d.])[fFlL]\b")


def _blanked(comment: re.Match[str]) -> str:
    return " " + "\n" * comment[0].count("\n")


def _fields(body: str, line: int) -> list[str]:
    """Between commas; or else between semicolons or spaces, but not both."""
    if "," in body:
        fields = body.split(",", MAX_TAPS + 2)
    else:
        fields = body.split(";" if ";" in body else None, MAX_TAPS + 2)
    if len(fields) > MAX_TAPS + 1:
        raise TapError.too_many()
    if not fields[-1].strip():
        del fields[-1]
    if "," in body and "." not in body and re.search(r"\d,\d", body):
        spaced = re.search(r"\d(?:, |;|\s++[+\-\d])", body)
        if spaced or (len(fields) > 2 and may_be_decimals([field.strip() for field in fields])):
            raise TapError.comma(body.strip(), line, "a space after each comma")
    return fields


def read(text: str) -> Taps | None:
    """None if the text holds no array."""
    if not any(bracket in text for bracket in "[{("):
        return None
    code = _NUMPY_SCALAR.sub(r"\1", _COMMENT.sub(_blanked, text))
    opening = _OPENING.search(code, 0, _MAX_BEFORE)
    if opening is None or ("=" not in opening[0] and "=" in code[: opening.start()]):
        return None

    def line_at(place: int) -> int:
        return code.count("\n", 0, place) + 1

    before, first = code[: opening.start()], opening.end()
    if stray := re.search(r"^[ \t]*+[+\-.\d]", before, re.M):
        raise TapError("a number outside the array; remove it", line_at(stray.start()))
    closing = _CLOSING.search(code, first)
    if closing is None:
        raise TapError("the array that begins here never ends; close it", line_at(first))
    after = _AFTER.match(code, closing.start())
    assert after is not None
    if rest := code[after.end() :].strip():
        raise TapError(
            f"{rest[:30]!r} follows the array, as more columns, arrays or arithmetic would; "
            "keep only one flat array",
            line_at(after.end()),
        )
    body = _C_SUFFIX.sub("", code[first : closing.start()])
    fields = _fields(body, line_at(first))
    cleaned = [field.strip() for field in fields]

    def line_of(index: int) -> int:
        place = 0
        for field in cleaned[:index]:
            place = body.index(field, place) + len(field)
        return line_at(first) + body.count("\n", 0, body.index(cleaned[index], place))

    values = numbers(cleaned, line_of)
    if octal := re.search(r"(?<![\d.eE])(?<![eE][+-])0\d++(?![.eE])", body):
        line = line_at(first) + body.count("\n", 0, octal.start())
        raise TapError(f"{octal[0][:30]} is octal in C; write it without the leading 0", line)
    if "\n" in body.strip() and ";" not in body and "," not in body and "=" in opening[0]:
        rows = [len(row.split()) for row in body.split("\n") if row.strip()]
        if min(rows) == max(rows) > 1:  # a matrix, in MATLAB
            raise TapError(
                "the array has rows and columns; put commas between taps", line_at(first)
            )
    if (size := _DECLARED.search(before[-200:])) and int(size[1]) != len(values):
        raise TapError(
            f"the array is declared with {size[1]} taps but has {len(values)}; correct one of them",
            line_at(opening.start()),
        )
    read = {place for place, kept in enumerate(body.split("\n"), line_at(first)) if kept.strip()}
    return Taps(values, [line for line in enumerate(text.split("\n"), 1) if line[0] not in read])
