"""Plans the summed screen, and runs it along a signal. _summed.pyx has the method.

An *input* is a channel, read from some offset on. A row's offset is that of its input plus a
*shift*, which is built into the row's spectrum and so takes room in a block. A channel whose offsets
lie far apart therefore becomes several inputs.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from packconv._backends.base import roundoff
from packconv._backends.isa import VECTOR_BYTES
from packconv._backends.native import TIMING, NativeFFT, SummingCore
from packconv._engine.options import Options
from packconv._search._scan import MatchSink, TemplateDriver
from packconv._search._summed import TemplateSpectra, Tile, TileSearch
from packconv._search.plan import Samples, SearchPlan, Templates
from packconv._types import Array

#: Under ``exact=False``, the slack is this times the 2-norm of the rows' bounds, and not their sum.
SLACK_FACTOR = 1.5

_MAX_PACKED_ROWS = 128  # more would leave each too few levels
_MAX_SPECTRA_BYTES, _MAX_TILE_BYTES = 2**30, 2**27
_BLOCKS_IN_PASS, _TILE_BYTES = 8, 2**23
_MAX_COST = 0.6  # over that of the other screens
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


def plan_sums(
    templates: Templates, others: SearchPlan, options: Options, windows: int
) -> SumPlan | None:
    """Return the plan of the summed screen, or None if the `others` would be about as fast."""
    count, rows, taps = templates.rows.shape
    single = others.screens[1]
    if single is None or rows < 2 or templates.rows.dtype.kind == "c":
        return None
    compands = templates.normalize in (True, "cosine")
    packs = compands and options.packing != "none" and rows <= _MAX_PACKED_ROWS
    spreads = np.ptp(templates.offsets, axis=0)
    by_row = 1.7 * single.nanoseconds / others.hop  # for each window, on the other screens

    def plans() -> Iterator[tuple[bool, float, SumPlan]]:
        for size in (NativeFFT().fit(taps + taps // 4 + 16, 1) << shift for shift in range(6)):
            core = SummingCore(size, 4, 1, packs)
            whole = -(-(taps - 1 + int(spreads.max())) // 16) * 16
            for overlap in {whole, *(min(size // share, whole) for share in (2, 4))}:
                if not taps - 1 <= overlap <= size * 7 // 8:
                    continue
                inputs = int(np.minimum(spreads // (overlap - taps + 2) + 1, count).sum())
                hop, fft = size - overlap, core.fft_nanoseconds
                each = count * (fft + rows * core.product_nanoseconds) / hop
                cost = each + inputs * ((1 + compands) * TIMING.fft + fft / hop)
                cost += 3 * count * rows * fft / max(windows, hop)
                held = 16 * inputs * hop * _BLOCKS_IN_PASS
                tile = max(_TILE_BYTES // held, 1) * hop * _BLOCKS_IN_PASS
                plan = SumPlan(
                    core,
                    overlap,
                    tile,
                    32767 / size * math.sqrt(2 * taps) if packs else 1,  # a tone just fits
                    (16 * math.log2(2 * size) + rows + 8) * roundoff(4),
                    each,
                    min(0.7 * by_row / (2 + 0.02 * TIMING.fft * taps), 0.5),
                    min(2 * by_row / others.sum_nanoseconds, 0.5),
                )
                if held <= _MAX_TILE_BYTES and cost < _MAX_COST * rows * (4 + count * by_row):
                    spectra = count * rows * core.stored_bytes
                    yield max(spectra, _MAX_SPECTRA_BYTES), cost, plan  # type: ignore[misc]

    return min(plans(), key=lambda option: option[:2], default=(0, 0, None))[2]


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


def _levels(signal: Array, channels: Array, templates: Templates) -> tuple[Array, Array]:
    """Return each input's typical value, and a power of two that brings its spread near 1."""
    probes = signal[channels[:, None], np.linspace(0, signal.shape[1] - 1, _PROBES).astype(int)]
    each = np.arange(len(probes))
    with np.errstate(all="ignore"):
        probes = np.sort(np.where(np.isfinite(probes), probes, np.nan).astype(float))
        middle = np.isfinite(probes).sum(1) // 2
        pivots = np.nan_to_num(probes[each, middle]) * templates.centres
        sizes = abs(probes - pivots[:, None])
        sizes = np.sort(np.where(sizes > 0, sizes, np.nan))
        spreads = np.nan_to_num(sizes[each, np.isfinite(sizes).sum(1) // 2])
    if templates.normalize not in (True, "cosine"):  # then the inputs are added as they are
        spreads[:] = spreads.max()
    return pivots, np.ldexp(1.0, -np.frexp(spreads)[1].clip(-1000, 1000))


class SummedScreen:
    """Prepares the templates when it is first needed. Threads may share it."""

    def __init__(
        self, templates: Templates, driver: TemplateDriver, plan: SumPlan, workers: int | None
    ) -> None:
        self.plan, self._layout = plan, _layout(templates, plan)
        self._templates, self._driver, self._workers = templates, driver, workers
        self._spectra: TemplateSpectra | None = None

    def search(
        self, sink: MatchSink, samples: Samples, first: int, end: int, is_exact: bool
    ) -> Iterator[tuple[int, int]]:
        """Search the windows first .. end - 1 a tile at a time.

        Yield the range of each tile that some templates leave to the other screens, which must have
        searched it before the next is asked for.
        """
        tile, compands = None, self._templates.normalize in (True, "cosine")
        for lo in range(first, end, self.plan.tile):
            hi, search = min(lo + self.plan.tile, end), TileSearch(sink, lo // self.plan.tile)
            if search.is_due():
                tile = tile or self._new_tile(hi - lo)
                self._read(tile, samples, lo, hi)
                if search.search(tile, SLACK_FACTOR if compands and not is_exact else 0):
                    continue
            yield lo, hi

    def _new_tile(self, windows: int) -> Tile:
        if self._spectra is None:
            self._spectra = TemplateSpectra(self._driver, self.plan, self._layout, self._workers)
        return Tile(self._spectra, windows)

    def _read(self, tile: Tile, samples: Samples, lo: int, hi: int) -> None:
        origin = max(lo - 1, samples.origin)
        signal = samples.values[:, origin - samples.origin :][
            :, : hi + self._templates.reach - origin
        ]
        if not samples.is_readable:
            signal = signal.astype(float)
        tile.read(signal, origin, lo, hi, *_levels(signal, self._layout.channels, self._templates))
