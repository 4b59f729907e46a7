"""packconv against the fastest rival at each kernel length."""

from argparse import Namespace
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import scipy.signal

import packconv
from reports.common import (
    GRID,
    PACKINGS,
    best_seconds,
    fastest,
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
    """The fastest rival, its Msamples/s, and packconv's speed over it at each floor."""
    signal, kernel = workload(taps, dtype=dtype)
    want = scipy.signal.oaconvolve(signal.astype(float), kernel.astype(float))
    theirs = dict(rivals(signal, kernel))
    for name, call in theirs.items():
        if snr_db(call(), want) < 100:
            raise RuntimeError(f"{name} gave a wrong result")
    first = best_seconds(theirs, 3)
    close = {name: call for name, call in theirs.items() if first[name] < 2 * min(first.values())}
    ours = {x: partial(packconv.convolve, signal, kernel, snr_db=x, workers=1) for x in floors}
    seconds = best_seconds({**close, **ours}, _ROUNDS)
    best = min(close, key=seconds.__getitem__)
    ratios = [seconds[best] / seconds[name] for name in floors]
    return best, len(signal) / seconds[best] / 1e6, ratios


def _grid() -> Iterator[list[object]]:
    columns = []
    for taps in GRID:
        double, single = _cell(taps, "d", (None, 40)), _cell(taps, "f", (None,))
        columns.append([*double[2], *single[2]])
        cells = (
            cell
            for rival, rate, ratios in (double, single)
            for cell in (f"{rival}, {rate:.0f}", *(f"{ratio:.2f}" for ratio in ratios))
        )
        yield [taps, *cells]
    full, floored, narrow = (f"{geometric_mean(x):.2f}" for x in zip(*columns, strict=True))
    yield ["geometric mean", "", full, floored, "", narrow]


def _headline() -> Iterator[list[object]]:
    """For the README. SciPy is the faster of its ``convolve`` and its ``oaconvolve``."""
    for label, dtype, floor in (
        ("float64", "d", None),
        ("float32", "f", None),
        ("float64, `snr_db=40`", "d", 40),
    ):
        cells = []
        for taps in 32, 800, 8192:
            signal, kernel = workload(taps, dtype=dtype)
            ours = partial(packconv.convolve, signal, kernel, snr_db=floor, workers=1)
            theirs = dict(rivals(signal, kernel))
            scipys = {name: call for name, call in theirs.items() if name.startswith("SciPy")}
            names = fastest(scipys), fastest(theirs)
            seconds = best_seconds({name: theirs[name] for name in names} | {"": ours}, _ROUNDS)
            cells.append("{:.0f} ({:.1f})".format(*(seconds[name] / seconds[""] for name in names)))
        yield [label, *cells]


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
    heads = ["N", "fastest rival, Msamples/s", "float64", "`snr_db=40`", "in float32", "float32"]
    table("Over the fastest rival", heads, _grid())
    table("Over SciPy", ["input", "32 taps", "800 taps", "8192 taps"], _headline())
    _tradeoff(arguments)
