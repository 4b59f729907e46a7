"""Plans the summed screen, and runs it along a signal. _summed.pyx has the method.

An *input* is a channel, read from some offset on, under one mask. A row's offset is that of its
input plus a *shift*, which is built into the row's spectrum and so takes room in a block. A channel
whose offsets lie far apart therefore becomes several inputs.
"""

import math
from collections.abc import Callable, Iterator
from functools import cache, partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from packconv._backends.base import roundoff
from packconv._backends.isa import VECTOR_BYTES
from packconv._backends.native import TIMING, NativeFFT, SummingCore
from packconv._search._scan import MatchSink, TemplateDriver
from packconv._search._summed import TemplateSpectra, Tile, TileSample, TileSearch
from packconv._search.plan import SearchPlan
from packconv._search.templates import Samples, Templates
from packconv._types import Array

#: Under ``exact=False``, the slack is this times the 2-norm of the rows' bounds, and not their sum.
#: On the networks that were tried, the closest match needed 1.2.
SLACK_FACTOR = 1.25

_MAX_PACKED_ROWS = 128  # more would leave each too few levels
_MAX_SPECTRA_BYTES, _MAX_TILE_BYTES = 2**30, 2**27
_BLOCKS_IN_PASS, _MAX_PASSES, _TILE_BYTES = 8, 4, 2**24
_MAX_COST, _MAX_WASTE = 1, 0.1  # as shares of the time of the other screens
_NEW_BYTE = 0.4  # nanoseconds to map it
_PROBES = 32
_Read = Callable[[Tile], None]


class SumPlan(NamedTuple):
    core: SummingCore
    overlap: int  # samples that a block has beyond its windows
    tile: int  # windows
    level: float  # by which a block's spectrum is multiplied before it is stored
    rounding: float  # the largest error of a product, over its block's and its row's 2-norms
    nanoseconds: float  # for one window and all templates
    # The shares of a tile's windows that may need sums in float32, and in float64.
    max_candidates: float
    max_survivors: float

    @property
    def hop(self) -> int:
        return self.core.size - self.overlap


def _inputs(templates: Templates, overlap: int) -> tuple[Array, Array]:
    """Return for each row a number that is the same for rows of one input, and that one's start."""
    channels, step = templates.channels, overlap - templates.rows.shape[-1] + 2
    least = channels.min_offsets[channels.of_rows]
    steps = (templates.offsets - least) // step
    kinds = channels.of_rows * len(templates.masks.runs) + templates.masks.of_rows
    return kinds * (steps.max() + 1) + steps, least + steps * step


def _costs(
    templates: Templates, kinds: Array, core: SummingCore, overlap: int, windows: int
) -> tuple[int, float, float]:
    """Return about how many inputs there are, and a window's time for the templates and in all.

    `kinds` has the number of masks on each channel.
    """
    count, rows, taps = templates.rows.shape
    steps = templates.channels.spreads // (overlap - taps + 2) + 1
    inputs, hop = min(int(steps @ kinds), count * rows), core.size - overlap
    fft = core.fft_nanoseconds
    each = count * (fft + rows * core.product_nanoseconds) / hop
    reading = inputs * ((1 + templates.compands) * TIMING.fft + fft / hop)
    return inputs, each, each + reading + 3 * count * rows * fft / max(windows, hop)


