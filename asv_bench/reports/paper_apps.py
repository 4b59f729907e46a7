"""The paper's Tables 3 and 4 and Figures 5 and 6."""

from argparse import Namespace
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
from matplotlib import pyplot

import packconv
from packconv.apps import covers, mpeg7
from reports.apps import covers80, found
from reports.common import best_seconds, recording, save_figure, snr_db, table

_TABLE_3 = {"none": 6.54, "asym2": 13.71, "asym3": 13.49, "sym": 13.90}
_TABLE_4 = {"none": 5.68, "asym2": 5.48, "asym3": 5.49, "sym": 15.57}
_FLOORS = [20, 45, 30, 70, 15, 100, 40, 25, 55]

Pair = tuple[Any, Any]


def _runs(function: Any, levels: int, backend: str) -> dict[str, Any]:
    call = partial(function, backend=backend, workers=1)
    packed = {p: partial(call, packing=p, levels=levels) for p in _TABLE_3}
    return packed | {"none": partial(call, dtype=np.float64)}


def _speeds(
    function: Any, levels: int, backend: str, paper: dict[str, float], rounds: int
) -> dict[str, list[str]]:
    """Speed over full precision: on the paper's core, in the paper, and by default."""
    on_core, on_auto = (best_seconds(_runs(function, levels, b), rounds) for b in (backend, "auto"))
    return {
        p: [
            f"{x:.2f}"
            for x in (
                on_core["none"] / on_core[p],
                paper[p] / paper["none"],
                on_auto["none"] / on_auto[p],
            )
        ]
        for p in paper
    }


def _table_3(songs: Pair, backend: str) -> Iterator[list[object]]:
    function = partial(covers.similarity, *songs)
    speeds = _speeds(function, 8, backend, _TABLE_3, 4)
    for packing, call in _runs(function, 8, "auto").items():
        yield [packing, found(call()), 43, *speeds[packing]]


def _table_4(audio: Any, rate: int, backend: str) -> Iterator[list[object]]:
    function = partial(mpeg7.describe, audio, rate, 100)
    speeds, full = _speeds(function, 32, backend, _TABLE_4, 20), function()
    for packing, call in _runs(function, 32, "auto").items():
        got = call()
        delays = [
            abs(getattr(got, n) - getattr(full, n))[0]
            for n in ("median_delay_ms", "relative_delay_ms")
        ]
        same = "yes" if got.is_mono == full.is_mono else "no"
        yield [packing, *(f"{x:.4f}" for x in delays), same, *speeds[packing]]


def _figure_5(inputs: dict[str, list[Pair]], arguments: Namespace) -> None:
    levels = [8, 16, 32, 64, 128, 256]
    figure, axes = pyplot.subplots(1, 2, figsize=(9, 3.4), layout="constrained")
    for ax, (title, pairs) in zip(axes, inputs.items(), strict=True):
        measured = [
            np.mean(
                [snr_db(packconv.correlate(*p, levels=q), packconv.correlate(*p)) for p in pairs]
            )
            for q in levels
        ]
        pooled = [np.concatenate(side) for side in zip(*pairs, strict=True)]
        model = [packconv.predict_snr(*pooled, levels=q, measured=(8, measured[0])) for q in levels]
        ax.plot(levels, measured, "o-", label="measured")
        ax.plot(levels, model, "--", label="model, calibrated at 8")
        ax.set_xscale("log", base=2)
        ax.set(xlabel="levels", ylabel="mean SNR, dB", title=f"Figure 5: {title}")
    axes[0].legend()
    save_figure(figure, arguments.figures, "figure5.png")


def _figure_6(query: Any, database: Any, backend: str, arguments: Namespace) -> None:
    """The database streams past the query in nine blocks, each with its own floor."""
    figure, (top, bottom) = pyplot.subplots(2, figsize=(8, 5), sharex=True, layout="constrained")
    blocks = np.arange(1, len(_FLOORS) + 1)
    chunks = np.array_split(database, len(_FLOORS))
    wanted = np.array_split(packconv.correlate(database, query)[: len(database)], len(_FLOORS))
    top.step(blocks, _FLOORS, "k", where="mid", label="floor")
    for core in backend, "auto":
        convolver, kept, rates = packconv.Convolver(query[::-1], backend=core, workers=1), [], []
        for floor, chunk, want in zip(_FLOORS, chunks, wanted, strict=True):
            convolver.snr_db = floor
            kept.append(min(snr_db(convolver.process(chunk), want), 160))
            rates.append(len(chunk) / best_seconds({0: partial(convolver, chunk)})[0] / 1e6)
        top.plot(blocks, kept, "o", label=f"measured on {core}")
        bottom.plot(blocks, rates, "o-", label=core)
    top.set(ylabel="SNR, dB (160: full precision)", title="Figure 6: a new floor for each block")
    bottom.set(xlabel="block", ylabel="Msamples/s", ylim=(0, None))
    top.legend(loc="center left", bbox_to_anchor=(1, 0.5))
    bottom.legend(loc="center left", bbox_to_anchor=(1, 0.5))
    save_figure(figure, arguments.figures, "figure6.png")


def report(arguments: Namespace, backend: str) -> None:
    songs = covers80(arguments.data)
    audio, rate = recording(arguments.data / "brahms_hungarian5.wav")
    speeds = [f"speed on `{backend}`", "paper", "speed on `auto`"]
    table("Table 3", ["packing", "found of 80", "paper", *speeds], _table_3(songs, backend))
    heads = ["packing", "median delay error, ms", "mean delay error, ms", "same verdict", *speeds]
    table("Table 4", heads, _table_4(audio, rate, backend))

    queries, references = (
        [
            np.sqrt(song / np.maximum(song.sum(axis=0), 1e-30)).T.ravel().astype(float)
            for song in side
        ]
        for side in songs
    )
    blocks = audio[: len(audio) // 4410 * 4410].T.reshape(2, -1, 4410)
    inputs = {
        "music matching": list(zip(references, queries, strict=True)),
        "MPEG-7 delay": list(zip(*blocks, strict=True)),
    }
    _figure_5(inputs, arguments)
    _figure_6(queries[0][: 64 * 12], np.concatenate(references), backend, arguments)
