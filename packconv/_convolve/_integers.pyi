from packconv._engine._loop import Store
from packconv._types import Array

class IntegerStore(Store):
    def __init__(self, exact_product: float) -> None: ...

def sum_in_int64(signal: Array, kernel: Array, start: int, out: Array) -> bool: ...
