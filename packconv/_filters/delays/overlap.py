"""The peak of Pearson's coefficient of the samples that overlap at each lag.

The plain correlation shrinks with the overlap, which pulls the broad peak of a ramp or a trend
towards lag 0. It also grows with the level, so a short clip matches any loud passage best.
"""

import numpy as np

from packconv._filters.delays.channels import Channels
from packconv._filters.delays.peaks import Peaks, find_peaks
from packconv._types import Array

# A few samples can match by chance. So the variance of a partial overlap is raised if it is under
# this share of the nearest whole one's.
_LEAST_OVERLAP = 0.5
# Matches are alike if their ratios of signal to noise are within this factor.
_ALIKE = 0.8
_RESOLUTION = 1e-6  # of a coefficient


def _raised(variance: Array, least: Array) -> Array:
    """Return the variance, raised where it is under `least`. A corner would ring as a peak does."""
    lack = least - variance.clip(0, least)
    raised: Array = variance.clip(0) + lack**2 / np.maximum(2 * least, 1e-300)
    return raised


def _best_match(peaks: Peaks, norms: Array, taps: int) -> Array:
    """Return each row's best peak. Of those that are alike, as a tone's are, it is the loudest."""
    explained = np.minimum(abs(peaks.values), 1) ** 2
    # The variances ripple at twice the frequencies of the signal, so a sharp peak is less exact.
    ratios = explained / (1 - explained + _RESOLUTION + 8 * peaks.sharpness / taps)
    is_alike = ratios >= _ALIKE * ratios[peaks.highest(ratios)][peaks.rows]
    loudness = peaks.heights * norms[peaks.rows, np.rint(peaks.places).astype(np.intp)]
    return peaks.highest(np.where(is_alike, loudness, -1))


def overlap_peak(
    products: Array, late: Channels, early: Channels, lowest: int, margin: int, quietest: float
) -> tuple[Array, Array]:
    """Return the index and the height of each row's peak, outside a `margin` at each end.

    `products` is the correlation from the lag `lowest` on, and is overwritten. It is trusted for
    windows down to the share `quietest` of the energy of the loudest.
    """
    count, length, taps = products.shape[-1], late.length, early.length
    lags = np.arange(lowest, lowest + count)
    pairs = np.maximum(np.minimum(lags + taps, length) - np.maximum(lags, 0), 1)
    nearest_whole = lags.clip(0, length - taps) - lowest
    sums = []
    norms: Array = np.ones(1)
    for total, energy in (
        late.moving_sums(lowest, count, taps),
        (x[..., ::-1] for x in early.moving_sums(-lags[-1], count, length)),
    ):
        variance = energy - abs(total) ** 2 / pairs
        least = np.maximum(
            _LEAST_OVERLAP * variance[..., nearest_whole], quietest * energy.max(-1, keepdims=True)
        )
        norms = norms * np.sqrt(_raised(variance, least))
        sums.append(total)
    products -= sums[0] * sums[1].conj() / pairs
    products /= np.where(norms > 0, norms, np.inf)
    coefficients, norms = products.reshape(-1, count), norms.reshape(-1, count)
    first, last = (np.full(len(norms), end) for end in (margin, count - 1 - margin))
    peaks = find_peaks(coefficients, first, last, norms).tops()
    best = _best_match(peaks, norms, taps)
    return peaks.places[best], abs(peaks.values[best])
