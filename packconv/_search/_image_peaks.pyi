from packconv._coefficients._tiles import TileScores
from packconv._coefficients.tiles import Planes, Tiling
from packconv._types import Array

class CandidateTiles(TileScores):
    def list_candidates(
        self,
        thresholds: Array,
        kept: int,
        absolute: bool,
        counts: Array,
        edges: Array,
        neighbours: Array,
        workers: int | None,
    ) -> Array: ...

class Neighbourhoods:
    def __init__(self, indices: Array, distances: Array) -> None: ...
    def take(self, point: int) -> bool: ...

class MatchPicker(TileScores):
    def __init__(
        self, planes: Planes, tiling: Tiling, absolute: bool, counts: Array, moves: Array
    ) -> None: ...
    def pick(
        self, template: int, points: Neighbourhoods, highs: Array, threshold: float, top: int | None
    ) -> list[tuple[int, float, complex, list[float]]]: ...
