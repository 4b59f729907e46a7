"""The arrays that users have: channels, integers, banks, many short rows, and tiny calls."""

import importlib.util
from argparse import Namespace
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import scipy.signal

import packconv
from reports.common import Call, repeated, speedup, table, workload

convolve = partial(packconv.convolve, workers=1)
correlate = partial(packconv.correlate, workers=1)
_TAPS = (8, 32, 128, 800, 8192)


def _channels(count: int, dtype: str, taps: int) -> float:
    signal, kernel = workload(taps, 2**21, dtype)
    frames = signal.reshape(-1, count)
    rows = partial(convolve, frames.T.copy(), kernel, axis=1)
    return speedup(partial(convolve, frames, kernel, axis=0), rows)


def _int16(dtype: str, taps: int) -> float:
    signal, kernel = workload(taps, dtype=dtype)
    return speedup(partial(convolve, signal.astype("h"), kernel), partial(convolve, signal, kernel))


def _layouts() -> Iterator[list[object]]:
    for dtype in "df":
        cases = {
            f"`(frames, {count})` along axis 0, over the same as rows": partial(_channels, count)
            for count in (2, 64)
        }
        for name, ratio in (cases | {"int16 signal, over a float signal": _int16}).items():
            yield [name, np.dtype(dtype), *(f"{ratio(dtype, taps):.2f}" for taps in _TAPS)]


def _pearson_by_running_sums(rows: Any, template: Any) -> Any:
    taps, centred = len(template), template - template.mean()
    products = scipy.signal.fftconvolve(rows, centred[None, ::-1], "valid", axes=1)
    sums, squares = (np.cumsum(np.pad(x, ((0, 0), (1, 0))), axis=1) for x in (rows, rows * rows))
    sums, squares = (x[:, taps:] - x[:, :-taps] for x in (sums, squares))
    return products / np.sqrt((squares - sums * sums / taps) * (centred @ centred))


def _streams(taps: int, frames: int) -> tuple[Call, Call]:
    """Sixteen chunks of 2000 channels, through a Convolver and through ``lfilter``."""
    signal, kernel = workload(taps, 16 * frames * 2000)
    chunks = signal.reshape(16, frames, 2000)

    def ours() -> None:
        convolver = packconv.Convolver(kernel, axis=0, workers=1)
        for chunk in chunks:
            convolver.process(chunk)

    def theirs(denominator: list[float]) -> None:
        state = np.zeros((taps - 1, 2000))
        for chunk in chunks:
            state = scipy.signal.lfilter(kernel, denominator, chunk, 0, state)[1]

    # A denominator of two terms takes SciPy's compiled loop, which is the faster on short chunks.
    ways = [partial(theirs, denominator) for denominator in ([1.0], [1.0, 0.0])]
    return ours, ways[speedup(*ways, 2) < 1]


def _cases() -> Iterator[tuple[str, str, float]]:
    bank = workload(1, 32 * 800)[0].reshape(32, 800)
    for length in 2**16, 2**20:
        signal = workload(1, length)[0]

        def loop(signal: Any = signal) -> list[Any]:
            return [convolve(signal, kernel) for kernel in bank]

        ratio = speedup(partial(convolve, signal, bank, axis=1), loop, 9)
        yield f"{length} samples through 32 kernels of 800 taps", "a loop", ratio

    signal, template = workload(400)
    pearson = partial(correlate, signal, template, "valid", normalize=True)
    name = "`normalize=True`, 400 taps"
    yield name, "the plain correlation", speedup(pearson, partial(correlate, signal, template))
    yield f"{name}, two workers", "one worker", speedup(partial(pearson, workers=2), pearson)
    if importlib.util.find_spec("cv2"):
        import cv2

        cv2.setNumThreads(1)
        pair = [x.astype("f") for x in (signal, template)]
        ours = partial(correlate, *pair, "valid", normalize=True)
        theirs = partial(cv2.matchTemplate, *(x[None] for x in pair), cv2.TM_CCOEFF_NORMED)
        yield f"{name}, float32", "OpenCV's `matchTemplate`", speedup(ours, theirs)

    for taps in 5, 16:
        signal, kernel = workload(taps, 96_000)
        cube = signal.reshape(1000, 32, 3)
        theirs = partial(scipy.signal.fftconvolve, cube, kernel[None, :, None], axes=1)
        ratio = speedup(partial(convolve, cube, kernel, axis=1), theirs, 50)
        yield f"`(1000, 32, 3)` along axis 1, {taps} taps", "`fftconvolve`", ratio
    signal, template = workload(16, 500 * 64)
    rows = signal.reshape(500, 64)
    ours = partial(correlate, rows, template, "valid", axis=1, normalize=True)
    ratio = speedup(ours, partial(_pearson_by_running_sums, rows, template), 50)
    yield "500 rows of 64, `normalize=True`, 16 taps", "`fftconvolve` and running sums", ratio
    for taps, frames in (8, 16), (32, 16), (32, 128), (255, 16):
        ratio = speedup(*_streams(taps, frames), 7)
        yield (
            f"a stream of 2000 channels in chunks of {frames}, {taps} taps",
            "`lfilter`",
            ratio,
        )

    for name, dtype in ("floats", "d"), ("integers", "l"):
        signal, kernel = workload(8, 64, dtype)
        calls = (repeated(partial(module.convolve, signal, kernel)) for module in (packconv, np))
        yield f"64 {name}, 8 taps", "`np.convolve`", speedup(*calls, 100)


def report(arguments: Namespace) -> None:
    table("Layouts and types", ["case", "type", *(f"N={taps}" for taps in _TAPS)], _layouts())
    rows = ([case, rival, f"{ratio:.2f}"] for case, rival, ratio in _cases())
    table("Banks, coefficients, short rows and tiny calls", ["case", "against", "ratio"], rows)
