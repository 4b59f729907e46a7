"""What the patch did with each function's calls."""

from collections.abc import Iterable
from typing import NamedTuple

from packconv._patch.guards import UNTESTED
from packconv._patch.targets import GATES
from packconv._table import format_table


class Entry(NamedTuple):
    """Calls of one function. `reason` says why the original got them; None if packconv did.

    After a function's first thousand calls, the smallest are timed only in a sample.
    """

    function: str
    reason: str | None
    calls: int
    seconds: float


def entries_so_far() -> list[Entry]:
    """Return all that this process has counted."""
    return [
        Entry(str(target), reason, *spent)
        for target, gate in GATES.items()
        for reason, spent in gate.totals().items()
    ]


def merged(entries: Iterable[Entry], less: Iterable[Entry] = ()) -> list[Entry]:
    """Return the total of `entries` minus that of `less`, for each function and reason."""
    totals: dict[tuple[str, str | None], tuple[int, float]] = {}
    for sign, each in (1, entries), (-1, less):
        for function, reason, calls, seconds in each:
            before = totals.get((function, reason), (0, 0.0))
            totals[function, reason] = before[0] + sign * calls, before[1] + sign * seconds
    found = (Entry(*key, *spent) for key, spent in totals.items() if spent[0] or key[1] == UNTESTED)
    return sorted(found, key=lambda entry: (entry.function, entry.reason or ""))


def format_entries(entries: list[Entry]) -> str:
    if not entries:
        return "No call reached a function that packconv stands in for."
    lines = [
        [function, "original" if reason else "packconv", str(calls), f"{seconds:.4f}", reason or ""]
        for function, reason, calls, seconds in entries
    ]
    return format_table(["function", "computed by", "calls", "seconds", "why"], lines)


class Tally:
    """The calls that reached a stand-in, in any thread, while a patch was in place.

    Print it for a table.
    """

    def __init__(self) -> None:
        self._before = entries_so_far()
        self._after: list[Entry] | None = None

    def _stop(self) -> None:
        self._after = entries_so_far()

    @property
    def entries(self) -> list[Entry]:
        """The table's lines, as tuples with the fields function, reason, calls and seconds."""
        return merged(entries_so_far() if self._after is None else self._after, self._before)

    def __repr__(self) -> str:
        return format_entries(self.entries)
