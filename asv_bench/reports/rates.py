"""Changes of rate: of whole signals, of short ones, and of streams."""

from argparse import Namespace
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import scipy.signal

import packconv
from reports.common import Call, repeated, speedup, table, workload


def _speedup(ours: Call, theirs: Call) -> str:
    return f"{speedup(ours, theirs):.2f}"


def _whole() -> Iterator[list[str]]:
    import soxr

    for up, down in (1, 4), (4, 1), (160, 147), (160, 441):
        row = [f"{up}/{down}"]
        for dtype in "df":
            x = workload(1, dtype=dtype)[0]
            ours = partial(packconv.resample_poly, x, up, down)
            row.append(_speedup(ours, partial(scipy.signal.resample_poly, x, up, down)))
            row.append(_speedup(ours, partial(soxr.resample, x, down, up)))
        yield row


def _short() -> Iterator[list[str]]:
    x = workload(1, 1200, np.complex64)[0]
    for dtype in np.float32, np.float64, np.complex64:
        row = [f"{np.dtype(dtype)} taps"]
        for taps in 17, 33, 65, 161:
            h = scipy.signal.firwin(taps, 1 / 8).astype(dtype)
            ours, theirs = partial(packconv.upfirdn, h, x, 1, 8), partial(packconv.convolve, x, h)
            row.append(_speedup(repeated(ours), repeated(theirs)))
        yield row


def feed(process: Callable[[Any], Any], chunks: list[Any]) -> None:
    for chunk in chunks:
        process(chunk)


def _streams() -> Iterator[list[str]]:
    import soxr

    x = workload(1, dtype=np.float32)[0] / 128
    for up, down in (160, 147), (1, 8):
        for name, signal in ("mono", x), ("stereo", x.reshape(-1, 2)):
            row = [f"{up}/{down}, {name}"]
            for size in 128, 1024, 65536:
                chunks = np.split(signal, len(signal) // size)
                ours = packconv.Resampler(up, down).process
                theirs = soxr.ResampleStream(300 * down, 300 * up, signal.ndim).resample_chunk
                row.append(_speedup(partial(feed, ours, chunks), partial(feed, theirs, chunks)))
            yield row


def report(arguments: Namespace) -> None:
    heads = [f"{rival}, {dtype}" for dtype in ("float64", "float32") for rival in ("SciPy", "soxr")]
    table("Whole signals", ["up/down", *heads], _whole())
    table("Short calls", ["over `convolve`", "N=17", "N=33", "N=65", "N=161"], _short())
    table("Streams", ["over soxr's stream", "chunks of 128", "1024", "65,536"], _streams())
