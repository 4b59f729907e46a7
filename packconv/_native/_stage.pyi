from collections.abc import Callable

from packconv._companding import CompandedKernel
from packconv._types import Array, Core

DIRECT_RUN: int

def fft_table(dispatch: object, word: int, points: int) -> Array: ...

class Stage:
    def __init__(
        self,
        dispatch: object,
        taps: int,
        parts: int,
        word: int,
        lead: int,
        rescale: bool,
        rounding: float,
        casting: float,
        table: Array | None = None,
        points: int = 0,
        bind: Callable[[bytes], tuple[Core, float]] | None = None,
    ) -> None: ...
    def holding(self, kernels: Array) -> Stage: ...
    def compand(self, kernel: CompandedKernel, slots: int, symmetric: bool) -> None: ...
