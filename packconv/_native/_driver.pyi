from packconv._native._stage import Stage
from packconv._types import Array

MOST_BLOCKS_IN_BATCH: int
LOG_FIELDS: tuple[str, ...]

def run(
    stages: list[tuple[Stage, int, int]],
    signal: Array,
    out: Array,
    start: int,
    task: int,
    workers: int,
    floor: tuple[float, float, float] | None = None,
    log: Array | None = None,
) -> bool: ...
