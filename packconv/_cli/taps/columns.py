"""Which column of a table holds the taps."""

import re

import numpy as np

from packconv._cli.taps.text import TapError
from packconv._types import Array

_COUNTING_NAME = re.compile(
    r"(?:|[#ijknt]|no|nr|num|number|id|idx|index|tap|sample|lag|delay|time|zeit|temps|tiempo|tempo"
    r"|sec|second|ms|unnamed: 0)s?\.?(?:[ _](?:no|nr|number|index|s|ms|us|sec|seconds|#)\.?)?"
    r"\s*+(?:[\[(/].*+)?",
    re.I,
)
_FEWEST_UNNAMED_ROWS = 3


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
    if index or len(values) < _FEWEST_UNNAMED_ROWS:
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
