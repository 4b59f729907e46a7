from collections.abc import Callable, Hashable

from packconv._backends.base import NativeCore, PythonCore
from packconv._engine._loop import Driver
from packconv._engine.plan import Floor, Plan, Step
from packconv._types import DType

MAX_BLOCKS_IN_BATCH: int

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

class DotProducts(Driver): ...
