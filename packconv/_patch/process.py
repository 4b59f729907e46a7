"""The patch of whole processes, for ``packconv run``.

The command and the processes under it share these environment variables:

- ``PYTHONPATH`` begins with the folder ``startup``, whose one file calls this module.
- ``PACKCONV_RUN_SNR_DB`` holds the floor, if there is one.
- ``PACKCONV_RUN_REPORT`` is ``PID:FILE`` if that process is to print the tally of them all. The
  others add theirs to the file as they go, since a pool's workers are killed rather than ended.
"""

import atexit
import contextlib
import os
import sys
from collections.abc import Iterable, Mapping

from packconv._patch.computing import KEYWORDS
from packconv._patch.patch import patch_for_good
from packconv._patch.tally import Entry, entries_so_far, format_entries, merged
from packconv._patch.targets import GATES

STARTUP = os.path.join(os.path.dirname(os.path.abspath(__file__)), "startup")
_SNR_DB, _REPORT = "PACKCONV_RUN_SNR_DB", "PACKCONV_RUN_REPORT"


def patched_environment(
    environment: Mapping[str, str], snr_db: float | None, report: bool
) -> dict[str, str]:
    """Return an environment in which Python starts patched. This process prints any report."""
    paths = [STARTUP, *filter(None, [environment.get("PYTHONPATH")])]
    patched = {**environment, "PYTHONPATH": os.pathsep.join(paths)}
    patched.pop(_SNR_DB, None)
    if snr_db is not None:
        patched[_SNR_DB] = repr(snr_db)
    if report:
        import tempfile  # slow to import

        descriptor, path = tempfile.mkstemp(prefix="packconv-tally-")
        os.close(descriptor)
        patched[_REPORT] = f"{os.getpid()}:{path}"
    return patched


class _Report:
    """The file in which all processes collect their tallies. Each line is an `Entry`."""

    def __init__(self, setting: str) -> None:
        self.printer, _, self.path = setting.partition(":")
        self.sent: list[list[Entry]] = [[]]  # a thread takes the one item out while it sends

    def send(self) -> None:
        """Append to the file what this process has counted since it last sent."""
        if self.printer == str(os.getpid()):
            return
        try:
            before = self.sent.pop()
        except IndexError:
            return
        now = entries_so_far()
        self.sent.append(now)
        news = merged(now, before)
        text = "".join(
            f"{each.function}\t{each.reason or ''}\t{each[2]}\t{each[3]}\n" for each in news
        )
        with contextlib.suppress(OSError):  # the report may have been printed
            descriptor = os.open(self.path, os.O_WRONLY | os.O_APPEND)
            try:
                os.write(descriptor, text.encode())
            finally:
                os.close(descriptor)

    def forget(self) -> None:
        """Mark the counts so far as sent, since a forked child begins with its parent's."""
        self.sent = [entries_so_far()]

    def collect(self) -> list[Entry]:
        """Return every process's entries, and remove the file."""
        entries = entries_so_far()
        with contextlib.suppress(OSError):
            with open(self.path, encoding="utf-8") as file:
                lines = [line.split("\t") for line in file if line.endswith("\n")]
            os.remove(self.path)
            entries += (Entry(f, why or None, int(n), float(s)) for f, why, n, s in lines)
        return merged(entries)


def _join_report(report: _Report) -> None:
    for gate in GATES.values():
        gate.listener = report.send
    atexit.register(report.send)
    if hasattr(os, "register_at_fork"):
        os.register_at_fork(after_in_child=report.forget)


_started = False


def patch_process(modules: Iterable[str], environment: Mapping[str, str]) -> None:
    """Patch those of the libraries' modules that have loaded, as the environment says."""
    global _started
    if not _started:
        _started = True
        if _SNR_DB in environment:
            KEYWORDS.default[0] = {"snr_db": float(environment[_SNR_DB])}
        if _REPORT in environment:
            _join_report(_Report(environment[_REPORT]))
    patch_for_good(modules)


def print_report(environment: Mapping[str, str]) -> None:
    """Print the tally of all processes on standard error, unless this one is a fork."""
    report = _Report(environment[_REPORT])
    if report.printer == str(os.getpid()):
        table = format_entries(report.collect())
        for stream in sys.stdout, sys.stderr:
            with contextlib.suppress(Exception):  # the script may have closed or replaced it
                stream.flush()
        with contextlib.suppress(OSError):
            os.write(2, f"{table}\n".encode())
