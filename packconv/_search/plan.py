"""Plans the search for templates of one length: its screens, block size and a packing's levels."""

import math
from typing import NamedTuple

from packconv._backends.base import Backend, NativeCore, roundoff
from packconv._backends.native import TIMING, NativeFFT, fft_core
from packconv._engine._cache import cached
from packconv._packing.schemes import FLOAT32, FLOAT64, PACKINGS, Scheme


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


_BIN = 64  # as in _packing/loops.pxd
_FFT = NativeFFT()
#: The packing that a search tries by default, if it has so many taps and so little slack.
_FASTEST, _MIN_PACKED_TAPS, _MAX_SLACK = "asym2_f32", 48, 0.6


class SearchShape(NamedTuple):
    taps: int
    n_parts: int
    spread: int  # as in `Templates`
    windows: int  # at most; a power of two


def _nanoseconds(shape: SearchShape, size: int, real_size: int) -> float:
    """Return the time to multiply one spectrum by a template's and transform it back."""
    return _FFT.overhead + _FFT.cost(shape.taps, size, size, real_size, shape.n_parts) / 4


def _block_size(shape: SearchShape, overlap: int) -> int:
    def cost(size: int) -> float:
        blocks = -(-(shape.windows + shape.spread) // (size - overlap))
        return (blocks + 1) * _nanoseconds(shape, size, 4)  # one more, to prepare the template

    minimum = _FFT.fit(overlap + overlap // 4 + _BIN, shape.n_parts)
    return min((minimum << shift for shift in range(5 if minimum < 2**15 else 2)), key=cost)


def proved_rounding(shape: SearchShape, size: int, real_size: int) -> float:
    """Return Percival's bound for an FFT, with room for the rounding of an exact score."""
    levels = math.log2(size * shape.n_parts) + 1
    return 16 * levels * roundoff(real_size) + 2 * (shape.taps + 64) * roundoff(8)


def allowed_rounding(shape: SearchShape, size: int, real_size: int) -> float:
    """Return the allowance that a packing is held to, with room for rounding the packed value."""
    return _FFT.rounding(shape.taps, size * shape.n_parts, real_size, shape.n_parts) + 2 * roundoff(
        real_size
    )


def _levels(shape: SearchShape, size: int, scheme: Scheme) -> Levels:
    """Return the levels that give the scheme its least slack."""
    n_reals, best = shape.taps * shape.n_parts, Levels(1, 1, 1, math.inf)
    rounding = allowed_rounding(shape, size, scheme.real_size) * math.sqrt(size / shape.taps)
    for base in (2.0**bits for bits in range(8, 42 // scheme.depth)):
        for level in (0.5 * 1.25**power for power in range(30)):
            template = level * math.sqrt(n_reals)
            largest = template + 0.15 * math.sqrt(n_reals)  # once it is rounded
            by_core = rounding * base**scheme.depth
            signal = base / 2 / largest - 0.51 * math.sqrt(n_reals)
            signal = min(signal, base / 2 / largest / (1 + 1.5 * by_core))
            if signal > 0:
                slack = 0.29 / level + max(by_core, 0.5 * math.sqrt(n_reals) / signal)
                best = Levels(base, signal, template, slack) if slack < best.slack else best
    return best


def _native(shape: SearchShape, size: int, scheme: Scheme) -> Screen:
    bound = allowed_rounding if scheme.companded else proved_rounding
    core = fft_core(scheme.real_size, size * shape.n_parts // 2)
    return Screen(
        scheme,
        core,
        bound(shape, size, scheme.real_size),
        _nanoseconds(shape, size, scheme.real_size),
    )


def _packing(
    shape: SearchShape, size: int, name: str | None
) -> tuple[Screen | None, Levels | None]:
    if name == "none" or (name is None and shape.taps < _MIN_PACKED_TAPS):
        return None, None
    # A template gains nothing from being packed too, so two slots of float64 stand in for "sym".
    scheme = PACKINGS["asym2" if name == "sym" else name or _FASTEST]
    levels = _levels(shape, size, scheme)
    if not levels.slack < (math.inf if name else _MAX_SLACK):
        return None, None
    return _native(shape, size, scheme), levels


@cached
def plan_search(shape: SearchShape, packing: str | None, backend: Backend | None) -> SearchPlan:
    """Return the plan for a search. A Python core has one screen, and a native direct one none."""
    overlap = -(-(shape.taps - 1) // _BIN) * _BIN
    size = _block_size(shape, overlap)
    packed = single = double = levels = None
    if backend is None or isinstance(backend, NativeFFT):
        packed, levels = _packing(shape, size, packing)
        single, double = _native(shape, size, FLOAT32), _native(shape, size, FLOAT64)
    elif not backend.native:
        rounding = proved_rounding(shape, size, 8) + 4 * shape.taps * roundoff(8)
        nanoseconds = backend.overhead + backend.cost(shape.taps, size, size, 8, shape.n_parts)
        double = Screen(FLOAT64, None, rounding, min(nanoseconds, 20 * size))

    # Offsets that differ waste up to their spread in each tile.
    hop, slots = size - overlap, packed.scheme.slots if packed else 1
    blocks = min(-(-16 * shape.spread // hop), 8 + 2 * shape.spread // hop)
    tile = max(-(-blocks // slots), 1) * slots * hop - shape.spread
    segment = min(max(1 << (shape.taps // 32).bit_length(), 8), _BIN)
    summing = 40 + 0.1 * TIMING.direct * shape.taps * shape.n_parts
    return SearchPlan(size, hop, tile, segment, (packed, single, double), levels, summing)
