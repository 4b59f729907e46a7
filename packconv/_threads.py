"""How many threads a call gets."""

import os

from packconv._native._machine import OPENMP, openmp_limit

# Less work than this, in nanoseconds, does not repay waking a thread.
_WORTH_A_THREAD = 200_000
# More threads only cost memory, and enough of them abort the OpenMP runtime.
_MOST_THREADS = max(64, os.cpu_count() or 1)

_serial = not OPENMP


def _go_serial() -> None:
    """libgomp hangs in a child that was forked after any library's parallel region."""
    global _serial
    _serial = True


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_go_serial)


def thread_count(workers: int | None, nanoseconds: float) -> int:
    """The threads for work that takes one thread about `nanoseconds`."""
    if _serial:
        return 1
    if workers is None:
        worthwhile = int(nanoseconds // _WORTH_A_THREAD)
        return min(worthwhile, openmp_limit()) if worthwhile > 1 else 1
    return min(workers, _MOST_THREADS)
