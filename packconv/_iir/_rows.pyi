from packconv._engine._loop import Tasks
from packconv._types import Array

STATES_LIMIT: int

class RowFilter(Tasks):
    def __init__(self, coefficients: Array, is_sos: bool, workers: int | None) -> None: ...
    def apply(self, x: Array, y: Array, states: Array) -> None: ...
