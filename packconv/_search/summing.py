"""Plans the summed screen, and runs it along a signal. _summed.pyx has the method.

An *input* is a channel, read from some offset on. A row's offset is that of its input plus a
*shift*, which is built into the row's spectrum and so takes room in a block. A channel whose
offsets lie far apart therefore becomes several inputs.
"""

import math
from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from packconv._backends.base import roundoff
from packconv._backends.isa import VECTOR_BYTES
from packconv._backends.native import TIMING, NativeFFT, SummingCore
from packconv._search._scan import MatchSink, TemplateDriver
from packconv._search._summed import TemplateSpectra, Tile, TileSearch
from packconv._search.plan import Samples, SearchPlan, Templates
from packconv._types import Array

#: Under ``exact=False``, the slack is this times the 2-norm of the rows' bounds, and not their sum.
SLACK_FACTOR = 1.5

_MAX_PACKED_ROWS = 128  # more would leave each too few levels
_MAX_SPECTRA_BYTES, _MAX_TILE_BYTES = 2**30, 2**27
_BLOCKS_IN_PASS, _MAX_PASSES, _TILE_BYTES = 8, 4, 2**24
_MAX_COST, _MAX_WASTE = 1, 0.1  # as shares of the time of the other screens
_NEW_BYTE = 0.4  # nanoseconds to map it
_PROBES = 32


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


def _costs(
    templates: Templates, spreads: Array, core: SummingCore, overlap: int, windows: int
) -> tuple[int, float, float]:
    """Return the number of inputs, and one window's nanoseconds for the templates and in all."""
    count, rows, taps = templates.rows.shape
    steps = spreads // (overlap - taps + 2)
    inputs, hop = int(np.minimum(steps + 1, count).sum()), core.size - overlap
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
    in_all, options = 3 * rows + count * usual, []
    # The slack of few rows is hardly less than the proved one. A failure wastes the first tile, and
    # the retries.
    often_fails = templates.compands and (is_exact or rows < 6)
    spreads = np.ptp(templates.offsets, axis=0)
    for core, overlap in _blocks(templates, packs):
        inputs, each, cost = _costs(templates, spreads, core, overlap, windows)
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

    channels: Array  # these two are for each input,
    starts: Array
    inputs: Array  # these three for each template and row,
    shifts: Array
    factors: Array  # by which the row is multiplied
    units: Array  # and this for each template: what turns a sum into a plain score
    pieces: Array  # as in a `Window` of summed.pxd
    sum_rounding: float
    tolerance: float  # the largest error of a coefficient from direct sums in float32


def _layout(templates: Templates, plan: SumPlan) -> Layout:
    offsets, taps = templates.offsets, templates.rows.shape[-1]
    least, step = offsets.min(0), plan.overlap - taps + 2
    starts = least + (offsets - least) // step * step
    keys, inputs = np.unique(np.arange(len(least)) << 32 | starts, return_inverse=True)
    with np.errstate(all="ignore"):  # a template whose unit is out of range is not screened
        factors = templates.weights * templates.scales / templates.totals[:, None]
        units = np.ones(len(factors)) if templates.normalize else factors.max(1)
        factors = np.nan_to_num(factors / units[:, None])
    pieces = [(bit, taps % (1 << bit)) for bit in range(taps.bit_length()) if taps >> bit & 1]
    rounding = (taps.bit_length() + len(pieces) + 2) * roundoff(4)
    # A window's squares are at most 256 times its energy, and its 2-norm 16 times its deviation.
    tolerance = 400 * rounding + 16 * (4 * taps / VECTOR_BYTES + len(least) + 16) * roundoff(4)
    return Layout(
        keys >> 32,
        keys % 2**32,
        inputs.reshape(offsets.shape),
        offsets - starts,
        factors,
        units,
        np.array(pieces, np.intp),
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
        return np.nan_to_num(np.take_along_axis(np.sort(values), middles, -1))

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


class SummedScreen:
    """Prepares the templates when it is first needed. Threads may share it."""

    def __init__(
        self, templates: Templates, driver: TemplateDriver, plan: SumPlan, workers: int | None
    ) -> None:
        self.plan, self._layout, self._reach = plan, _layout(templates, plan), templates.reach
        self._templates, self._driver, self._workers = templates, driver, workers
        self._spectra: TemplateSpectra | None = None

    def search(
        self, sink: MatchSink, samples: Samples, first: int, end: int, is_exact: bool
    ) -> Iterator[tuple[int, int]]:
        """Search the windows first .. end - 1 a tile at a time.

        Yield each range of windows that some templates leave to the other screens, which must have
        searched it before the next is asked for.
        """
        tile, done = None, first
        factor = SLACK_FACTOR if self._templates.compands and not is_exact else 0
        bounds = np.r_[first : end : self.plan.tile, end]
        levels = zip(*_levels(samples, bounds, self._layout, self._templates), strict=True)
        for (lo, hi), (pivots, scales) in zip(pairwise(bounds.tolist()), levels, strict=True):
            search = TileSearch(sink, lo // self.plan.tile)
            if search.is_due():
                if done < lo:
                    yield done, lo
                tile = tile or self._new_tile(hi - lo)
                tile.read(*self._part(samples, lo, hi), lo, hi, pivots, scales)
                done = hi if search.search(tile, factor) else lo
        if done < end:
            yield done, end

    def _new_tile(self, windows: int) -> Tile:
        if self._spectra is None:
            self._spectra = TemplateSpectra(self._driver, self.plan, self._layout, self._workers)
        return Tile(self._spectra, windows)

    def _part(self, samples: Samples, lo: int, hi: int) -> Samples:
        """Return the samples of those windows and their neighbours, in a type that can be read."""
        origin = max(lo - 1, samples.origin)
        part = samples.values[:, origin - samples.origin : hi + self._reach - samples.origin]
        return Samples(part if samples.is_readable else part.astype(float), origin)
