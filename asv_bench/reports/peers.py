"""packconv against the fastest rival at each kernel length."""

from argparse import Namespace
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import scipy.signal

import packconv
from packconv._cli.timing import timed_rounds
from reports.common import (
    GRID,
    PACKINGS,
    best_seconds,
    geometric_mean,
    save_figure,
    snr_db,
    table,
    workload,
)
from reports.rivals import rivals

_ROUNDS = 25


def _cell(
    taps: int, dtype: Any, floors: tuple[float | None, ...]
) -> tuple[str, float, list[float]]:
    """The fastest rival, its Msamples/s, and the ratios to it of packconv and of a copy."""
    signal, kernel = workload(taps, dtype=dtype)
    want = scipy.signal.oaconvolve(signal.astype(float), kernel.astype(float))
    theirs = dict(rivals(signal, kernel))
    for name, call in theirs.items():
        if snr_db(call(), want) < 100:
            raise RuntimeError(f"{name} gave a wrong result")
    first = best_seconds(theirs, 3)
    close = {name: call for name, call in theirs.items() if first[name] < 2 * min(first.values())}
    ours = {x: partial(packconv.convolve, signal, kernel, snr_db=x, workers=1) for x in floors}
    seconds = best_seconds({**close, **ours, "copy": signal.copy}, _ROUNDS)
    best = min(close, key=seconds.__getitem__)
    ratios = [seconds[best] / seconds[name] for name in (*floors, "copy")]
    return best, len(signal) / seconds[best] / 1e6, ratios


def _grid(dtype: Any, floors: tuple[float | None, ...]) -> Iterator[list[object]]:
    columns = []
    for taps in GRID:
        rival, rate, ratios = _cell(taps, dtype, floors)
        columns.append(ratios)
        yield [taps, f"{rival}, {rate:.0f}", *(f"{ratio:.2f}" for ratio in ratios)]
    yield ["geometric mean", "", *(f"{geometric_mean(x):.2f}" for x in zip(*columns, strict=True))]


def _auto() -> Iterator[list[object]]:
    for label, dtype, floor in ("float64", "d", None), ("float32", "f", None), ("40 dB", "d", 40):
        row: list[object] = [label]
        for taps in GRID:
            call = partial(packconv.convolve, *workload(taps, dtype=dtype), snr_db=floor, workers=1)
            names = [n for n in packconv.list_backends() if taps <= 128 or "direct" not in n]
            first = best_seconds({name: partial(call, backend=name) for name in names}, 2)
            close = [name for name in names if first[name] < 2 * min(first.values())]
            # Medians, since "auto" runs the very code of one backend, and best times are luck.
            calls = {name: partial(call, backend=name) for name in ("auto", *close)}
            seconds = timed_rounds(calls, _ROUNDS)
            ratios = [np.median(np.divide(seconds["auto"], seconds[name])) for name in close]
            row.append(f"{max(ratios):.2f}")
        yield row


def _tradeoff(arguments: Namespace) -> None:
    from matplotlib import pyplot

    signal, kernel = workload(800)
    want = scipy.signal.oaconvolve(signal, kernel)
    call = partial(packconv.convolve, signal, kernel, workers=1)
    ours = {"full precision": call, "snr_db=40": partial(call, snr_db=40)}
    ours |= {name: partial(call, packing=name) for name in PACKINGS}
    wanted = ("IPP FFT", "FFTW", "SciPy oaconvolve")
    calls = ours | {name: rival for name, rival in rivals(signal, kernel) if name in wanted}
    exact = np.convolve(signal[:20000].astype(np.longdouble), kernel)[:20000]
    figure, ax = pyplot.subplots(figsize=(7.5, 4), layout="constrained")
    for name, seconds in best_seconds(calls, _ROUNDS).items():
        result = calls[name]()
        quality = snr_db(result, want)
        if quality > 200:  # SciPy's own rounding would set the figure
            quality = snr_db(result[:20000], exact)
        point = quality, len(signal) / seconds / 1e6
        ax.plot(*point, "o", color="C0" if name in ours else "0.5")
        side = -1 if quality > 200 else 1
        align = "right" if side < 0 else "left"
        ax.annotate(name, point, (7 * side, -3), textcoords="offset points", ha=align)
    ax.margins(y=0.1)
    ax.set(xlabel="measured SNR, dB", ylabel="Msamples/s", xlim=(0, 330), ylim=(0, None))
    ax.set_title("packconv (blue) and its rivals: float64, 800 taps, one thread")
    save_figure(figure, arguments.figures, "speed_snr.png")


def report(arguments: Namespace) -> None:
    heads = ["N", "fastest rival, Msamples/s", "full precision"]
    floors = (None, 90, 40, 20)
    columns = [*heads, *(f"`snr_db={x}`" for x in floors[1:]), "array copy"]
    table("float64", columns, _grid(np.float64, floors))
    table("float32", [*heads, "array copy"], _grid(np.float32, (None,)))
    table('Time of "auto" over that of the best backend (median)', ["N", *GRID], _auto())
    _tradeoff(arguments)
