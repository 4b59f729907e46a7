from typing import Any

from packconv._convolve.call import Call
from packconv._engine._kernels import Kernels
from packconv._engine.trace import Trace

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
    sum_axis: Any = None,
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
