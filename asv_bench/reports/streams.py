"""The mean and the worst time of a stream's chunks, beside pedalboard's reverb."""

import random
import time
from argparse import Namespace
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np

import packconv
from packconv._cli.timing import best_seconds
from reports.common import recording, table

RATE = 48_000
#: The inputs and outputs, if every input reaches every output; and the seconds of the response.
ROOMS = {
    "stereo, 2 s": (None, 2),
    "stereo, 6 s": (None, 6),
    "true stereo, 2 s": ((2, 2), 2),
    "true stereo, 6 s": ((2, 2), 6),
    "16 to 2, 2 s": ((16, 2), 2),
}
Process = Callable[[Any], Any]


def response(name: str) -> Any:
    """Noise that decays by 60 dB, with its time last."""
    paths, seconds = ROOMS[name]
    noise = np.random.default_rng(0).standard_normal((*(paths or [2])[::-1], seconds * RATE), "f")
    return noise * np.logspace(-2, -5, seconds * RATE, dtype="f")


def convolver(taps: Any) -> packconv.Convolver:
    return packconv.Convolver(taps, axis=-1, sum_axis=1 if taps.ndim == 3 else None, workers=1)


def chunk_seconds(makers: dict[str, Callable[[], Process]], chunks: Any, runs: int) -> Any:
    """Each stream's time for every chunk after the first, as the best of runs in shuffled turns."""
    best, order = {name: np.full(len(chunks), np.inf) for name in makers}, random.Random(0)
    for _ in range(runs):
        for name in order.sample(list(makers), len(makers)):
            process, stamps = makers[name](), [time.perf_counter()]
            for chunk in chunks:
                process(chunk)
                stamps.append(time.perf_counter())
            best[name] = np.minimum(best[name], np.diff(stamps))
    return {name: seconds[1:] for name, seconds in best.items()}


def _pedalboard(taps: Any) -> Process:
    import pedalboard

    plugin = pedalboard.Convolution(taps, sample_rate=RATE)
    return lambda chunk: plugin(chunk, RATE, chunk.shape[-1], reset=False)


def _rows(sound: Any) -> Iterator[list[object]]:
    for name in ROOMS:
        taps = response(name)
        ours = convolver(taps)
        makers = {"ours": lambda taps=taps: convolver(taps).process}
        if taps.ndim == 2:  # pedalboard cannot mix channels
            makers["pedalboard"] = partial(_pedalboard, taps)
        signal = np.resize(sound, (taps.shape[-2], 3 * taps.shape[-1] // 512 * 512))
        for size in 64, 512:
            chunks = [chunk.copy() for chunk in np.split(signal, signal.shape[1] // size, axis=1)]
            times = chunk_seconds(makers, chunks, 5)  # type: ignore[arg-type]
            cells = [f"{1e6 * each.mean():.0f}, {1e6 * each.max():.0f}" for each in times.values()]
            for chunk in chunks:
                ours.process(chunk)
            change = best_seconds({0: partial(ours.set_kernel, taps)}, 5)[0]
            yield [
                name,
                size,
                f"{1e6 * size / RATE:.0f}",
                *[*cells, "-"][:2],
                f"{1e6 * change:.0f}",
            ]


def report(arguments: Namespace) -> None:
    if arguments.data is None:
        raise SystemExit("this report needs the recordings; name their folder with --data")
    sound = recording(arguments.data / "vibe_ace.wav")[0][:, 0].astype("f")
    heads = ["response", "chunk", "deadline", "mean, worst", "pedalboard's", "`set_kernel`"]
    table("Microseconds for a chunk", heads, _rows(sound))
