from packconv._types import Array

def normalize_lags(
    products: Array,
    late: tuple[Array, Array, Array, int, int],
    early: tuple[Array, Array, Array, int, int],
    wholes: Array,
    detrends: bool,
) -> Array: ...
