"""The phase transform (Knapp and Carter, 1976), which weights every frequency alike.

It is applied to the spectrum of a tapered range of lags, so its cost does not grow with the inputs.
Bands that hold only rounding, or what leaks from their neighbours, are left out. Those that hold
only noise cannot be told by their level, and would make the peak ragged. So around the peak, each
band is weighted again by how well its phases agree.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from packconv._delay.bands import Band
from packconv._delay.channels import fade
from packconv._delay.peaks import highest_peak
from packconv._types import Array, DType

#: The fewest and the most lags on each side of those that are searched, over which to taper.
MIN_MARGIN, MAX_MARGIN = 256, 2048
# A frequency's power, as a share of the mean, under which it fades out. It must be above the
# rounding of the correlation, so it depends on the bits that were computed.
_EMPTY = {32: 1e-5, 64: 1e-6}
# A fade of n samples leaks over this many times 1 / n of the spectrum. There, what has under this
# share of the mean power may be leakage. At k / n beyond, what has under `_TAIL` / k**5 may be.
_SPREAD, _LEAKED, _TAIL = 8, 0.2, 2.0
# Agreement is judged from up to so many lags on each side of the peak, and this share of them all.
_NEAR, _NEAR_SHARE = 32, 1 / 128


def _spectrum(values: Array, size: int) -> Array:
    import scipy.fft  # slow to import

    is_complex = values.dtype.kind == "c"
    spectrum: Array = scipy.fft.fft(values, size) if is_complex else scipy.fft.rfft(values, size)
    return spectrum


def _lags(spectrum: Array, size: int) -> Array:
    """Return the inverse of `_spectrum`."""
    import scipy.fft

    is_whole = spectrum.shape[-1] == size
    values: Array = scipy.fft.ifft(spectrum) if is_whole else scipy.fft.irfft(spectrum, size)
    return values


def _mean_power(power: Array, size: int, width: float) -> Array:
    """Return the mean over `width` bins around each bin of a spectrum of `size` lags."""
    import scipy.ndimage

    mean: Array = scipy.ndimage.uniform_filter1d(
        power, round(width) | 1, mode="wrap" if power.shape[-1] == size else "mirror"
    )
    return mean


def _leakage(power: Array, size: int, step: float) -> Array:
    """Return the power that may have leaked into each bin, from a fade of `size / step` samples."""
    bins = np.arange(size)
    distances = np.minimum(bins, size - bins)
    whole = power if power.shape[-1] == size else power[:, distances]
    tail = _TAIL / step / np.maximum(distances / step, _SPREAD / 2) ** 5
    distant = _lags(_spectrum(whole, size) * _spectrum(tail, size), size)[:, : power.shape[-1]]
    leakage: Array = _LEAKED * _mean_power(power, size, _SPREAD * step) + distant
    return leakage


def _whitened(coefficients: Array, margin: int, fading: float, empty: float, band: Band) -> Array:
    """Return the phase transform of a normalized correlation, which it overwrites."""
    import scipy.fft

    taper = fade((np.arange(margin) + 0.5) / margin)
    coefficients[:, :margin] *= taper
    coefficients[:, -margin:] *= taper[::-1]
    size = scipy.fft.next_fast_len(coefficients.shape[-1], real=True)
    spectrum = _spectrum(coefficients, size)
    power, step = abs(spectrum), size / fading
    leaked = _leakage(power, size, step) / (_mean_power(power, size, _SPREAD / 12 * step) + empty)
    spectrum *= power / ((power**2 + empty**2) * (1 + np.square(np.square(leaked))))
    band.clear_outside(spectrum, size)
    return _lags(spectrum, size)


def phat_peak(
    coefficients: Array,
    margin: int,
    lags: int,
    fading: float,
    dtype: DType,
    band: Band,
    absolute: bool,
) -> tuple[Array, Array]:
    """Return the index and the height of each row's peak, outside a `margin` at each end.

    `lags` is how many of the coefficients are of lags at which the inputs overlap, and `fading` is
    the length of the shortest fade or taper. The correlation was computed in `dtype`.
    """
    first, last = margin, coefficients.shape[-1] - 1 - margin
    whitened = _whitened(coefficients, margin, fading, _EMPTY[np.finfo(dtype).bits], band)
    rows = np.arange(len(coefficients))
    rough, _ = highest_peak(whitened, np.full(len(rows), first), np.full(len(rows), last), absolute)
    origin, size = np.rint(rough).astype(np.intp) - MIN_MARGIN, 2 * MIN_MARGIN
    around = sliding_window_view(whitened, size, -1)[rows, origin]

    near = min(max(_NEAR_SHARE * lags, 1), _NEAR)
    window = np.cos(np.pi / 2 * ((np.arange(size) - MIN_MARGIN) / near).clip(-1, 1)) ** 2
    weights = abs(_spectrum(around * window, size)) ** 3
    band.clear_outside(weights, size)
    weighted = _lags(_spectrum(around, size) * weights, size)
    mean_weight = _lags(weights, size)[:, 0].real
    lo = np.maximum(first - origin, MIN_MARGIN - _NEAR)
    hi = np.minimum(last - origin, MIN_MARGIN + _NEAR)
    place, height = highest_peak(weighted, lo, hi, absolute)
    return origin + place, height / np.maximum(mean_weight, 1e-300)
