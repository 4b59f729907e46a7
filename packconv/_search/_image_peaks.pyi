from packconv._coefficients._tiles import TileScores
from packconv._types import Array

class PeakTiles(TileScores):
    def list_peaks(
        self,
        thresholds: Array,
        kept: int,
        absolute: bool,
        edges: Array,
        neighbours: Array,
        workers: int | None,
    ) -> Array: ...

class WindowScores(TileScores):
    def scores(self, wanted: Array, workers: int | None) -> Array: ...

def suppress(indices: Array, order: Array, distances: Array, top: int) -> Array: ...
