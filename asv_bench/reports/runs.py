"""Joins the tables of several runs of a report into one, of their medians."""

import re
import statistics
from collections.abc import Iterator, Sequence

_NUMBER = re.compile(r"(\d+(?:\.\d+)?)")


def _cell(cells: Sequence[str]) -> tuple[str, float]:
    """Return the cell with each number's median, and the most that a run strays, as a share.

    The words, such as the name of the fastest rival, are those of most runs.
    """
    split = [_NUMBER.split(cell) for cell in cells]
    words = statistics.mode(tuple(parts[::2]) for parts in split)
    numbers = [parts[1::2] for parts in split if len(parts) == 2 * len(words) - 1]
    joined, spread = words[0], 0.0
    for runs, after in zip(zip(*numbers, strict=True), words[1:], strict=True):
        median = sorted(runs, key=float)[len(runs) // 2]
        joined += median + after
        if float(median) and not joined.endswith(", " + median):  # a rival's rate is no ratio
            spread = max(spread, *(abs(float(run) / float(median) - 1) for run in runs))
    return joined, spread


def joined_lines(outputs: Sequence[str]) -> Iterator[str]:
    """Yield the lines of the runs' `outputs` as one. A row of means gets their spread too."""
    for lines in zip(*(output.splitlines() for output in outputs), strict=True):
        if not lines[0].startswith("| "):
            yield lines[0]
            continue
        joined = list(map(_cell, zip(*(run[2:-2].split(" | ") for run in lines), strict=True)))
        is_mean = "mean" in joined[0][0]
        cells = (f"{x} ±{by:.0%}" if by and is_mean else x for x, by in joined)
        yield f"| {' | '.join(cells)} |"
