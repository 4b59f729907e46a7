from packconv._engine._loop import Tasks
from packconv._search._scan import MatchSink, TemplateDriver
from packconv._search.summing import Layout, SumPlan
from packconv._types import Array

class TemplateSpectra(Tasks):
    def __init__(
        self,
        driver: TemplateDriver,
        plan: SumPlan,
        layout: Layout,
        workers: int | None,
        transforms: bool,
    ) -> None: ...

class Tile(Tasks):
    def __init__(self, templates: TemplateSpectra, windows: int, follows_gaps: bool) -> None: ...
    def read(
        self, signal: Array, origin: int, lo: int, hi: int, pivots: Array, scales: Array
    ) -> None: ...

class TileSearch(Tasks):
    def __init__(self, sink: MatchSink, number: int) -> None: ...
    def is_due(self) -> bool: ...
    def search(self, tile: Tile, factor: float) -> bool: ...

class TileSample(Tasks):
    def __init__(
        self, tile: Tile, windows: Array, ends: Array, out: Array, divides: bool
    ) -> None: ...