def _blocks(templates: Templates, packs: bool) -> Iterator[tuple[SummingCore, int]]:
    """Yield the cores and overlaps to choose from."""
    taps = templates.rows.shape[-1]
    whole = -(-(taps - 1 + templates.spread) // 16) * 16
    for size in (NativeFFT().fit(taps + taps // 4 + 16, 1) << shift for shift in range(6)):
        for overlap in sorted({whole, min(size // 2, whole), min(size // 4, whole)}):
            if taps - 1 <= overlap <= size * 7 // 8:
                yield SummingCore(size, 4, 1, packs), overlap


def plan_sums(
    templates: Templates, others: SearchPlan, packing: str | None, windows: int, is_exact: bool
) -> SumPlan | None:
    """Return the plan of the summed screen, or None if the `others` would be about as fast."""
    (count, rows, taps), single = templates.rows.shape, others.screens[1]
    if single is None or rows < 2 or templates.rows.dtype.kind == "c":
        return None
    packs = templates.compands and packing != "none" and rows <= _MAX_PACKED_ROWS
    # A window's nanoseconds on the other screens, for one template and for all.
    usual = 1.7 * rows * single.nanoseconds / others.hop
    in_all, options = 3 * len(templates.channels.used) + count * usual, []
    # The slack of few rows is hardly less than the proved one. A failure wastes the first tile, and
    # the retries.
    often_fails = templates.compands and (is_exact or rows < 6)
    masks = len(templates.masks.runs)
    kinds = np.ones(len(templates.channels.used), int)
    if masks > 1:
        kinds = np.bincount(
            np.unique(templates.channels.of_rows * masks + templates.masks.of_rows) // masks
        )
    for core, overlap in _blocks(templates, packs):
        inputs, each, cost = _costs(templates, kinds, core, overlap, windows)
        in_pass = (core.size - overlap) * _BLOCKS_IN_PASS
        spectra, held = count * rows * core.stored_bytes, 16 * inputs * in_pass
        passes = max(min(min(spectra, _TILE_BYTES) // held, _MAX_PASSES), 1)
        tile = passes * in_pass
        cost += _NEW_BYTE * (spectra + held * min(passes, windows / in_pass)) / windows
        waste = min(tile / windows + 1 / 8, 1) / _MAX_WASTE if often_fails else 0
        if held <= _MAX_TILE_BYTES and cost * max(waste, 1.6) < _MAX_COST * in_all:
            options.append((max(spectra, _MAX_SPECTRA_BYTES), cost, core, overlap, tile, each))
    if not options:
        return None
    _, _, core, overlap, tile, each = min(options)
    return SumPlan(
        core,
        overlap,
        tile,
        32767 / core.size * math.sqrt(2 * taps) if packs else 1,  # a companded tone just fits
        (16 * math.log2(2 * core.size) + rows + 8) * roundoff(4),
        each,
        (0.5 if often_fails else 1) * usual / (30 + rows * (3 + 0.035 * TIMING.fft * taps)),
        2 * usual / (rows * others.sum_nanoseconds),
    )


class Layout(NamedTuple):
    """The inputs of a bank, and how its rows are added."""

    channels: Array  # these three are for each input,
    masks: Array
    starts: Array
    inputs: Array  # these three for each template and row,
    shifts: Array
    factors: Array  # by which the row is multiplied
    units: Array  # and this for each template: what turns a sum into a plain score
    pieces: list[Array]  # for each mask, as in a `Window` of summed.pxd
    sum_rounding: float
    tolerance: float  # the largest error of a coefficient from direct sums in float32


def _pieces(runs: Array) -> Array:
    pieces = [
        (bit, start + length % (1 << bit))
        for start, length in runs.tolist()
        for bit in range(length.bit_length())
        if length >> bit & 1
    ]
    return np.array(sorted(pieces), np.intp)


def _layout(templates: Templates, plan: SumPlan) -> Layout:
    (_, rows, taps), channels = templates.rows.shape, templates.channels
    keys, starts = _inputs(templates, plan.overlap)
    _, firsts, inputs = np.unique(keys, return_index=True, return_inverse=True)
    with np.errstate(all="ignore"):  # a template whose unit is out of range is not screened
        factors = templates.weights * templates.scales / templates.totals[:, None]
        units = np.ones(len(factors)) if templates.normalize else factors.max(1)
        factors = np.nan_to_num(factors / units[:, None])
    pieces = [_pieces(runs) for runs in templates.masks.runs]
    rounding = (taps.bit_length() + max(map(len, pieces)) + 2) * roundoff(4)
    # A window's squares are at most 256 times its energy, and its 2-norm 16 times its deviation.
    tolerance = 400 * rounding + 16 * (4 * taps / VECTOR_BYTES + rows + 16) * roundoff(4)
    return Layout(
        channels.used[channels.of_rows.flat[firsts]],
        templates.masks.of_rows.flat[firsts],
        starts.flat[firsts],
        inputs.reshape(keys.shape),
        templates.offsets - starts,
        factors,
        units,
        pieces,
        rounding,
        tolerance,
    )


def _levels(
    samples: Samples, bounds: Array, layout: Layout, templates: Templates
) -> tuple[Array, Array]:
    """Return a typical value, and a power of two that brings the spread near 1.

    Each has a row for each tile, which lie between the `bounds`, and a column for each input.
    """

    def medians(values: Array) -> Array:  # faster than NumPy's, and 0 if all are NaN
        middles = np.isfinite(values).sum(-1, keepdims=True) // 2
        found: Array = np.nan_to_num(np.take_along_axis(np.sort(values), middles, -1))
        return found

    places = np.linspace(bounds[:-1], bounds[1:], _PROBES, axis=1).astype(int) - samples.origin
    places = np.minimum(places[:, None] + layout.starts[:, None], samples.values.shape[1] - 1)
    with np.errstate(all="ignore"):
        probes = samples.values[layout.channels[:, None], places].astype(float)
        probes[np.isinf(probes)] = np.nan
        pivots = medians(probes) * templates.centres
        sizes = abs(probes - pivots)
        spreads = medians(np.where(sizes > 0, sizes, np.nan))[..., 0]
    if not templates.compands:  # then the inputs are added as they are
        spreads[:] = spreads.max(1, keepdims=True)
    scales = np.ldexp(1.0, -np.frexp(spreads)[1].clip(-1000, 1000))
    return np.ascontiguousarray(pivots[..., 0]), np.ascontiguousarray(scales)


def _sampled_windows(lo: int, hi: int, stride: int) -> Array:
    """Return the batches that hold one in `stride` of the windows lo .. hi - 1, and a few others.

    A batch's windows lie a multiple of 16 apart, and depend only on its place in the signal. The
    batches take the 16 phases in turn, so that no short period of the signal is favoured.
    """
    spacing = -(-stride // 16)
    batches = np.arange(lo // (8 * stride) - 16, hi // (8 * stride) + 2)[:, None]
    hashes: Array = (8 * batches + np.arange(8)).astype(np.uint64) * np.uint64(0x9E3779B97F4A7C15)
    hashes = (hashes ^ hashes >> 31) * np.uint64(0xBF58476D1CE4E5B9) >> 24
    places = batches * stride // 2 + spacing * np.arange(8) + hashes.astype(np.int64) % spacing
    windows: Array = 16 * places + (5 * batches + batches // 16) % 16
    return windows[((lo <= windows) & (windows < hi)).any(1)].ravel()


class SummedScreen:
    """Prepares the templates when they are first needed. Threads may share it."""

    def __init__(
        self, templates: Templates, driver: TemplateDriver, plan: SumPlan, workers: int | None
    ) -> None:
        self.plan, self._layout, self._reach = plan, _layout(templates, plan), templates.reach
        self._templates = templates
        self._prepared = cache(partial(TemplateSpectra, driver, plan, self._layout, workers))

    def _tiles(self, samples: Samples, first: int, end: int) -> Iterator[tuple[int, int, _Read]]:
        """Yield each tile's range of windows, and a function that reads it."""

        def read(lo: int, hi: int, pivots: Array, scales: Array, tile: Tile) -> None:
            origin = max(lo - 1, samples.origin)
            part = samples.values[:, origin - samples.origin : hi + self._reach - samples.origin]
            part = part if samples.is_readable else part.astype(float)
            tile.read(part, origin, lo, hi, pivots, scales)

        bounds = np.r_[first : end : self.plan.tile, end]
        levels = zip(*_levels(samples, bounds, self._layout, self._templates), strict=True)
        for (lo, hi), (pivots, scales) in zip(pairwise(bounds.tolist()), levels, strict=True):
            yield lo, hi, partial(read, lo, hi, pivots, scales)

    def search(
        self,
        sink: MatchSink,
        samples: Samples,
        first: int,
        end: int,
        is_exact: bool,
        follows_gaps: bool,
    ) -> Iterator[tuple[int, int]]:
        """Search the windows first .. end - 1 a tile at a time.

        Yield each range of windows that some templates leave to the other screens, which must have
        searched it before the next is asked for.
        """
        tile, done = None, first
        factor = SLACK_FACTOR if self._templates.compands and not is_exact else 0
        for lo, hi, read in self._tiles(samples, first, end):
            search = TileSearch(sink, lo // self.plan.tile)
            if search.is_due():
                if done < lo:
                    yield done, lo
                tile = tile or Tile(self._prepared(True), hi - lo, follows_gaps)
                read(tile)
                done = hi if search.search(tile, factor) else lo
        if done < end:
            yield done, end

    def sample(
        self, samples: Samples, first: int, end: int, ends: Array, stride: int, divides: bool
    ) -> Iterator[Array]:
        """Yield for each tile the templates' scores at one window in `stride`, by direct sums."""
        tile = None
        for lo, hi, read in self._tiles(samples, first, end):
            windows = _sampled_windows(lo, hi, stride) - lo
            is_inside = (windows >= 0) & (windows < hi - lo)
            scores = np.empty((len(ends), len(windows)))
            if len(windows):
                tile = tile or Tile(self._prepared(False), hi - lo, False)
                read(tile)
                TileSample(tile, np.where(is_inside, windows, windows % 16), ends, scores, divides)
            scores[:, ~is_inside] = np.nan
            yield scores
