from collections.abc import Callable
from typing import TypeAlias

from packconv._engine._loop import Driver, Sink
from packconv._search.plan import SearchPlan
from packconv._search.templates import Templates
from packconv._types import Array, DType

_Peaks: TypeAlias = tuple[Array, Array]

class TemplateDriver(Driver):
    def __init__(
        self,
        templates: Templates,
        plan: SearchPlan,
        python_core: Callable[[int, Array], tuple[Array, float]] | None,
        workers: int | None,
        kept_rows: int,
    ) -> None: ...

class TemplateSink(Sink):
    def move_to(self, first: int, step: int) -> None: ...

class MatchSink(TemplateSink):
    sums: int
    def __init__(
        self,
        sections: int,
        thresholds: Array,
        fulls: Array,
        ends: Array,
        distance: int,
        is_dense: bool,
    ) -> None: ...
    def load(
        self, section: int, success_counts: Array, waiting: _Peaks, plateaus: _Peaks
    ) -> None: ...
    def unload(self, section: int, dtype: DType) -> tuple[Array, _Peaks, _Peaks, _Peaks]: ...
    @property
    def windows(self) -> list[int]: ...

class SampleSink(TemplateSink):
    def __init__(
        self, out: Array, ends: Array, stride: int, first_stratum: int, divides: bool
    ) -> None: ...
