from packconv._coefficients.tiles import Planes, Tiling
from packconv._engine._loop import Tasks
from packconv._types import Array

class TileScores(Tasks):
    def __init__(self, planes: Planes, tiling: Tiling, gap_error: float) -> None: ...

class CoefficientTiles(TileScores):
    def fill_outputs(self, out: Array, workers: int | None) -> None: ...
