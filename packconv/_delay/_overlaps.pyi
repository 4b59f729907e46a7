from packconv._types import Array

def divide_by_overlaps(
    products: Array,
    first: tuple[Array, Array | None],
    second: tuple[Array, Array | None],
    starts: tuple[int, ...],
    depth: float,
    floor: float,
) -> None: ...
