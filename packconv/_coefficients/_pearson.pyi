from packconv._engine._loop import Store
from packconv._engine.strips import Strips
from packconv._types import Array

def window_variances(rows: Array, taps: int, scale: float) -> Array: ...

class CoefficientStore(Store):
    def __init__(self, taps: int, centres: bool) -> None: ...

class StripCoefficientStore(Store):
    def __init__(self, strips: Strips, centres: bool) -> None: ...
