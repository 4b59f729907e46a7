from collections.abc import Callable
from typing import Any

from packconv._types import Array

class Gate:
    is_open: bool
    def __init__(self, defaults: dict[str, Any], per_sample: float, per_product: float) -> None: ...
    def open(self, least: float) -> None: ...
    def close(self) -> None: ...
    def share(self, shared_for: Callable[[str | None], Array]) -> None: ...
    def totals(self) -> dict[str | None, tuple[int, float]]: ...

class Caller:
    _original: Callable[..., Any]
    def __init__(
        self,
        gate: Gate,
        original: Callable[..., Any],
        compute: Callable[[tuple[Any, ...], dict[str, Any]], Any],
    ) -> None: ...
    def __call__(self, *args: Any, **kwargs: Any) -> Any: ...

def add_to(counts: Array, calls: int, seconds: float) -> int: ...
def rebind(pairs: list[tuple[object, object]]) -> None: ...
def find_flat_stretches(
    samples: Array, lines: Array, across: Array, least: int, taps: int
) -> tuple[Array, Array]: ...
def find_ties(
    out: Array,
    samples: Array,
    lines: Array,
    searched: Array,
    skipped: Array,
    *,
    whole: tuple[int, int],
    lag: int,
    gap: int,
    pace: float,
    gain: float,
    tolerance: float,
    extremes: tuple[float, float],
) -> Array: ...
def fill_spans(
    out: Array, lines: Array, spans: Array, table: Array, rows: Array, phase: int
) -> None: ...

CHUNK: int

def sum_in_order(
    samples: Array, step: int, weights: Array, symmetry: int, out: Array, wide: bool
) -> None: ...
def sum_at_offsets(
    samples: Array, offsets: Array, weights: Array, out: Array, wide: bool
) -> None: ...
def has_run(rows: Array, least: int) -> bool: ...
