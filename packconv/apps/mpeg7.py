"""The MPEG-7 channel descriptors (section IV.C).

They follow the standard's Matlab experimentation model; no conformance is claimed.
"""

import math
import numbers
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

import packconv
from packconv._arguments.arrays import in_memory
from packconv._arguments.keywords import check_names, parse_mode
from packconv.apps._peaks import exact_peaks

_MONO_CORRELATION = 0.99
_MONO_LAGS = 5
_HUGE = 1e100
_SAMPLES_AT_A_TIME, _MIN_FRAMES = 2**19, 2**16


@dataclass(frozen=True, eq=False)
class Description:
    """The channel descriptors that `describe` returns.

    Each array has a value for every channel after the first, compared with the first. A channel
    that never sounds together with the first has NaN, and is not mono.

    Parameters
    ----------
    is_mono : bool
        Whether every channel is a copy of the first, but for a positive gain and a delay of up to
        five samples. Its normalized correlation with the first must exceed 0.99.
    relative_delay_ms, median_delay_ms : ndarray
        The mean and the median of the blocks' best lags. They are negative if the channel is late.
    confidence : ndarray
        How alike the channels are at their best lag, from 0 to 1. It is the square of the largest
        peak, divided by the product of both channels' largest block energies.
    cross_channel_correlation : ndarray
        The mean, over the blocks, of the normalized correlation at lag 0.

    Examples
    --------
    >>> import numpy as np
    >>> from packconv.apps.mpeg7 import describe
    >>> left = np.random.default_rng(0).standard_normal(8000)
    >>> found = describe(np.column_stack([left, left / 2]), 8000)
    >>> found.is_mono, found.cross_channel_correlation.round(3)
    (True, array([1.]))
    """

    is_mono: bool
    relative_delay_ms: NDArray[np.float64]
    median_delay_ms: NDArray[np.float64]
    confidence: NDArray[np.float64]
    cross_channel_correlation: NDArray[np.float64]


def _block_length(rate: float, block_ms: float) -> int:
    for name, value in ("rate", rate), ("block_ms", block_ms):
        if not isinstance(value, numbers.Real) or not 0 < value < math.inf:
            raise ValueError(f"{name} must be a positive number, not {value!r}")
    length = math.floor(block_ms * rate / 1000)
    if length <= _MONO_LAGS:
        raise ValueError(f"block_ms={block_ms} is only {length} samples; use a longer block")
    return length


def _checked(keywords: dict[str, Any]) -> dict[str, Any]:
    """Return the keywords for `correlate`. Refuse those that would move or scale its lags."""
    defaults = packconv.correlate.__kwdefaults__ or {}
    given = {key: value for key, value in keywords.items() if value is not defaults.get(key, ...)}
    mode, given["packing"] = parse_mode(given.pop("mode", "full"), given.get("packing"))
    if mode != "full":
        raise ValueError(f"describe needs every lag of a block; omit mode={mode!r}")
    check_names("describe", given, "dtype")
    return given


