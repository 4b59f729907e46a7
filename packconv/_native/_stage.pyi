from collections.abc import Callable
from typing import Any

import numpy as np

from packconv._companding import CompandedKernel
from packconv._types import Array, Core

DIRECT_RUN: int

def aligned_empty(shape: tuple[int, ...], dtype: np.dtype[Any]) -> Array: ...
def fft_table(dispatch: object, word: int, points: int) -> Array: ...

class Stage:
    def __init__(
        self,
        dispatch: object,
        kernels: Array,
        word: int,
        lead: int,
        rescale: bool,
        table: Array | None = None,
        points: int = 0,
        bind: Callable[[bytes], tuple[Core, float]] | None = None,
        rounding: float = 0,
        casting: float = 0,
    ) -> None: ...
    def compand(self, kernel: CompandedKernel, slots: int, symmetric: bool) -> None: ...
