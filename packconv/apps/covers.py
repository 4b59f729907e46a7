"""Cover-song matching by beat-synchronous chroma (section IV.B; Ellis and Poliner).

Two songs are correlated over every lag and all twelve transpositions in one 1-D
convolution: each beat of the reference is written out as its bins and then all but the
last again, and each beat of the query as its bins and then zeros. The key with
the highest peak is kept, less its mean, and is high-pass filtered along the lags. The score is the
highest value of that, over the shorter song's length.
"""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import scipy.signal
from numpy.typing import ArrayLike, NDArray

import packconv
from packconv._arguments.arrays import in_memory

_BINS = 12
_STRIDE = 2 * _BINS - 1
_REACH = 800  # beats of lag on each side
_SETTLING = 50  # lags that the high-pass filter takes to forget its start
# References are padded to a multiple of this many beats, so that they go in batches,
_PADDING = 64
# of at most this many.
_BATCH = 16


def _unit_beats(songs: Iterable[ArrayLike], name: str) -> list[NDArray[np.float32]]:
    """Return each song as (beats, bins): its chroma's square root, each beat of unit length."""
    result = []
    for index, song in enumerate(songs):
        chroma = in_memory(song, f"{name}[{index}]")
        if (
            chroma.ndim != 2
            or len(chroma) != _BINS
            or not chroma.size
            or chroma.dtype.kind not in "fiu"
        ):
            raise ValueError(
                f"{name}[{index}] is {chroma.dtype} of shape {chroma.shape}; "
                f"{name} must be a list of real arrays of shape (12, beats)"
            )
        if not (np.isfinite(chroma).all() and chroma.min() >= 0):
            raise ValueError(f"{name}[{index}] must be raw chroma: finite and not negative")
        roots = np.sqrt(chroma.T, dtype=np.float64)
        lengths = np.linalg.norm(roots, axis=1, keepdims=True)
        result.append((roots / np.where(lengths > 0, lengths, 1)).astype(np.float32))
    return result


def _batches(references: list[NDArray[np.float32]]) -> list[tuple[list[int], NDArray[np.float32]]]:
    by_length: dict[int, list[int]] = {}
    for index, song in enumerate(references):
        by_length.setdefault(-(-len(song) // _PADDING) * _PADDING, []).append(index)
    batches = []
    for beats, indices in by_length.items():
        for at in range(0, len(indices), _BATCH):
            members = indices[at : at + _BATCH]
            rows = np.zeros((len(members), beats, _STRIDE), np.float32)
            for row, index in zip(rows, members, strict=True):
                song = references[index]
                row[: len(song)] = np.hstack([song, song[:, :-1]])
            batches.append((members, rows.reshape(len(members), -1)))
    return batches


def _highest(table: NDArray[Any]) -> NDArray[Any]:
    """Return ``table.max(axis=1)``, by folding, which is faster as NumPy's loops stay long."""
    while table.shape[1] > 1:
        half = (table.shape[1] + 1) // 2
        table = np.maximum(table[:, :half], table[:, -half:])
    return table[:, 0]


def _best_traces(
    queries: list[NDArray[np.float32]],
    references: list[NDArray[np.float32]],
    reach: int,
    **keywords: Any,
) -> Iterator[tuple[NDArray[np.float64], NDArray[np.intp]]]:
    """Yield for each query each reference's correlation at its best rotation, and the rotation.

    Column i of a trace is lag i - reach: the query's bin b of beat t meets the reference's
    bin b + rotation of beat t + lag.
    """
    batches = _batches(references)
    for query in queries:
        kernel = np.pad(query, ((0, 0), (0, _STRIDE - _BINS))).ravel()[: _BINS - _STRIDE]
        convolver = packconv.Convolver(kernel[::-1], axis=-1, **keywords)
        traces = np.zeros((len(references), 2 * reach + 1))
        rotations = np.empty(len(references), np.intp)
        for members, rows in batches:
            # Past the first eleven outputs, they go by lag from 1 - len(query), then by rotation.
            lowest, highest = max(1 - len(query), -reach), min(rows.shape[1] // _STRIDE - 1, reach)
            first = _BINS - 1 + (lowest + len(query) - 1) * _STRIDE
            kept = convolver(rows)[:, first : first + (highest - lowest + 1) * _STRIDE]
            table = kept.reshape(len(rows), -1, _STRIDE)
            rotations[members] = best = _highest(table)[:, :_BINS].argmax(axis=1)
            traces[members, reach + lowest : reach + highest + 1] = table[range(len(rows)), :, best]
        yield traces, rotations


def similarity(
    queries: Iterable[ArrayLike], references: Iterable[ArrayLike], **keywords: Any
) -> NDArray[np.float64]:
    """Score each reference as a cover of each query. Higher is more alike.

    Parameters
    ----------
    queries, references : list of array_like
        Raw chroma magnitudes of shape (12, beats), averaged over each beat.
    **keywords
        `method`, `snr_db`, `packing`, `levels`, `backend`, `block_size` and `workers`, as for
        `packconv.convolve`.

    Returns
    -------
    ndarray
        The scores, with a row for each query and a column for each reference.

    Examples
    --------
    >>> import numpy as np
    >>> from packconv.apps.covers import similarity
    >>> songs = np.random.default_rng(0).random((3, 12, 200)) ** 4
    >>> cover = np.roll(songs[1], 5, axis=0)[:, 40:]
    >>> int(similarity([cover], songs).argmax())
    1
    """
    songs, others = _unit_beats(queries, "queries"), _unit_beats(references, "references")
    scores, lengths = np.empty((len(songs), len(others))), [len(song) for song in others]
    for q, (traces, _) in enumerate(_best_traces(songs, others, _REACH, **keywords)):
        traces -= traces.mean(axis=1, keepdims=True)
        peaks = scipy.signal.lfilter([1, -1], [1, -0.9], traces)[:, _SETTLING:].max(axis=1)
        scores[q] = peaks / np.minimum(lengths, len(songs[q]))
    return scores
