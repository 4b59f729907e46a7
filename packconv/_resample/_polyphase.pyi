from packconv._engine._loop import Driver
from packconv._types import DType

class Polyphase(Driver):
    def __init__(
        self, dtype: DType, up: int, down: int, nanoseconds: float, workers: int | None
    ) -> None: ...
