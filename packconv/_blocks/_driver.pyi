from collections.abc import Callable, Hashable

from packconv._backends.base import NativeCore, PythonCore
from packconv._blocks._kernels import Kernels
from packconv._blocks.plan import Floor, Plan, Step
from packconv._types import Array, DType

MOST_BLOCKS_IN_BATCH: int
LOG_FIELDS: tuple[str, ...]

class Outcome:
    had_nonfinite: int
    too_wide: int
    overflowed: int
    not_run: int
    deferred: int

class Driver:
    def __init__(
        self,
        dtype: DType,
        *,
        taps: int,
        plan: Plan,
        workers: int | None,
        floor: Floor | None,
        normalize: bool,
        exact_product: float,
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
    def run(
        self,
        signal: Array,
        kernels: Kernels,
        start: int,
        out: Array,
        log: Array | None,
    ) -> int: ...
