"""The tally of all the processes of ``packconv run --report``.

It is a table in a file that each process maps. A call is counted there as it is made, since a
pool's workers are killed rather than ended, and have no chance to send what they have counted.
"""

import contextlib
import mmap
import os
from functools import cache, partial

import numpy as np

from packconv._patch._gate import add_to
from packconv._patch.tally import Entry, merged
from packconv._patch.targets import GATES
from packconv._types import Array

_NAME = "packconv-tally-"
# The first row counts the others. The last takes what they have no room for.
_ROW = np.dtype([("counts", np.intp, 2), ("label", "S240")])
_ROWS = 2048
_OVERFLOW = b"other\tthe report is full\n"


def create_file() -> str:
    """Return the path of an empty tally.

    On Linux it has no name, and lasts as long as this process does, so a kill leaves nothing.
    """
    import tempfile  # slow to import

    is_nameless = os.path.isdir(descriptors := f"/proc/{os.getpid()}/fd")
    with tempfile.NamedTemporaryFile(prefix=_NAME, delete=is_nameless) as file:
        file.write(bytes(_ROWS * _ROW.itemsize))
        if is_nameless:
            import fcntl

            # The copy outlives exec, and cannot take the place of a closed standard stream.
            return f"{descriptors}/{fcntl.fcntl(file, fcntl.F_DUPFD, 100)}"
    return file.name


class SharedTally:
    """One process's view of the file. Making it raises OSError if the file is gone."""

    def __init__(self, path: str) -> None:
        if _NAME not in os.path.realpath(path):  # a script may close a descriptor, and reuse it
            raise FileNotFoundError(path)
        with open(path, "r+b") as file:
            self._rows: Array = np.frombuffer(mmap.mmap(file.fileno(), 0), _ROW)
        self._path = path

    def _counts(self, function: str, reason: str | None) -> Array:
        """Return a row's calls and nanoseconds. Two processes may each add a row for them."""
        label = f"{function}\t{reason or ''}".encode()[: _ROW["label"].itemsize - 1] + b"\n"
        labels, counts = self._rows["label"], self._rows["counts"]
        row = int((labels == label).argmax())
        if not row:
            row = min(add_to(counts[0], 1, 0) + 1, _ROWS - 1)
            labels[row] = label if row < _ROWS - 1 else _OVERFLOW
        found: Array = counts[row]
        return found

    def join(self) -> None:
        """Count here the later calls of this process, and of its forks."""
        for target, gate in GATES.items():
            gate.share(cache(partial(self._counts, str(target))))

    def collect(self) -> list[Entry]:
        """Return every process's entries, and remove the file."""
        self._rows, entries = self._rows.copy(), []  # Windows removes no file that is mapped
        with contextlib.suppress(OSError):
            os.remove(self._path)
        for (calls, nanoseconds), label in self._rows.tolist():
            if label.endswith(b"\n"):
                function, _, reason = label[:-1].decode(errors="replace").partition("\t")
                entries.append(Entry(function, reason or None, int(calls), int(nanoseconds) / 1e9))
        return merged(entries)
