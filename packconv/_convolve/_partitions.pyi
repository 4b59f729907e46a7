from packconv._backends.native import SummingCore
from packconv._types import Array

class UniformParts:
    def __init__(
        self,
        core: SummingCore,
        kernels: Array,
        kernel_of: Array,
        sources: Array,
        inputs: int,
        delay: int,
        end: int,
    ) -> None: ...
    def add_outputs(self, signal: Array, end: int, out: Array, resumes: bool) -> int: ...
