from collections.abc import Callable
from typing import Any, Final

from packconv._blocks._engine import Kernels
from packconv._filters.resampling import RateChange, Resample
from packconv._filters.trace import Trace
from packconv._problem.call import Call
from packconv._types import Array, DType

def parse_call(
    mode: Any,
    method: Any = "auto",
    snr_db: Any = None,
    packing: Any = None,
    levels: Any = None,
    backend: Any = None,
    block_size: Any = None,
    workers: Any = None,
    axis: Any = None,
    dtype: Any = None,
    correlate: bool = False,
    maxlag: Any = None,
    normalize: Any = False,
    boundary: Any = "zeros",
    min_periods: Any = None,
) -> Call: ...
def solve(
    in1: Any,
    in2: Any,
    call: Call,
    out: Any = None,
    *,
    trace: Trace | None = None,
    held: Kernels | None = None,
) -> Any: ...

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
