from packconv._backends.native import SummingCore
from packconv._engine._loop import Tasks
from packconv._types import Array

class KernelSpectra(Tasks):
    def __init__(self, core: SummingCore, kernels: Array, workers: int | None) -> None: ...

class BlockSums(Tasks):
    def __init__(self, kernels: KernelSpectra) -> None: ...
    def fill_outputs(self, signal: Array, start: int, out: Array, workers: int | None) -> int: ...
