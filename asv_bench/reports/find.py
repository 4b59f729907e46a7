"""The speed of `find` over its rivals, and on hard signals."""

import logging
import tracemalloc
from argparse import Namespace
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import packconv
from packconv._cli.timing import best_seconds
from packconv._search.functions import search_whole
from packconv._search.query import Query, check_keywords
from reports.common import Call, recording, save_figure, table
from reports.manual import run_examples
from reports.search_rivals import rivals

_LENGTH, _ROUNDS = 2**20, 4
_RECORDINGS = "brahms_hungarian5", "vibe_ace", "trumpet", "speech_198"
_NONE = '`packing="none"`'

find = partial(packconv.find, workers=1)
normal = np.random.default_rng(0).standard_normal


def _shares(
    signal: Any, templates: Any, threshold: Any, top: Any = None, distance: Any = None
) -> str:
    """Return the percentages of the windows that a packing, float32 and float64 finished."""
    keywords = check_keywords(threshold, top=top, distance=distance, workers=1)
    _, (progress,) = search_whole(Query(templates, keywords, False), signal)
    return " / ".join(f"{100 * n / sum(progress.windows):.0f}" for n in progress.windows[:3])


def _ratios(signal: Any, templates: Any, threshold: Any, others: list[str]) -> list[float]:
    """Return millions of windows a second, and then the speed over each of the others."""
    ours = partial(find, signal, templates, threshold)
    calls: dict[str, Call] = {"find": ours, _NONE: partial(ours, packing="none")}
    theirs = dict(rivals(signal, templates, float(np.mean(threshold)), " ".join(others)))
    # The short calls get more turns, so that their best times are as sure as the rivals'.
    seconds, again = best_seconds(calls | theirs, _ROUNDS), best_seconds(calls, 3 * _ROUNDS)
    own = [again[name] / again["find"] if name in again else np.nan for name in others]
    ratios = [
        seconds[n] / seconds["find"] if n in theirs else r for n, r in zip(others, own, strict=True)
    ]
    return [signal.size * len(templates) / seconds["find"] / 1e6, *ratios]


def _rows(cases: Iterator[tuple[str, Any, Any, Any]], others: list[str]) -> Iterator[list[str]]:
    for name, *arguments in cases:
        rate, *ratios = _ratios(*arguments, others)  # type: ignore[call-arg]
        cells = ("" if np.isnan(x) else f"{x:.{1 + (x < 5)}f}" for x in ratios)
        yield [name, f"{rate:.0f}", *cells, _shares(*arguments)]


def _cases(data: Path | None) -> Iterator[tuple[str, Any, Any, Any]]:
    for name, count in ("noise", 32), ("noise, one template", 1):
        yield name, normal((1, _LENGTH)).astype("f"), normal((count, 1, 800)), 0.7
    signals = {n: recording(data / f"{n}.wav")[0][:, 0] for n in _RECORDINGS} if data else {}
    signals |= {"ECG": np.load(data / "ecg_mitbih208_360hz.npy")} if data else {}
    for name, samples in signals.items():
        signal = np.resize(samples, _LENGTH).astype("f")  # a short one is repeated
        windows = np.lib.stride_tricks.sliding_window_view(signal, 800)
        cut = windows[np.random.default_rng(800).integers(len(windows), size=64)]
        yield name, signal[None], cut[np.ptp(cut, axis=1) > 0][:32, None], 0.8


