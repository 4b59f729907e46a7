"""Scores recordings of any length as covers of a query.

The paper's score suits whole songs. On an excerpt it follows the lengths more than the
music, since chroma is never negative and the correlation grows with the overlap alone.
So here each beat loses its mean and most of what it shares with the beats before it,
and unrelated music scores near 0. Beat trackers often settle on half or double a tempo,
so the query is tried at those too.
"""

import math
from typing import NamedTuple

import numpy as np
import scipy.signal

from packconv._cli.features import Features
from packconv._types import Array
from packconv.apps import covers

# The reference's beats for each of the query's.
_TEMPO_RATIOS = (1, 1 / 2, 2, 2 / 3, 3 / 2)
# How slowly the running mean of the beats forgets, and how much of it is taken away.
_MEMORY, _SHARE_REMOVED = 0.85, 0.8
_MIN_OTHERS = 8
# A few scores can lie close by chance, so their spread counts as at least this share of them.
_MIN_SPREAD = 0.1


class Match(NamedTuple):
    score: float
    key_shift: int  # semitones by which the query is above the reference
    offset_seconds: float  # where in the reference the query starts


def _at_tempo(chroma: Array, ratio: float) -> Array:
    """Averaged over `ratio` times as many beats."""
    totals = np.pad(np.cumsum(chroma, axis=1, dtype=np.float64), ((0, 0), (1, 0)))
    edges = np.arange(int(chroma.shape[1] * ratio) + 1) / ratio
    return np.maximum(np.diff([np.interp(edges, np.arange(len(x)), x) for x in totals]), 0)


def _changes(songs: list[Array]) -> list[Array]:
    result = []
    for beats in covers._unit_beats(songs, "songs"):
        centred = beats - beats.mean(axis=1, keepdims=True)
        usual = centred.mean(axis=0)
        recent = usual + scipy.signal.lfilter(
            [0, 1 - _MEMORY], [1, -_MEMORY], centred - usual, axis=0
        )
        changes = centred - _SHARE_REMOVED * recent
        lengths = np.linalg.norm(changes, axis=1, keepdims=True)
        result.append((changes / np.maximum(lengths, 1e-6)).astype(np.float32))
    return result


def _offset_seconds(query: Features, reference: Features, lag: int, ratio: float) -> float:
    beat, query_beat = (np.median(np.diff(song.times)) for song in (reference, query))
    nearest = min(max(lag, 0), len(reference.times) - 1)
    lead_in = query.times[0] / query_beat * ratio
    return float(reference.times[nearest] + (lag - nearest - lead_in) * beat)


def best_matches(query: Features, references: list[Features], snr_db: float | None) -> list[Match]:
    """Each reference's best alignment. A score of 1 is a copy of the whole query."""
    versions = _changes([_at_tempo(query.chroma, ratio) for ratio in _TEMPO_RATIOS])
    songs = _changes([song.chroma for song in references])
    reach = max(map(len, versions + songs))
    found = covers._best_traces(versions, songs, reach, snr_db=snr_db)
    candidates = []
    for ratio, version, (traces, rotations) in zip(_TEMPO_RATIOS, versions, found, strict=True):
        # Fewer beats match better by chance, in proportion to the root of their number.
        weight = min(ratio, 1) ** 0.5
        candidates.append(
            [
                Match(
                    float(trace.max() * weight / len(version)),
                    int(5 - rotation) % 12 - 5,
                    _offset_seconds(query, song, int(trace.argmax()) - reach, ratio),
                )
                for song, trace, rotation in zip(references, traces, rotations, strict=True)
            ]
        )
    return [max(matches) for matches in zip(*candidates, strict=True)]


def leads(scores: list[float]) -> list[float]:
    """How far each score is above most, in standard deviations; NaN if there are too few to tell.

    The median and its deviation are used, so that a few true matches do not hide each other.
    """
    if len(scores) <= _MIN_OTHERS:
        return [math.nan] * len(scores)
    excess = np.array(scores) - np.median(scores)
    spread = max(
        1.4826 * float(np.median(np.abs(excess))),
        _MIN_SPREAD * abs(float(np.median(scores))),
        1e-6,
    )
    return list(map(float, excess / spread))
