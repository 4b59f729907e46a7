"""Changes the rate of audio, with a sharper filter than SciPy's default."""

from fractions import Fraction

import numpy as np

from packconv import Resampler
from packconv._types import Array

_KAISER = 10.0  # for about 100 dB
_CROSSINGS = 32  # on each side. That keeps what lies under 90% of the lower Nyquist frequency.
_MAX_DOWN = 200_000  # a ratio of odd, higher rates is rounded, by a few parts in a million at most


def low_pass(reach: int, ratio: Fraction) -> Array:
    """Return the filter for a ratio of rates, with `reach` taps on each side of the middle one."""
    import scipy.signal  # slow to import

    cutoff = 1 / max(ratio.numerator, ratio.denominator)
    taps: Array = scipy.signal.firwin(2 * reach + 1, cutoff, window=("kaiser", _KAISER))
    return taps


def ratio_between(rate: int, new_rate: int) -> Fraction:
    return Fraction(new_rate, rate).limit_denominator(_MAX_DOWN)


def resampler_for(ratio: Fraction) -> Resampler:
    """Return a Resampler for float32 frames. At a ratio of 1 it copies them."""
    if ratio == 1:
        return Resampler(1, 1)
    up, down = ratio.numerator, ratio.denominator
    return Resampler(up, down, low_pass(_CROSSINGS * max(up, down), ratio).astype(np.float32))