def _hard_signals() -> Iterator[tuple[str, Any, dict[str, Any]]]:
    clean, at = normal(_LENGTH), np.arange(_LENGTH)
    yield "noise", clean, {}
    yield "30% of it NaN", np.where(at % 30_000 < 9000, np.nan, clean), {}
    yield "30% of it 0", np.where(at % 30_000 < 9000, 0, clean), {}
    yield "an offset of 1e9", clean + 1e9, {}
    yield "a step of 1e9 in every 5000", clean + 1e9 * (at // 5000 % 2), {}
    yield "-9999 in every 3000", np.where(at % 3000, clean, -9999), {}
    yield "1e30 in every 3000", np.where(at % 3000, clean, 1e30), {}
    yield "a clipped sine", np.clip(2 * np.sin(at / 1000), -0.9, 0.9), {}
    yield "one sample in 1000 is not 0", np.where(np.roll(clean, 1) > 3.1, clean, 0), {}
    yield "`top=1`", clean, {"threshold": None, "top": 1}
    yield "a threshold of -1", clean, {"threshold": -1}
    yield "the same, and 30% NaN", np.where(at % 30_000 < 9000, np.nan, clean), {"threshold": -1}
    yield "a threshold of 0.05, `distance=1`", clean, {"threshold": 0.05, "distance": 1}


def _hard_rows() -> Iterator[list[str]]:
    templates = normal((32, 800))
    cases = {name: (signal, {"threshold": 0.7} | given) for name, signal, given in _hard_signals()}
    calls = {name: partial(find, x, templates, **given) for name, (x, given) in cases.items()}
    seconds = best_seconds(calls, _ROUNDS)
    for name, (signal, given) in cases.items():
        yield [name, f"{seconds[name] / seconds['noise']:.1f}", _shares(signal, templates, **given)]


def _hour_rows() -> Iterator[list[str]]:
    rate = 16_000
    hour = np.random.default_rng(0).integers(-2000, 2000, 3600 * rate, np.int16)
    clips = hour[: 20 * rate].reshape(20, rate)
    for name, signal in ("6 minutes", hour[: len(hour) // 10]), ("an hour", hour):
        search = partial(find, signal, clips, 0.7)
        seconds = best_seconds({name: search}, _ROUNDS)[name]
        tracemalloc.start()
        search()
        yield [name, f"{seconds:.3f}", f"{tracemalloc.get_traced_memory()[1] / 1e6:.0f}"]
        tracemalloc.stop()


def _draw(folder: Path) -> None:
    """Draw the examples of docs/template-search.md."""
    import matplotlib.pyplot as plt

    names = run_examples("template-search.md")
    panels = {
        "Audio": ("recording", "jingle", "jingles", {}),
        "Seismic": ("day", "quake", "events", {}),
        "Radio": ("capture", "preamble", "packets", {"normalize": "cosine"}),
    }
    figure, axes = plt.subplots(3, 2, figsize=(10, 6), layout="constrained")
    for (left, right), (title, (*keys, keywords)) in zip(axes, panels.items(), strict=True):
        signal, template, found = (names[key] for key in keys)
        rows = packconv.correlate(
            signal, template, "valid", axis=-1, **{"normalize": True} | keywords
        )
        if rows.ndim == 2:
            count = rows.shape[1] - max(names["moveouts"])
            shifted = zip(np.nan_to_num(rows), names["moveouts"], strict=True)
            rows = np.mean([row[offset:][:count] for row, offset in shifted], 0)
        left.plot(np.atleast_2d(signal)[0].real, lw=0.3, c="grey")
        right.plot(abs(rows) if rows.dtype.kind == "c" else rows, lw=0.5)
        right.plot(found["index"], abs(found["score"]), "o", c="C3", mfc="none", label="matches")
        left.set(ylabel=title)
        for axis in left, right:
            axis.locator_params("x", nbins=5)
    axes[0, 0].set_title("The signal, or its first channel")
    axes[0, 1].set_title("Every window's score, and the matches")
    for axis in axes[-1]:
        axis.set_xlabel("samples")
    save_figure(figure, folder, "search.png")


def report(arguments: Namespace) -> None:
    logging.getLogger("eqcorrscan").setLevel(logging.ERROR)  # it remarks on every silence
    others = ["EQcorrscan", "matchedfilter", "OpenCV", _NONE]
    heads = ["signal", "Mwindows/s", *others, "shares, %"]
    table("One channel", heads, _rows(_cases(arguments.data), others))
    table("Hard signals", ["signal", "time over noise", "shares, %"], _hard_rows())
    table("20 clips of a second at 16 kHz", ["recording", "seconds", "MB"], _hour_rows())
    _draw(arguments.figures)
