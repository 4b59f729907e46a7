from packconv._native._stage import Stage
from packconv._types import Array, Floor

MOST_BLOCKS_IN_BATCH: int
LOG_FIELDS: tuple[str, ...]

def are_plain_rows(signal: object, kernel: object) -> bool: ...
def run(
    stages: list[tuple[Stage, int, int]],
    signal: Array,
    out: Array,
    start: int,
    task: int,
    workers: int,
    floor: Floor | None = None,
    log: Array | None = None,
    kernel: Array | None = None,
) -> bool: ...
