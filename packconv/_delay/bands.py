"""Limits ``estimate_delay`` to a band of frequencies.

Both inputs pass through one filter, so its delay cancels. Only the outputs that rest on whole
windows are kept, since the ringing of two abrupt ends would match at lag 0.
"""

from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from packconv._coefficients.moments import convolved
from packconv._delay.channels import Channels
from packconv._engine.options import Options
from packconv._types import Array

# Kaiser's rule: taps times the width of an edge. These give 80 dB, and the least of any use, 20 dB.
_STOPPING, _MIN_STOPPING = 10.0, 1.7
_EDGE_SHARE = 1 / 8  # of the band, and of the frequencies below it
_FILTER_SHARE = 1 / 4  # the most, of the shorter input


class Band(NamedTuple):
    """Frequencies of either sign, as fractions of the Nyquist frequency."""

    low: float = 0
    high: float = 1

    @classmethod
    def parse(cls, band: Any) -> "Band":
        ends = np.asarray(cls() if band is None else band, object)
        if ends.shape != (2,) or not all(isinstance(end, Real) for end in ends):
            raise TypeError(f"band must be two numbers, as in (0.1, 0.3), not {band!r}")
        if not 0 <= ends[0] < ends[1] <= 1:
            raise ValueError(
                f"band must have 0 <= low < high <= 1, not {band!r}; "
                "divide frequencies in hertz by half the sample rate"
            )
        return cls(*map(float, ends))

    def clear_outside(self, spectra: Array, size: int) -> None:
        """Zero the bins, of transforms of `size` points, that lie wholly outside the band."""
        if self != Band():
            bins = size * abs(np.fft.fftfreq(size)[: spectra.shape[-1]])
            spectra[:, (2 * bins + 1 < self.low * size) | (2 * bins - 1 > self.high * size)] = 0

    def taps(self, length: int) -> Array:
        """Return a filter for inputs of `length` samples or more. Its edges lie inside the band."""
        import scipy.signal  # slow to import

        width = self.high - self.low
        sharpest = _EDGE_SHARE * min(width, self.low or 1)
        count = int(min(_STOPPING / sharpest, _FILTER_SHARE * length)) | 1
        edge = min(_STOPPING / count, 0.49 * width)
        if count * edge < _MIN_STOPPING:
            minimum = _MIN_STOPPING / 0.48 / _FILTER_SHARE
            raise ValueError(
                f"band is too narrow for an input of {length} samples; "
                f"widen it, or give at least {minimum / width + 8:.0f}"
            )
        cutoffs = [self.low + edge / 2] * (self.low > 0) + [self.high - edge / 2] * (self.high < 1)
        taps: Array = scipy.signal.firwin(count, cutoffs, width=edge, pass_zero=self.low == 0)
        return taps


def filtered(rows: Array, taps: Array, options: Options) -> Array:
    """Return the rows through the filter, in double precision, and with any gain and offset."""
    shape = (*rows.shape[:-1], rows.shape[-1] - len(taps) + 1)
    samples = Channels(rows, np.result_type(rows, float)).read(0, rows.shape[-1])
    return convolved(samples, taps, len(taps) - 1, shape, options._replace(replaces_direct=True))
