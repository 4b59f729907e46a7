from collections.abc import Callable, Hashable
from typing import Final, TypeAlias

from packconv._backends.base import NativeCore, PythonCore
from packconv._blocks.find.plan import SearchPlan, Templates
from packconv._blocks.plan import Floor, Plan, Step
from packconv._blocks.sources.flattening import Extent, Strips
from packconv._types import Array, DType

_Peaks: TypeAlias = tuple[Array, Array]

MOST_BLOCKS_IN_BATCH: int
OPENMP: bool

def openmp_limit() -> int: ...
def thread_count(workers: int | None, nanoseconds: float) -> int: ...
def aligned_empty(shape: tuple[int, ...], dtype: DType) -> Array: ...
def sum_in_int64(signal: Array, kernel: Array, start: int, out: Array) -> bool: ...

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
    def __init__(self, taps: int, centres: bool) -> None: ...

class StripCoefficientStore(Store):
    def __init__(self, strips: Strips, centres: bool) -> None: ...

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

class Polyphase(Driver):
    def __init__(
        self, dtype: DType, up: int, down: int, nanoseconds: float, workers: int | None
    ) -> None: ...

class ImageDriver(Driver):
    def __init__(
        self,
        word: int,
        extents: tuple[Extent, Extent],
        beyond: list[Array],
        fill: float,
        nanoseconds: float,
        workers: int | None,
    ) -> None: ...

class DotProducts(Driver): ...

class InterleavedDriver(Driver):
    def __init__(self, word: int, taps: int, nanoseconds: float, workers: int | None) -> None: ...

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

class TemplateDriver(Driver):
    def __init__(
        self,
        templates: Templates,
        plan: SearchPlan,
        python_core: Callable[[int, Array], tuple[Array, float]] | None,
        workers: int | None,
    ) -> None: ...

class TemplateSink(Sink):
    def move_to(self, first: int, step: int) -> None: ...

class MatchSink(TemplateSink):
    sums: int
    def __init__(
        self, legs: int, thresholds: Array, ends: Array, distance: int, is_dense: bool
    ) -> None: ...
    def load(self, leg: int, credits: Array, waiting: _Peaks, plateaus: _Peaks) -> None: ...
    def unload(self, leg: int, dtype: DType) -> tuple[Array, _Peaks, _Peaks, _Peaks]: ...
    @property
    def windows(self) -> list[int]: ...

class SampleSink(TemplateSink):
    def __init__(self, out: Array, ends: Array, stride: int, first_stratum: int) -> None: ...
