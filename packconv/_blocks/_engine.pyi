from collections.abc import Callable, Hashable
from typing import Final

from packconv._backends.base import NativeCore, PythonCore
from packconv._blocks.plan import Floor, Plan, Step
from packconv._types import Array, DType

MOST_BLOCKS_IN_BATCH: int
OPENMP: bool

def openmp_limit() -> int: ...
def aligned_empty(shape: tuple[int, ...], dtype: DType) -> Array: ...

class Outcome:
    had_nonfinite: int
    too_wide: int
    overflowed: int
    not_run: int
    deferred: int

class Kernels:
    array: Final[Array]
    reused: Final[bool]
    taps: Final[int]
    count: Final[int]
    def __init__(self, array: Array, reused: bool = False) -> None: ...
    def row(self, index: int) -> Array: ...

class Sink: ...
class Store(Sink): ...

class IntegerStore(Store):
    def __init__(self, exact_product: float) -> None: ...

class CoefficientStore(Store):
    def __init__(self, taps: int) -> None: ...

class Driver:
    def run(
        self,
        signal: Array,
        kernels: Kernels,
        start: int,
        target: Array,
        sink: Sink,
        log: Array | None,
    ) -> int: ...

class Polyphase(Driver):
    def __init__(
        self, word: int, up: int, down: int, nanoseconds: float, workers: int | None
    ) -> None: ...

class Convolution(Driver):
    def __init__(
        self,
        dtype: DType,
        taps: int,
        plan: Plan,
        workers: int | None,
        floor: Floor | None,
        key: Hashable,
    ) -> None: ...
    def add_step(
        self,
        planned: Step,
        core: NativeCore | Callable[[bytes], PythonCore],
        *,
        last: bool,
        rescale: bool,
        rounding: float,
        casting: float,
        resolution: float,
        compander: dict[str, object] | None,
        gain_core: NativeCore | None,
    ) -> None: ...
