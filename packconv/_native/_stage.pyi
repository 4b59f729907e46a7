from collections.abc import Callable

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
        direct: bool,
        rounding: float,
        casting: float,
        table: Array | None = None,
        points: int = 0,
        bind: Callable[[bytes], Core] | None = None,
    ) -> None: ...
    def resolve_to(self, resolution: float) -> None: ...
    def holding(self, kernels: Array) -> Stage: ...
    def compand(
        self,
        taps: int,
        own: dict[str, float],
        sized_for: dict[str, float],
        levels: tuple[int, int] | None,
        checked: bool,
        foreign: float,
    ) -> None: ...
    def measure_gains(self, table: Array, points: int) -> None: ...
