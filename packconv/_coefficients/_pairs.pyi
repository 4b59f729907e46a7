from packconv._types import Array

def match_pairs(
    samples: Array,
    present: Array,
    taps: Array,
    places: Array,
    outputs: Array,
    firsts: Array,
    ends: Array,
    out: Array,
) -> None: ...
def normalize_lags(
    products: Array,
    late: tuple[Array, Array, Array, int, int],
    early: tuple[Array, Array, Array, int, int],
    wholes: Array,
    detrends: bool,
) -> Array: ...
