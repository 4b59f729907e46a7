"""Keeps OpenMP from pinning the program's own threads."""

import os
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def affinity_kept() -> Iterator[None]:
    """Give the calling thread back the cores that it may run on, if the block changes them.

    Under ``OMP_PROC_BIND`` or ``OMP_PLACES``, OpenMP pins the thread that loads it, and each thread
    that first uses it. Later threads and child processes would inherit that one core.
    """
    if not hasattr(os, "sched_setaffinity"):
        yield
        return
    cores = os.sched_getaffinity(0)
    try:
        yield
    finally:
        if os.sched_getaffinity(0) != cores:
            os.sched_setaffinity(0, cores)
