"""The rivals of `find`, each on one thread, in float32, and only as far as marking what passes.

A signal has the axes (channels, samples), and templates (templates, channels, taps).
"""

import contextlib
from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.fft

from reports.common import Call, fastest

_POINTS = (2048, 4096, 8192, 16384, 65536)


def eqcorrscan(signal: Any, templates: Any, threshold: float, points: int) -> Call:
    from eqcorrscan.utils.correlate import fftw_multi_normxcorr

    channels = list(range(len(signal)))
    rows = {channel: signal[channel].astype("f") for channel in channels}
    taps = {channel: templates[:, channel].astype("f") for channel in channels}
    pads = {channel: [0] * len(templates) for channel in channels}

    def search() -> Any:
        stack = fftw_multi_normxcorr(taps, dict(rows), pads, channels, 1, 1, fft_len=points)[0]
        return np.flatnonzero(stack >= threshold * len(channels))

    return search


def _matchedfilter(signal: Any, templates: Any, threshold: float, points: int) -> Call:
    """It neither normalizes nor picks peaks. Each half of the signal is one complex part."""
    import matchedfilter

    count, _, taps = templates.shape
    halves = np.ascontiguousarray(signal.reshape(2, -1).T, "f").view("F")[:, 0]
    bank = matchedfilter.MatchedFilter(
        points, ndata=8, ntemplates=count, valid=(0, points - taps + 1)
    )
    bank.set_templates(scipy.fft.fft(templates[:, 0], points).astype("F"))
    return lambda: bank.run_series(halves, binsize=points, threshold=threshold * taps, raw=True)


def _opencv(signal: Any, templates: Any, threshold: float) -> Call:
    import cv2

    cv2.setNumThreads(1)
    rows, taps = signal.astype("f")[:, None], templates.astype("f")[:, :, None]

    def stack(template: Any) -> Any:
        pairs = zip(rows, template, strict=True)
        return sum(cv2.matchTemplate(row, one, cv2.TM_CCOEFF_NORMED) for row, one in pairs)

    return lambda: [np.flatnonzero(stack(template) >= threshold * len(rows)) for template in taps]


def rivals(signal: Any, templates: Any, threshold: float, names: str) -> Iterator[tuple[str, Call]]:
    """Yield those of the named rivals that are installed, each at its best size of FFT."""
    sizes = [points for points in _POINTS if 2 <= points / templates.shape[-1] <= 32]
    for name, make in ("EQcorrscan", eqcorrscan), ("matchedfilter", _matchedfilter):
        with contextlib.suppress(ImportError):
            if name in names:
                calls = {points: make(signal, templates, threshold, points) for points in sizes}
                yield name, calls[fastest(calls, 2)]
    if "OpenCV" in names:
        yield "OpenCV", _opencv(signal, templates, threshold)