def _piece_length(block: int, channels: int) -> int:
    return max(max(_SAMPLES_AT_A_TIME // channels, _MIN_FRAMES) // block, 1) * block


def _measure(
    first: NDArray[Any], other: NDArray[Any], norms: NDArray[Any], keywords: dict[str, Any]
) -> NDArray[Any]:
    """Return for each non-silent block its best lag, peak, both norms and values near lag 0."""
    middle = first.shape[1] - 1
    correlations = packconv.correlate(first, other, axis=1, **keywords)
    near = correlations[:, middle - _MONO_LAGS : middle + _MONO_LAGS + 1]
    if keywords.get("packing") or keywords.get("levels"):
        # Quantizing can tip a near tie between lags, and biases a faint block's few distinct
        # values. So it only shortlists the peak, and the few sums that decide are exact.
        lags, peaks, at_zero = exact_peaks(np.asarray(correlations, np.float64), first, other)
        near[:, _MONO_LAGS] = at_zero
    else:
        best = correlations.argmax(axis=1)
        lags, peaks = best - middle, correlations[np.arange(len(best)), best]
    table = np.column_stack([lags, peaks, *norms, near])
    sounding: NDArray[Any] = table[norms.all(axis=0)]
    return sounding


def _norms(channels: NDArray[Any]) -> NDArray[Any]:
    """Return the 2-norm of each channel's blocks. Raise for NaN, infinity or huge samples.

    The samples are read again only if a norm is out of range.
    """
    with np.errstate(over="ignore", invalid="ignore"):
        norms: NDArray[Any] = np.sqrt(np.vecdot(channels, channels))
    if not (norms.max(initial=0) < _HUGE or np.abs(channels).max() < _HUGE):
        raise ValueError("the samples hold NaN, infinity or huge values; remove or scale them")
    return norms


def _describe_pieces(
    pieces: Iterable[NDArray[Any]], rate: float, block: int, **keywords: Any
) -> Description:
    """Return `describe` of audio given in slabs. All but the last must be whole blocks."""
    tables, frames, sound = [], 0, False
    for piece in pieces:
        frames += len(piece)
        whole = piece[: len(piece) // block * block]
        channels = np.array(whole.T, np.float64, order="C").reshape(piece.shape[1], -1, block)
        norms = _norms(channels)
        sound = sound or bool(norms.any() or channels.any())
        if len(whole):
            others = range(1, len(channels))
            tables.append(
                [_measure(channels[0], channels[i], norms[[0, i]], keywords) for i in others]
            )
    if frames < block:
        raise ValueError(f"the samples are too short: {frames} frames, and a block takes {block}")
    if not sound:
        raise ValueError("the samples are silent, so their channels cannot be compared")

    results, is_mono = np.full((4, len(tables[0])), np.nan), True
    for channel, parts in enumerate(zip(*tables, strict=True)):
        table = np.concatenate(parts)
        if not len(table):
            is_mono = False
            continue
        lags, peaks, first, other = table[:, :4].T
        near = np.mean(table[:, 4:] / (first * other)[:, None], axis=0)
        confidence = (peaks.max() / (first.max() * other.max())) ** 2
        delays = np.array([lags.mean(), np.median(lags)]) * 1000 / rate
        results[:, channel] = *delays, min(confidence, 1), np.clip(near[_MONO_LAGS], -1, 1)
        is_mono &= bool(near.max() > _MONO_CORRELATION)
    return Description(is_mono, *results)


def describe(samples: ArrayLike, rate: float, block_ms: float = 50, **keywords: Any) -> Description:
    """Compare each channel with the first, block by block, leaving out silent blocks.

    Parameters
    ----------
    samples : array_like
        Frames by channels, with silence at zero. A 1-D array is one channel.
    rate : float
        Frames a second.
    block_ms : float
        The length of a block. What is left after the last whole block is dropped.
    **keywords
        `method`, `snr_db`, `packing`, `levels`, `backend`, `block_size` and `workers`, as for
        `packconv.convolve`.

    Returns
    -------
    Description
        The descriptors of each channel after the first.

    Raises
    ------
    ValueError
        If the samples are silent, hold NaN, or are shorter than a block.

    Examples
    --------
    >>> import numpy as np
    >>> from packconv.apps.mpeg7 import describe
    >>> left = np.random.default_rng(0).standard_normal(8000)
    >>> found = describe(np.column_stack([left, np.roll(left, 16)]), 8000)
    >>> found.is_mono, found.median_delay_ms
    (False, array([-2.]))
    """
    audio, block = in_memory(samples, "samples"), _block_length(rate, block_ms)
    audio = audio[:, None] if audio.ndim == 1 else audio
    if audio.ndim != 2 or not audio.shape[1] or audio.dtype.kind not in "fiu":
        raise ValueError(
            f"samples must be real and (frames, channels), not {audio.dtype} of shape {audio.shape}"
        )
    if len(audio) < block <= audio.shape[1]:
        raise ValueError(f"samples has shape {audio.shape}; transpose it to (frames, channels)")
    step = _piece_length(block, audio.shape[1])
    pieces = (audio[at : at + step] for at in range(0, len(audio), step))
    return _describe_pieces(pieces, rate, block, **_checked(keywords))
