"""Templates of one length as the compiled loops take them, and the samples that they meet."""

from typing import NamedTuple

import numpy as np

from packconv._coefficients.pearson import centred, scaled
from packconv._types import Array, DType


class Samples(NamedTuple):
    """Part of a signal, with the axes (channels, samples). It begins at the signal's `origin`."""

    values: Array
    origin: int = 0

    @property
    def end(self) -> int:
        return self.origin + int(self.values.shape[1])

    @property
    def is_readable(self) -> bool:
        """Whether the compiled loops can convert the values as they go."""
        values, dtype = self.values, self.values.dtype
        is_aligned = values.flags.aligned and not values.strides[1] % values.real.itemsize
        return bool(dtype.isnative and is_aligned and dtype.char not in "egG")


class Channels(NamedTuple):
    """The channels that some row is matched with."""

    used: Array  # as the signal numbers them
    of_rows: Array  # indices into `used`
    min_offsets: Array
    spreads: Array  # for each, the most by which two of its offsets differ

    @staticmethod
    def of(channels: Array, offsets: Array) -> "Channels":
        is_used = np.bincount(channels.ravel()) > 0
        used, of_rows = np.flatnonzero(is_used), (np.cumsum(is_used, dtype=np.intp) - 1)[channels]
        least, greatest = np.full(len(used), offsets.max()), np.zeros(len(used), np.intp)
        np.minimum.at(least, of_rows.ravel(), offsets.ravel())
        np.maximum.at(greatest, of_rows.ravel(), offsets.ravel())
        return Channels(used, np.ascontiguousarray(of_rows), least, greatest - least)


class Masks(NamedTuple):
    """The distinct masks, of which the first leaves nothing out."""

    runs: list[Array]  # for each mask, the start and the length of each run of samples that count
    of_rows: Array

    @staticmethod
    def of(mask: Array | None, shape: tuple[int, ...]) -> "Masks":
        of_rows, runs = np.zeros(shape[:-1], np.intp), [np.array([[0, shape[-1]]], np.intp)]
        if mask is not None:
            is_partial = mask.any(-1) & ~mask.all(-1)  # a row with no samples has no weight
            distinct, numbers = np.unique(mask[is_partial], axis=0, return_inverse=True)
            of_rows[is_partial] = numbers.ravel() + 1
            for one in distinct:
                edges = np.flatnonzero(np.diff(one, prepend=False, append=False)).reshape(-1, 2)
                runs.append(np.diff(edges, prepend=0))
        return Masks(runs, of_rows)


class Templates(NamedTuple):
    """Each array is C-contiguous, and begins with the axes (templates, rows)."""

    rows: Array  # float64 or complex128, with the taps last; of a 2-norm of 1 if normalized
    scales: Array  # the powers of two by which `rows` were divided; or if joint, their norms
    norms: Array  # of `rows`
    weights: Array
    offsets: Array
    channels: Channels
    masks: Masks
    normalize: bool | str
    absolute: bool  # also true if they are complex

    @property
    def centres(self) -> bool:
        """Whether each window's mean is removed."""
        return self.normalize in (True, "joint")

    @property
    def compands(self) -> bool:
        """Whether each row is divided by its own window's norm, so that a sum needs companding."""
        return self.normalize in (True, "cosine")

    @property
    def totals(self) -> Array:
        """What each template's weighted sum is divided by."""
        totals: Array = self.weights.sum(1)
        return totals / totals if self.normalize == "joint" else totals

    @property
    def reach(self) -> int:
        """How many samples a window needs, from its index on."""
        return int(self.rows.shape[-1] + self.offsets.max())

    @property
    def spread(self) -> int:
        """The most by which two rows' offsets differ in one channel."""
        return int(self.channels.spreads.max())

    def ends(self, length: int) -> Array:
        """Return each template's number of whole windows in a signal of that length."""
        ends: Array = length + 1 - self.rows.shape[-1] - self.offsets.max(1)
        return ends

    def select(self, indices: Array) -> "Templates":
        """Return copies of some, which are aligned even if these came from another process."""
        rows, scales, norms, weights, offsets = (array[indices] for array in self[:5])
        channels = Channels.of(self.channels.used[self.channels.of_rows[indices]], offsets)
        masks = Masks([runs.copy() for runs in self.masks.runs], self.masks.of_rows[indices])
        return Templates(
            rows, scales, norms, weights, offsets, channels, masks, self.normalize, self.absolute
        )


class Group(NamedTuple):
    """The checked templates of one length. The arrays begin with the axes (templates, rows)."""

    numbers: Array  # of the templates, among all
    taps: Array
    offsets: Array
    weights: Array
    channels: Array
    mask: Array | None

    def prepared(self, dtype: DType, normalize: bool | str, absolute: bool) -> Templates:
        """Return the `Templates` for scores of that type."""
        taps, mask, weights = self.taps, self.mask, scaled(self.weights, np.dtype(float))[0]
        if not weights.all():  # such a row may hold anything
            taps = np.where(weights[..., None] != 0, taps, 0)
        normalize = True if normalize == "joint" and taps.shape[1] == 1 else normalize
        rows, scales = centred(taps, dtype, normalize in (True, "joint"), mask)
        reals = rows.view(float)
        norms = np.sqrt(np.einsum("...i,...i", reals, reals))
        if normalize:
            reals /= np.where(norms == 0, 1, norms)[..., None]
            sizes, scales = scales * (norms > 0), np.ones_like(norms)
            if normalize == "joint":
                scales = norms * (sizes / sizes.max(1, keepdims=True))
                scales /= np.sqrt((weights * scales**2).sum(1, keepdims=True))
            norms = np.ones_like(norms)
        offsets = np.ascontiguousarray(self.offsets, np.intp)
        channels, masks = Channels.of(self.channels, offsets), Masks.of(mask, taps.shape)
        absolute = absolute or dtype.kind == "c"
        return Templates(
            rows, scales, norms, weights, offsets, channels, masks, normalize, absolute
        )
