"""The two applications against what SciPy can do."""

from argparse import Namespace
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import scipy.fft
import scipy.signal

from packconv._cli.features import Features
from packconv._cli.ranking import best_matches, leads
from packconv.apps import covers, mpeg7
from reports.common import best_seconds, recording, speedup, table


def covers80(data: Path) -> tuple[list[Any], list[Any]]:
    with np.load(data / "covers80_120bpm_200hz.npz") as stored:
        songs = np.split(stored["chroma"], stored["offsets"][1:-1], axis=1)
    return songs[:80], songs[80:]


def found(scores: Any) -> int:
    return int((scores.argmax(axis=1) == np.arange(len(scores))).sum())


def _cached_spectra(queries: list[Any], references: list[Any]) -> Any:
    """``rfft2`` in float32, each song's spectrum made once, at the least size that holds."""
    longest = max(song.shape[1] for song in queries + references)
    shape = 12, scipy.fft.next_fast_len(longest + 800, real=True)

    def spectrum(song: Any) -> Any:
        unit = np.sqrt(song / np.maximum(song.sum(axis=0), 1e-30)).astype(np.float32)
        return scipy.fft.rfft2(unit, shape)

    spectra, lags = [spectrum(song) for song in references], np.arange(-800, 801)
    lengths = [song.shape[1] for song in references]
    scores, traces = np.empty((len(queries), len(references))), np.empty((len(references), 1601))
    for q, query in enumerate(queries):
        conjugate = spectrum(query).conj()
        for r, reference in enumerate(spectra):
            full = scipy.fft.irfft2(reference * conjugate, shape, overwrite_x=True)
            peaks = np.maximum(full[:, :801].max(axis=1), full[:, -800:].max(axis=1))
            traces[r] = full[peaks.argmax(), lags]
        rises = scipy.signal.lfilter(
            [1, -1], [1, -0.9], traces - traces.mean(axis=1, keepdims=True)
        )
        scores[q] = rises[:, 50:].max(axis=1) / np.minimum(lengths, query.shape[1])
    return scores


def _batched_descriptors(audio: Any, block: int) -> tuple[float, ...]:
    first, other = audio[: len(audio) // block * block].T.reshape(2, -1, block)
    full = scipy.signal.fftconvolve(first, other[:, ::-1], axes=1)
    energies = [np.einsum("ij,ij->i", x, x) for x in (first, other)]
    near = np.mean(
        full[:, block - 6 : block + 5] / np.sqrt(energies[0] * energies[1])[:, None], axis=0
    )
    lags = full.argmax(axis=1) - block + 1
    return (
        lags.mean(),
        np.median(lags),
        full.max() ** 2 / energies[0].max() / energies[1].max(),
        near[5],
    )


def _rows(data: Path) -> Iterator[list[object]]:
    songs = covers80(data)
    calls = {
        "ours": partial(covers.similarity, *songs, workers=1),
        "theirs": partial(_cached_spectra, *songs),
    }
    counts = [found(call()) for call in calls.values()]
    seconds = best_seconds(calls, 5)
    label = f"covers80, 6400 pairs; {counts[0]} and {counts[1]} of 80 found"
    yield [label, "cached `rfft2` spectra", f"{seconds['theirs'] / seconds['ours']:.2f}"]
    audio, rate = recording(data / "brahms_hungarian5.wav")
    for ms in (50, 100, 200):
        ours = partial(mpeg7.describe, audio, rate, ms, workers=1)
        ratio = speedup(ours, partial(_batched_descriptors, audio, ms * rate // 1000))
        yield [f"descriptors, {ms} ms blocks", "batched `fftconvolve`", f"{ratio:.2f}"]


def _match_scores(data: Path) -> Iterator[list[object]]:
    """What ``packconv match`` would print. Only the order of the beats matters to it."""

    def features(chroma: Any) -> Features:
        return Features(chroma, np.arange(chroma.shape[1]) / 2)

    queries, references = covers80(data)
    songs, right = list(map(features, references)), np.eye(len(queries), dtype=bool)
    excerpts = [song[:, song.shape[1] // 3 :][:, :40] for song in queries]
    for name, chosen in ("Whole songs", queries), ("40 beats of each", excerpts):
        scores = np.array(
            [[m.score for m in best_matches(features(x), songs, None)] for x in chosen]
        )
        clear = np.array([leads(list(row)) for row in scores]) > 6
        medians = (f"{np.median(scores[where]):.2f}" for where in (right, ~right))
        yield [name, found(scores), *medians, clear[right].sum(), (clear & ~right).any(1).sum()]


def report(arguments: Namespace) -> None:
    if not arguments.data:
        raise SystemExit("this report needs --data FOLDER")
    table("Applications", ["case", "against", "ratio"], _rows(arguments.data))
    heads = ["Query", "Cover ranked first", "Its median score", "Others' median score"]
    heads += ["Cover leads by over 6", "Another does"]
    table("What a score of match means", heads, _match_scores(arguments.data))
