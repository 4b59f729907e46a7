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
