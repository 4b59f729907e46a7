from packconv._engine._loop import Store
from packconv._engine.strips import Strips

class CoefficientStore(Store):
    def __init__(self, taps: int, centres: bool) -> None: ...

class StripCoefficientStore(Store):
    def __init__(self, strips: Strips, centres: bool) -> None: ...
