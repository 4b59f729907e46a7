from packconv._engine._loop import Driver
from packconv._engine.strips import Extent
from packconv._types import Array

class ImageDriver(Driver):
    def __init__(
        self,
        real_size: int,
        extents: tuple[Extent, Extent],
        beyond: list[Array],
        fill: float,
        nanoseconds: float,
        workers: int | None,
    ) -> None: ...

class InterleavedDriver(Driver):
    def __init__(
        self, real_size: int, taps: int, nanoseconds: float, workers: int | None
    ) -> None: ...
