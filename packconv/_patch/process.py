"""The patch of whole processes, for ``packconv run``.

The command and the processes under it share these environment variables:

- ``PYTHONPATH`` begins with the folder ``startup``, whose one file calls this module.
- ``PACKCONV_RUN_SNR_DB`` holds the floor, if there is one.
- ``PACKCONV_RUN_START`` is the time at which the command began, if it is to report.
- ``PACKCONV_RUN_REPORT`` is ``PID:FILE`` if that process is to print the tally of them all. The
  file is described in shared_tally.py, and its name is empty if none could be made.
"""

import contextlib
import os
import sys
import time
from collections.abc import Iterable, Mapping

from packconv._patch.computing import KEYWORDS
from packconv._patch.patch import patch_for_good
from packconv._patch.shared_tally import SharedTally, create_file
from packconv._patch.tally import entries_so_far, format_entries, merged

STARTUP = os.path.join(os.path.dirname(os.path.abspath(__file__)), "startup")
_SNR_DB, _REPORT, _START = "PACKCONV_RUN_SNR_DB", "PACKCONV_RUN_REPORT", "PACKCONV_RUN_START"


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
        patched[_REPORT], patched[_START] = f"{os.getpid()}:", repr(time.time())
        with contextlib.suppress(OSError):
            patched[_REPORT] += create_file()
    return patched


_started = False
_shared: SharedTally | None = None


def patch_process(modules: Iterable[str], environment: Mapping[str, str]) -> None:
    """Patch those of the libraries' modules that have loaded, as the environment says."""
    global _started, _shared
    if not _started:
        _started = True
        if _SNR_DB in environment:
            KEYWORDS.default[0] = {"snr_db": float(environment[_SNR_DB])}
        if _REPORT in environment:
            with contextlib.suppress(OSError):  # the report may have been printed
                _shared = SharedTally(environment[_REPORT].partition(":")[2])
                _shared.join()
    patch_for_good(modules)


def print_report(environment: Mapping[str, str]) -> None:
    """Print the tally of all processes on standard error, unless this one is a fork."""
    printer, _, path = environment[_REPORT].partition(":")
    if printer != str(os.getpid()):
        return
    whole, caveat = time.time() - float(environment[_START]), ""
    try:
        entries = (_shared or SharedTally(path)).collect()
    except OSError:
        entries = merged(entries_so_far())
        caveat = "\nOther processes are not counted, since no file could be shared with them."
    taken = sum(entry.seconds for entry in entries if entry.reason is None)
    share = (
        f"The run took {whole:.2f} s. packconv computed for {taken:.2f} s, or {taken / whole:.0%}."
    )
    table = f"{format_entries(entries)}\n{share}{caveat}"
    for stream in sys.stdout, sys.stderr:
        with contextlib.suppress(Exception):  # the script may have closed or replaced it
            stream.flush()
    with contextlib.suppress(OSError):
        os.write(2, f"{table}\n".encode())
