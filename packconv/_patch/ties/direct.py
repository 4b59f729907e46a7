"""Describes the work of an original that sums directly, and what packconv must keep of it."""

import math
from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from packconv._arguments.arrays import real_parts
from packconv._engine.edges import Boundary
from packconv._engine.options import Options
from packconv._engine.rows import Reach, along, slabs_of
from packconv._patch.guards import keeping_type
from packconv._patch.ties._flat import has_run
from packconv._types import Array, DType

_SLAB = 2**16


def _digits(values: Array) -> int:
    """Return the largest number of bits that a value spans, from its first 1 to its last."""
    if values.dtype.kind not in "fc":
        return max(int(values.max()), -int(values.min())).bit_length()
    stored, digits = np.finfo(values.dtype).nmant, 0
    for part in real_parts(values):
        bits = int(np.bitwise_or.reduce(part.view(part.dtype.str.replace("f", "u")), None))
        bits |= 1 << stored
        digits = max(digits, stored + 2 - (bits & -bits).bit_length())
    return digits


def spare_digits(kernel: Array, dtype: DType) -> int:
    """Return how many bits a sample may span if sums of like magnitudes are to be exact."""
    return int(np.finfo(dtype).nmant) + 2 - kernel.size.bit_length() - _digits(kernel)


def has_few_digits(signal: Array, maximum: int) -> bool:
    """Return whether no sample spans more than so many bits."""
    if maximum <= 0:
        return False
    return _digits(signal.flat[:: signal.size // 64 + 1]) <= maximum and _digits(signal) <= maximum


def _fits(values: Array, digits: int) -> bool:
    """Return whether all values are multiples of one power of two, in at most `digits` bits."""
    if values.dtype.kind not in "fc":
        return _digits(values) <= digits
    peak = max(max(float(part.max()), -float(part.min())) for part in real_parts(values))
    if not (peak == 0 or 2.0**-32 < peak < 2.0**32):  # so that no product leaves the range
        return False
    stored = np.finfo(values.dtype).nmant
    unit = 2.0 ** (math.frexp(peak)[1] - min(digits, stored - 2))
    offset = values.real.dtype.type(1.5 * 2**stored * unit)
    boxes = slabs_of(tuple(slice(0, n) for n in values.shape), [], _SLAB)
    # The offset's last digit is the unit, so adding it rounds to a multiple of that.
    return all((x + offset - offset == x).all() for box in boxes for x in real_parts(values[box]))


def are_exact(signal: Array, kernel: Array, dtype: DType) -> bool:
    """Return True only if every sum is exact, in any order."""
    room = np.finfo(dtype).nmant - kernel.size.bit_length()
    fitting = (digits for digits in range(_digits(kernel), room, 4) if _fits(kernel, digits))
    digits = next(fitting, None)
    return digits is not None and _fits(signal, room - digits)


# In float32, up to so many taps cost less summed directly than on an FFT in float64.
_MAX_SINGLE_TAPS = 96
#: Under a kernel with a flat top, a run of this many samples can make a plateau.
SHORT_RUN = 8
_MAX_BYTES_KEPT = 2**17  # the largest kernel whose summary is cached
_SAMPLED = 1024  # a sample of this many 16-bit values is all but sure to have repeats
_COPYING_RULES = ("reflect", "mirror", "nearest", "wrap")


class KernelSummary(NamedTuple):
    """What the patch needs to know of a kernel, whatever the signal."""

    #: How many equal samples it takes to make outputs tie, on each convolved axis.
    shortest_runs: tuple[int, ...]
    is_level: bool  # all taps are equal
    spare_digits: int


def _tolerance(dtype: DType) -> float:
    return 2.0**-18 if dtype.char in "fF" else 2.0**-40


def last_convolved(kernel: Array) -> int:
    """Return the last axis on which the kernel has several taps, or -1."""
    return max((axis for axis, taps in enumerate(kernel.shape) if taps > 1), default=-1)


class DirectSums(NamedTuple):
    """The windows that an original would sum, with functions that have it sum chosen ones."""

    signal: Array  # with the convolved axes last
    kernel: Array  # with those axes only. If any has several taps, the last has.
    reaches: tuple[Reach, ...]
    boundary: Boundary | None  # None is zeros
    #: Takes the samples of one line of outputs, and the first one's `start` as in a `Reach`.
    #: Returns those outputs, and perhaps more after them. Only `settle_ties` needs it.
    sum_windows: Callable[[Array, int], Array] | None = None
    #: Returns the output of a window of each value, with a column for each phase. It is for an
    #: original with no "valid" mode, for which `sum_windows` wastes a kernel's length of outputs.
    sum_flat_windows: Callable[[Array], Array] | None = None
    arithmetic: DType | None = None  # the type of the sums, unless it is that of the inputs

    @classmethod
    def over_axes(
        cls, signal: Array, kernel: Array, reaches: Sequence[Reach], boundary: Boundary | None
    ) -> "DirectSums":
        """Describe sums over all axes, with `last_convolved` and the last axis swapped."""
        last, moved = last_convolved(kernel), list(reaches)
        moved[last], moved[-1] = moved[-1], moved[last]
        return cls(signal.swapaxes(last, -1), kernel.swapaxes(last, -1), tuple(moved), boundary)

    @property
    def dtype(self) -> DType:
        return self.arithmetic or np.result_type(self.signal, self.kernel)

    @property
    def tolerance(self) -> float:
        """A relative bound above the rounding of either library's sums, far below most details."""
        return _tolerance(self.dtype)

    @property
    def has_several_rows(self) -> bool:
        spanned = zip(self.signal.shape[::-1], self.kernel.shape[::-1], strict=False)
        return math.prod(n for n, taps in spanned if taps > 1) < self.signal.size

    def summarize_kernel(self) -> KernelSummary:
        kernel, ups = self.kernel, tuple(reach.up for reach in self.reaches)
        if kernel.nbytes > _MAX_BYTES_KEPT:
            return _summarize(kernel, ups, self.dtype)
        return _kept_summary(kernel.tobytes(), kernel.dtype, kernel.shape, ups, self.dtype)


def _shortest_runs(kernel: Array, ups: tuple[int, ...], tolerance: float) -> tuple[int, ...]:
    sizes = abs(kernel.astype(np.result_type(kernel, float), copy=False))
    counts = sizes > tolerance * sizes.sum()
    runs = []
    for axis, up in enumerate(ups):
        taps, counted = (x.swapaxes(axis, 0) for x in (kernel, counts))
        places, window = np.flatnonzero(counted.reshape(len(taps), -1).any(1)), -(-len(taps) // up)
        run = int(places[-1] - places[0] + 1) // up if places.size else window
        if counts.ndim > 1 and not counts.all():  # a disk, say, holds a box of half its width
            run //= 2
        if ((taps[2:] == taps[1:-1]) & (taps[2:] == taps[:-2]) & counted[2:]).any():
            run = min(run, SHORT_RUN)
        runs.append(max(run, min(window, 2)))
    return tuple(runs)


def _summarize(kernel: Array, ups: tuple[int, ...], arithmetic: DType) -> KernelSummary:
    with np.errstate(all="ignore"):
        runs = _shortest_runs(kernel, ups, _tolerance(arithmetic))
    is_level = bool((kernel == kernel.flat[0]).all())
    return KernelSummary(runs, is_level, spare_digits(kernel, arithmetic))


@lru_cache(maxsize=32)
def _kept_summary(
    taps: bytes, dtype: DType, shape: tuple[int, ...], ups: tuple[int, ...], arithmetic: DType
) -> KernelSummary:
    return _summarize(np.frombuffer(taps, dtype).reshape(shape), ups, arithmetic)


def may_have_runs(samples: Array, runs: Sequence[int]) -> bool:
    """Return False only if no box of that size, on the last axes, holds one repeated value."""
    for axis in range(-len(runs), -1):  # each box holds one of these lines
        samples = along(samples, axis, 0, None, runs[axis])
    return has_run(samples, runs[-1])


def _repeats_values(signal: Array) -> bool:
    """Return whether a subsample repeats values, as counts and converted integers do."""
    sample = signal.flat[:: signal.size // _SAMPLED + 1]
    sample = np.sort(sample if sample.dtype.kind != "c" else sample.real)
    return int(np.count_nonzero(sample[1:] == sample[:-1])) > 1


def _may_tie(sums: DirectSums, summary: KernelSummary) -> bool:
    """Return whether outputs may tie, as they do where the signal has a flat stretch.

    A shorter stretch at an end counts if the boundary makes it longer. A moving average also stays
    level whenever the sample that enters equals the one that leaves.
    """
    signal, runs = sums.signal, summary.shortest_runs
    if may_have_runs(signal, runs):
        return True
    if summary.is_level and not sums.has_several_rows and _repeats_values(signal):
        return True
    if sums.boundary is None:
        return False
    for axis, reach in enumerate(sums.reaches, -len(runs)):
        inside = [min(max((run + 1) // 2, 2), run) for run in runs]
        half = inside[axis]
        if sums.boundary.rule in ("nearest", "constant") and reach.start != (reach.taps - 1) // 2:
            inside[axis] = min(half, 2)  # a window may lie almost wholly beyond the end
        inside = list(map(min, inside, signal.shape[-len(runs) :]))
        for end in (0, inside[axis]), (-inside[axis], None):
            if half > 1 and may_have_runs(along(signal, axis, *end), inside):
                return True
    return False


def like_direct_sums(options: Options, sums: DirectSums) -> tuple[Options, bool]:
    """Return options that keep the guarantees of direct sums, and whether outputs may tie.

    Sums that were exact must stay so, as in ``convolve(mask, ones(n)) == n``. And equal windows
    in different rows must get equal outputs, which only direct sums give.
    """
    options = keeping_type(options, sums.signal, sums.kernel)._replace(replaces_direct=True)
    if sums.dtype.kind not in "fc":
        return options, False
    signal, kernel, dtype = sums.signal, sums.kernel, sums.dtype
    summary = sums.summarize_kernel()
    with np.errstate(all="ignore"):
        may_tie = sums.reaches[-1].taps > 1 and _may_tie(sums, summary)
        may_tie = may_tie and bool(np.isfinite(kernel).all())
        options = options._replace(may_be_flat=may_tie)
        if options.method == "fft" or options.approximate:
            return options, may_tie
        if has_few_digits(signal, summary.spare_digits):
            copies = sums.boundary is None or sums.boundary.rule in _COPYING_RULES
            if may_tie and copies and options.backend is None:
                may_tie = not are_exact(signal, kernel, dtype)  # then the bits are the same anyway
            return options._replace(method="direct"), may_tie
    cheaper = dtype.char in "fF" and kernel.size <= _MAX_SINGLE_TAPS
    direct = cheaper or (may_tie and sums.has_several_rows)
    return options._replace(method="direct") if direct else options, may_tie
