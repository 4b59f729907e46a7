# How many threads a run gets.

from cython.parallel cimport prange

from packconv._backends.runtime.atomic cimport fetch_add
from packconv._backends.runtime.openmp cimport (
    PC_OPENMP, omp_get_max_threads, pc_release_pool, pc_runtime_was_loaded, pc_threads_that_start,
)

import os
import re
import threading

from packconv._backends.runtime.affinity import affinity_kept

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
# Once a thread has used OpenMP, its `team` is the size of its last parallel region. OpenMP keeps
# that many threads for its next.
_caller = threading.local()


def _stack_bytes():
    """Return the stack that the environment asks for OpenMP's threads, or 0 for the default."""
    setting = os.environ.get("OMP_STACKSIZE") or os.environ.get("GOMP_STACKSIZE", "")
    size = re.fullmatch(r"\s*\+?([0-9]{1,20})\s*([bkmg]?)\s*", setting.lower())
    return min(int(size[1]) << 10 * "bkmg".index(size[2] or "k"), 2**62) if size else 0


_STACK_BYTES = _stack_bytes()


def _before_fork():
    """End OpenMP's thread pool, so that no library in the child waits for its threads."""
    if not _serial:  # else the pool may be dead already, and ending it would hang
        pc_release_pool()
        _caller.team = 1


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
        return min(worthwhile, openmp_limit(), _MOST_THREADS) if worthwhile > 1 else 1
    return min(workers, _MOST_THREADS)


def openmp_limit():
    """Return how many threads OpenMP allows the calling thread to start."""
    if not hasattr(_caller, "team"):
        with affinity_kept():  # LLVM's runtime pins a thread that so much as asks
            omp_get_max_threads()
        _caller.team = 1
    return omp_get_max_threads()


cdef int start_team(int threads) except -1:
    """Have OpenMP start a team of up to so many `threads`, and return its size.

    OpenMP ends the process if it cannot start a thread, so new ones are tried first. One more is
    tried than is needed, since the system may still count a thread that has just ended.
    """
    cdef int _, team = getattr(_caller, "team", 1)
    cdef Py_ssize_t started = 0
    if threads > team:
        threads = team + max(pc_threads_that_start(threads - team + 1, _STACK_BYTES) - 1, 0)
        with affinity_kept():
            for _ in prange(threads, nogil=True, num_threads=threads):
                fetch_add(&started, 1)
    _caller.team = threads
    return threads
