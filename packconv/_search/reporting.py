"""``progress=``: tells the caller what share of a search is done."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeAlias

from packconv._arguments.keywords import parse_flag
from packconv._extras import require

#: Takes a share from 0 to 1.
Report: TypeAlias = Callable[[float], object]


def parse_progress(progress: Any) -> bool | Report:
    if callable(progress):
        return progress  # type: ignore[no-any-return]
    return progress is not None and parse_flag(progress, "progress, unless it is callable,")


@contextmanager
def reporting(progress: bool | Report) -> Iterator[Report | None]:
    """Yield the function to report to, if any. It is told 0 first, and 1 at the end."""
    if progress is True:
        layout = "{percentage:3.0f}%|{bar}| {elapsed}<{remaining}"
        bar = require("tqdm", "progress").tqdm(total=1, bar_format=layout)
        with bar, reporting(lambda share: bar.update(share - bar.n)) as report:
            yield report
    elif progress is False:
        yield None
    else:
        progress(0.0)
        yield progress
        progress(1.0)


def part_of(report: Report | None, start: float, size: float) -> Report | None:
    """Return the function that reports one part of the work as a share of the whole."""
    return report and (lambda share: report(min(start + size * share, 1.0)))
