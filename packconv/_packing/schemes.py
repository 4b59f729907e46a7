"""The ways in which a block can be packed, and what each needs of the core that convolves it."""

from typing import NamedTuple

from packconv._backends.base import Backend


class Scheme(NamedTuple):
    """A packing, and the precision in which the core computes it."""

    packing: str
    real_size: int  # bytes in one of the core's reals
    slots: int = 1  # samples in each of them
    companded: bool = False
    symmetric: bool = False  # the kernel is packed too, and slots hold neighbouring samples

    @property
    def depth(self) -> int:
        """The number of slots above the lowest in the core's output."""
        return 2 if self.symmetric else self.slots - 1

    def core_taps(self, taps: int) -> int:
        """Return the length of the kernel as the core sees it."""
        return (taps + 1) // 2 if self.symmetric else taps


FLOAT32 = Scheme("none", 4)
FLOAT64 = Scheme("none", 8)
COMPANDED = Scheme("none", 8, companded=True)

#: A new layout, or another one in float32, needs its cases in _loops.pyx and companding.pxd too.
PACKINGS = {
    "sym": Scheme("sym", 8, 2, companded=True, symmetric=True),
    "asym2": Scheme("asym2", 8, 2, companded=True),
    "asym3": Scheme("asym3", 8, 3, companded=True),
    "asym2_f32": Scheme("asym2_f32", 4, 2, companded=True),
}

#: What ``snr_db`` chooses among. docs/accuracy.md says where each wins.
CANDIDATES = (FLOAT32, *PACKINGS.values())


def core_layout(
    scheme: Scheme, backend: Backend, taps: int, size: int, n_parts: int
) -> dict[str, float]:
    """Return the fields of ``CoreLayout`` (companding.pxd) for a core of `taps` and `size`."""
    core = taps, size, scheme.real_size, n_parts
    return {
        "slots": scheme.slots,
        "symmetric": scheme.symmetric,
        "real_size": scheme.real_size,
        "size": size * n_parts,
        "direct": backend.method == "direct",
        "rounding": backend.rounding(*core),
        "usual_rounding": backend.usual_rounding(taps, scheme.real_size),
        "per_l1": backend.worst_error(*core, 1, 0),
        "per_l2": backend.worst_error(*core, 0, 1),
    }
