"""Seeded cases for the differential test, drawn near the thresholds of the planner and filters."""

from dataclasses import dataclass, field

import numpy as np
from support import MODES

from packconv._backends import scipy_direct
from packconv._backends.native import DIRECT_RUN
from packconv._engine import planner, segments
from packconv._engine.rows import SLAB

TAP_THRESHOLDS = [
    *(1, 8, 16, 64, 128, DIRECT_RUN, DIRECT_RUN + 128, 512),
    *(1024, planner.MAX_REPAIRED_TAPS, 2048, scipy_direct._RUN),
    *(4096, 8192),  # where a stream's kernel is cut into parts
    *(segments._MIN_TAPS - 1, segments._MIN_TAPS),
]
TYPES = "ddddfffDDFllllihbLIHB?"


@dataclass
class Case:
    """Rows of signal and kernel, with the axis last, and a way to ask for their convolution."""

    signal: np.ndarray = field(repr=False)
    kernel: np.ndarray = field(repr=False)
    keywords: dict
    mode: str = "full"
    correlate: bool = False
    swap: bool = False
    axis: int | None = None
    maxlag: int | None = None
    chunks: list | None = None  # the sizes in which it is streamed
    prepared: bool = False
    floor: float | None = None


def pick(rng, options):
    return options[rng.integers(len(options))]


def near(rng, threshold):
    return max(int(threshold) + int(rng.integers(-1, 2)), 1)


