"""How many threads a call gets."""

import os

from packconv._blocks._openmp import OPENMP, openmp_limit, release_pool, runtime_was_loaded

# Less work than this, in nanoseconds, does not repay waking a thread.
_WORTH_A_THREAD = 200_000
# More threads only cost memory, and enough of them abort the OpenMP runtime.
_MOST_THREADS = max(64, os.cpu_count() or 1)

# Linux's flag for a process that was forked and has not started a program of its own.
_FORKED_WITHOUT_EXEC = 0x40


def _may_be_a_fork() -> bool:
    try:
        with open("/proc/self/stat", "rb") as status:
            flags = int(status.read().rpartition(b")")[2].split()[6])
    except (OSError, ValueError, IndexError):
        return True
    return not flags or bool(flags & _FORKED_WITHOUT_EXEC)  # some sandboxes report no flags


# GNU OpenMP hangs in a child that was forked after any library's parallel region, since it waits
# for threads that only the parent has. The fork may have come before this import.
_serial = not OPENMP or (runtime_was_loaded() and _may_be_a_fork())


def _before_fork() -> None:
    """Leave no pool behind for another library to wait on in the child."""
    if not _serial:  # else the pool may be dead already, and ending it would hang
        release_pool()


def _go_serial() -> None:
    global _serial
    _serial = True


if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_before_fork, after_in_child=_go_serial)


def thread_count(workers: int | None, nanoseconds: float) -> int:
    """The threads for work that takes one thread about `nanoseconds`."""
    if _serial:
        return 1
    if workers is None:
        worthwhile = int(nanoseconds // _WORTH_A_THREAD)
        return min(worthwhile, openmp_limit()) if worthwhile > 1 else 1
    return min(workers, _MOST_THREADS)
