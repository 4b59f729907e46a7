# How many threads a run gets.

from packconv._backends.runtime.openmp cimport (
    PC_OPENMP, omp_get_max_threads, pc_release_pool, pc_runtime_was_loaded,
)

import os

OPENMP = PC_OPENMP
# Less work than this, in nanoseconds, does not repay waking a thread.
_WORTH_A_THREAD = 200_000
# More threads only cost memory, and enough of them abort the OpenMP runtime.
_MOST_THREADS = max(64, os.cpu_count() or 1)

# Linux's flag for a process that was forked and has not started a program of its own.
_FORKED_WITHOUT_EXEC = 0x40


def _may_be_a_fork():
    try:
        with open("/proc/self/stat", "rb") as status:
            flags = int(status.read().rpartition(b")")[2].split()[6])
    except (OSError, ValueError, IndexError):
        return True
    return not flags or bool(flags & _FORKED_WITHOUT_EXEC)  # some sandboxes report no flags


# GNU OpenMP hangs in a child that was forked after any library's parallel region, since it waits
# for threads that only the parent has. The fork may have come before this import.
_serial = not OPENMP or (pc_runtime_was_loaded() and _may_be_a_fork())


def _before_fork():
    """End OpenMP's thread pool, so that no library in the child waits for its threads."""
    if not _serial:  # else the pool may be dead already, and ending it would hang
        pc_release_pool()


def _go_serial():
    global _serial
    _serial = True


if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_before_fork, after_in_child=_go_serial)


def thread_count(workers, double nanoseconds):
    """Return how many threads to use for work that takes one thread about `nanoseconds`."""
    if _serial:
        return 1
    if workers is None:
        worthwhile = int(nanoseconds // _WORTH_A_THREAD)
        return min(worthwhile, omp_get_max_threads()) if worthwhile > 1 else 1
    return min(workers, _MOST_THREADS)


def openmp_limit():
    """Return how many threads OpenMP allows the calling thread to start."""
    return omp_get_max_threads()
