from typing import Final

from packconv._types import Array

class Kernels:
    array: Final[Array]
    reused: Final[bool]
    taps: Final[int]
    count: Final[int]
    def __init__(self, array: Array, reused: bool = False) -> None: ...
    def row(self, index: int) -> Array: ...
