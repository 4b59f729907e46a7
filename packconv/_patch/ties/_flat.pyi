from packconv._types import Array

def find_flat_stretches(
    samples: Array, lines: Array, across: Array, minimum: int, taps: int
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
def has_run(rows: Array, minimum: int) -> bool: ...