def lengths(rng):
    taps = near(rng, pick(rng, TAP_THRESHOLDS))
    if rng.random() < 0.55:  # the cost model's own thresholds lie anywhere
        taps = int(2 ** rng.uniform(0, pick(rng, [8, 11.5, 14.5])))
    size = 2 ** int(rng.integers(1, 4) + max(taps, 128).bit_length())
    choices = [
        taps + near(rng, pick(rng, [0, 4, 120, taps // 8])) - 1,  # dot products, and segments
        near(rng, planner._SMALL_CALL // max(taps, 16)),
        near(rng, min(size, 2**15) - pick(rng, [0, taps - 1, 2 * (taps - 1)])),  # one full block
        taps + int(2 ** rng.uniform(0, 14.5)),
        taps + int(2 ** rng.uniform(0, 14.5)),
    ]
    if rng.random() < 0.002:
        return near(rng, SLAB + pick(rng, [0, 1 - taps, taps - 1, 5000])), taps
    return max(pick(rng, choices), taps), taps


def float_row(rng, n, decades):
    """Values within ±1 or so, or spread over the decades on either side."""
    t, white = np.arange(n), rng.standard_normal(n)
    stretch = int(2 ** rng.uniform(0, 12))

    def steps(levels):
        return np.repeat(levels(-(-n // stretch)), stretch)[:n]

    def with_fill():
        white[rng.integers(n, size=rng.integers(1, 4))] = 10 ** rng.uniform(2, decades)
        return white

    choices = [
        lambda: white,
        lambda: np.ones(n),
        lambda: np.cos(pick(rng, [0.01, 2.0, np.pi]) * t),
        lambda: np.hanning(n + 2)[1:-1] * np.sinc((t - n // 2) / 10),
        lambda: white + 10 ** rng.uniform(1, 9),
        lambda: white * steps(lambda count: rng.random(count) < 0.5),
        lambda: white * steps(lambda count: 10 ** rng.uniform(-decades, decades, count)),
        lambda: white * (rng.random(n) < 10 ** rng.uniform(-3, 0)),
        lambda: white * 10 ** (-decades * t / n),
        lambda: 10 ** (-decades * (2 * t / n - 1) ** 2),
        with_fill,
    ]
    return pick(rng, choices)()


def against_the_allowance(rng, taps):
    """One large tap, and others that each fall just short of changing a float32 sum."""
    kernel = np.full(taps, 2.0**-24 * pick(rng, [0.99, 1.01]))
    kernel[:: -pick(rng, [taps, DIRECT_RUN, 128])] = 1
    return kernel[:: pick(rng, [1, -1])]


def floats(rng, dtype, signal_shape, kernel_shape):
    decades, positive = (15 if dtype in "fF" else 140), rng.random() < 0.35

    def table(shape):
        rows = [float_row(rng, shape[-1], decades) for _ in range(int(np.prod(shape[:-1])))]
        values = np.reshape(rows, shape)
        return np.abs(values) if positive else values

    signal, kernel = table(signal_shape), table(kernel_shape)
    if rng.random() < 0.1:
        signal[:], kernel[:] = 1, against_the_allowance(rng, kernel_shape[-1])
    if dtype in "FD":
        signal = signal * pick(rng, [1, 1j, np.exp(0.3j * np.arange(signal_shape[-1]))])
        kernel = kernel * pick(rng, [1, 0.6 - 0.8j]) + 0j
    if rng.random() < 0.04:
        signal.flat[rng.integers(signal.size, size=2)] = pick(rng, [np.nan, np.inf, -np.inf])
    return signal.astype(dtype), kernel.astype(dtype)


def integers(rng, dtype, signal_shape, kernel_shape):
    """Peaks whose product is near the most that a core, a sum or the result's type can hold."""
    if dtype == "?":
        return [rng.random(x) < 10 ** rng.uniform(-3, 0) for x in (signal_shape, kernel_shape)]
    taps, largest = kernel_shape[-1], np.iinfo(dtype).max
    size = max(512, 2 ** int(rng.integers(4) + taps.bit_length()))
    on_fft = 2.0**48 / (np.log2(size) + 1) / np.sqrt(size * taps)
    limits = [2.0**52 / taps, 2.0**53 / taps, on_fft, largest / taps, 2.0 ** rng.uniform(0, 128)]
    product = pick(rng, limits) * pick(rng, [0.98, 0.9999, 1.0001, 1.02])
    first = max(product ** pick(rng, [0.5, rng.random()]), 1)

    def table(shape, peak):
        peak = min(max(int(peak), 1), largest)
        values = peak - rng.integers(0, pick(rng, [0, 1, peak]), shape, dtype, endpoint=True)
        if dtype.islower():
            values *= pick(rng, [1, -1, np.resize([1, -1], shape), rng.choice([1, -1], shape)])
        return values

    return table(signal_shape, first), table(kernel_shape, product / first)


def chunk_sizes(rng, length, taps):
    """Some small ones, after enough to fill the history or from the start."""
    small = [1, 4, 100, 256, 1024, taps // 8, taps // 4]
    sizes = [near(rng, pick(rng, small)) for _ in range(rng.integers(1, 6))]
    return [int(rng.integers(length + 1))] * int(rng.random() < 0.7) + sizes


def execution(rng, length, taps):
    keywords = {"method": pick(rng, ["auto", "auto", "auto", "fft", "direct"])}
    if length * taps > 3e7 and keywords["method"] == "direct":
        keywords["method"] = "auto"
    if rng.random() < 0.15:
        slow = ["scipy_direct", "rowwise", "native_direct"] * (length * taps < 3e6)
        keywords["backend"] = pick(rng, ["native_fft", "scipy_fft", *slow])
    if rng.random() < 0.15:
        keywords["block_size"] = max(int(2 ** rng.uniform(0, 15)), length // 70, taps // 8)
    if rng.random() < 0.05:
        keywords["workers"] = 3
    return keywords


def make_case(seed):
    rng = np.random.default_rng([2012, seed])
    (length, taps), dtype = lengths(rng), pick(rng, TYPES)
    rows = pick(rng, [(), (), (), (1,), (2,), (4,), (5,), (2, 3)]) if length < 6000 else ()
    signal_rows, kernel_rows = pick(rng, [(rows, ()), (rows, rows), ((), rows)])
    values = floats if dtype in "fdFD" else integers
    signal, kernel = values(rng, dtype, (*signal_rows, length), (*kernel_rows, taps))
    case = Case(signal, kernel, execution(rng, length, taps))
    if rows or rng.random() < 0.2:
        case.axis = int(rng.integers(len(rows) + 1))
    if dtype in "fdFD" and rng.random() < 0.3:
        case.floor = pick(rng, [rng.uniform(0, 130), rng.uniform(90, 125)])
    if rng.random() < 0.2:
        case.chunks = chunk_sizes(rng, length, taps)
        return case
    case.mode, case.swap = pick(rng, MODES), rng.random() < 0.2
    case.prepared = rng.random() < 0.1
    case.correlate = not case.prepared and rng.random() < 0.5
    if case.correlate and rng.random() < 0.5:
        case.maxlag = near(rng, pick(rng, [1, 2, 60, taps // 16, taps, length])) - 1
    return case
