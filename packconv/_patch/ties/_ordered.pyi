from packconv._types import Array

CHUNK: int

def sum_in_order(
    samples: Array, step: int, weights: Array, symmetry: int, out: Array, wide: bool
) -> None: ...
def sum_at_offsets(
    samples: Array, offsets: Array, weights: Array, out: Array, wide: bool
) -> None: ...
