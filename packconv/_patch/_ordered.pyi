from packconv._types import Array

TILE: int

def sum_in_order(
    samples: Array, step: int, weights: Array, symmetry: int, out: Array, wide: bool
) -> None: ...
