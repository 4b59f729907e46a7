"""``predict_snr``: the paper's model, with its calibration (section IV.D)."""

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from packconv._packing.model import expected_snr_db
from packconv._problem.arrays import computed
from packconv._problem.keywords import parse_levels, parse_snr_db
from packconv._types import Levels


def _crest(values: Any, name: str) -> float:
    """Return the peak over the root mean square; that of uniform noise if `values` is None."""
    if values is None:
        return math.sqrt(3)
    array = computed(values, name)
    parts = [array.real, array.imag] if array.dtype.kind == "c" else array
    sizes = np.abs(np.asarray(parts, np.float64))
    if not sizes.size or not 0 < sizes.max() < math.inf:
        raise ValueError(f"{name} must be finite and not silent; omit it to assume uniform noise")
    return float(1 / np.sqrt(np.mean(np.square(sizes / sizes.max()))))


def predict_snr(
    signal: ArrayLike | None = None,
    kernel: ArrayLike | None = None,
    *,
    levels: Levels,
    measured: tuple[Levels, float] | None = None,
) -> float:
    """Return the SNR in dB that the paper's model expects of quantizing to `levels`.

    The model takes both inputs for white noise. It is a guide, and can be tens of dB too
    high for a filter that removes most of its input; ``snr_db`` does not rely on it.

    Parameters
    ----------
    signal, kernel : array_like, optional
        Only their peak and root mean square matter. By default, uniform noise.
    levels : int or (int, int)
        The paper's (S_q, K_q).
    measured : (levels, float), optional
        An SNR that was measured at some levels. The model is shifted to agree with it.

    Returns
    -------
    float
        The expected SNR, in dB.

    Examples
    --------
    >>> import packconv
    >>> round(packconv.predict_snr(levels=16), 1), round(packconv.predict_snr(levels=256), 1)
    (27.1, 51.2)
    >>> round(packconv.predict_snr(levels=32, measured=(8, 25.0)), 1)
    37.0
    """
    crests = _crest(signal, "signal"), _crest(kernel, "kernel")

    def model(at: Any) -> float:
        return expected_snr_db(crests, parse_levels(at))

    if measured is None:
        return model(levels)
    if not isinstance(measured, tuple | list) or len(measured) != 2:
        raise TypeError(f"measured must be a pair (levels, snr_db), not {measured!r}")
    snr_db = parse_snr_db(measured[1])
    if snr_db is None or math.isinf(snr_db):
        raise ValueError(f"measured must hold a finite SNR, not {measured[1]!r}")
    return model(levels) + snr_db - model(measured[0])
