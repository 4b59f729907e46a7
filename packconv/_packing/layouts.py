"""Describes a scheme on one core, for the choice of its base and levels."""

from packconv._backends.base import Backend
from packconv._packing.schemes import Scheme


def core_layout(
    scheme: Scheme, backend: Backend, taps: int, size: int, parts: int
) -> dict[str, float]:
    """Return the fields of ``CoreLayout`` (companding.pxd) for a core of `taps` and `size`."""
    core = taps, size, scheme.word, parts
    return {
        "slots": scheme.slots,
        "symmetric": scheme.symmetric,
        "word": scheme.word,
        "size": size * parts,
        "direct": backend.method == "direct",
        "rounding": backend.rounding(*core),
        "usual_rounding": backend.usual_rounding(taps, scheme.word),
        "per_l1": backend.worst_error(*core, 1, 0),
        "per_l2": backend.worst_error(*core, 0, 1),
    }
