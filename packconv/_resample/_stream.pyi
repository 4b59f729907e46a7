from collections.abc import Callable
from typing import Final

from packconv._resample.rates import RateChange, Resample
from packconv._types import Array, DType

class RateStream:
    dtype: Final[DType]
    samples: Final[int]
    def __init__(
        self,
        change: RateChange,
        resample_for: Callable[[int], Resample],
        history: Array,
        samples: int,
        axis: int,
        dtype: DType,
        result: DType,
    ) -> None: ...
    @property
    def history(self) -> Array: ...
    def takes(self, chunk: object) -> bool: ...
    def process(self, chunk: Array) -> Array: ...
    def flush(self) -> Array: ...
