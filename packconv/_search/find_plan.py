"""What the driver of a search is made from: templates of one length, and a plan for them."""

from typing import NamedTuple

from packconv._backends.base import NativeCore
from packconv._packing.schemes import Scheme
from packconv._types import Array


class Templates(NamedTuple):
    """Each array is C-contiguous, and begins with the axes (templates, channels)."""

    rows: Array  # float64 or complex128, with the taps last; of a 2-norm of 1 if normalized
    scales: Array  # the powers of two by which `rows` were divided, if not normalized
    norms: Array  # of `rows`
    weights: Array
    offsets: Array
    normalize: bool | str
    absolute: bool  # also true if they are complex

    @property
    def reach(self) -> int:
        """How many samples a window needs, from its index on."""
        return int(self.rows.shape[-1] + self.offsets.max())

    @property
    def spread(self) -> int:
        """The most by which two templates' offsets differ in one channel."""
        return int((self.offsets.max(0) - self.offsets.min(0)).max())

    def ends(self, length: int) -> Array:
        """Return each template's number of whole windows in a signal of that length."""
        ends: Array = length + 1 - self.rows.shape[-1] - self.offsets.max(1)
        return ends

    def select(self, indices: Array) -> "Templates":
        rows, scales, norms, weights, offsets = (array[indices] for array in self[:5])
        return Templates(rows, scales, norms, weights, offsets, self.normalize, self.absolute)


class Screen(NamedTuple):
    scheme: Scheme
    core: NativeCore | None  # None for a Python core
    rounding: float  # the largest error of a product, over its block's and its template's 2-norms
    nanoseconds: float  # for one buffer and one template


class Levels(NamedTuple):
    """How a packing compands. The norms count levels."""

    base: float
    signal_norm: float  # of a block's loudest window
    template_norm: float
    slack: float  # of a coefficient, on noise


class SearchPlan(NamedTuple):
    size: int  # samples in a block,
    hop: int  # and its windows
    tile: int  # windows in a tile
    segment: int  # samples whose energy is summed together
    screens: tuple[Screen | None, Screen | None, Screen | None]  # a packing, float32, float64
    levels: Levels | None
    sum_nanoseconds: float  # for the exact score of one channel's window
