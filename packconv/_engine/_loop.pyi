from packconv._engine._kernels import Kernels
from packconv._types import Array

OPENMP: bool

def openmp_limit() -> int: ...
def thread_count(workers: int | None, nanoseconds: float) -> int: ...

class Outcome:
    had_nonfinite: int
    too_wide: int
    overflowed: int
    not_run: int
    deferred: int

class Sink: ...
class Store(Sink): ...
class Tasks(Sink): ...

class Driver:
    def run(
        self,
        signal: Array,
        kernels: Kernels | None,
        start: int,
        target: Array,
        sink: Sink,
        log: Array | None,
    ) -> int: ...
