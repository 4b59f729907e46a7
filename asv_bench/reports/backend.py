"""Unchanged code under the deep patch."""

import importlib.util
from argparse import Namespace
from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.ndimage
import scipy.signal

from reports.common import Call, repeated, table, under_the_patch, workload


def _inputs() -> dict[str, tuple[Any, Any]]:
    """A signal and an image of each kind. A step is 2000 samples long, or 128² pixels."""
    x = workload(1)[0]
    steps = x[np.arange(len(x)) // 2000], np.kron(x[:64].reshape(8, 8), np.ones((128, 128)))
    wave = np.clip(2 * np.sin(np.arange(len(x)) / 1000), -0.9, 0.9)
    clipped = wave, np.clip(np.add.outer(wave[:8192:8], wave[:16384:16]), -1, 1)
    return {"noise": (x, x.reshape(1024, 1024)), "steps": steps, "clipped": clipped}


def _filters(x: Any, image: Any) -> dict[str, Call]:
    taps, kernel = scipy.signal.firwin(255, 0.2), workload(1)[0][:49].reshape(7, 7)
    calls: dict[str, Call] = {
        "`lfilter`, 255 taps": lambda: scipy.signal.lfilter(taps, 1, x),
        "`filtfilt`, 255 taps": lambda: scipy.signal.filtfilt(taps, 1, x),
        "`savgol_filter`, 101 taps": lambda: scipy.signal.savgol_filter(x, 101, 3),
        "`gaussian_filter1d`, sigma 10": lambda: scipy.ndimage.gaussian_filter1d(x, 10),
        "`gaussian_filter`, sigma 10, 1024²": lambda: scipy.ndimage.gaussian_filter(image, 10),
        "`gaussian_filter`, sigma 1, 1024²": lambda: scipy.ndimage.gaussian_filter(image, 1),
        "`convolve2d`, 7² on 1024²": lambda: scipy.signal.convolve2d(image, kernel, "same", "symm"),
        "FIR `decimate` by 4": lambda: scipy.signal.decimate(x, 4, ftype="fir"),
        "`resample_poly`, 160/147": lambda: scipy.signal.resample_poly(x, 160, 147),
    }
    if importlib.util.find_spec("pywt"):
        import pywt

        calls["`pywt.cwt`, 64 scales"] = lambda: pywt.cwt(x, np.arange(1, 65), "morl")
    return calls


def _unchanged_code() -> Iterator[list[str]]:
    columns = [_filters(*pair) for pair in _inputs().values()]
    for name in columns[0]:
        speeds = (under_the_patch(calls[name], 1 if "cwt" in name else 7) for calls in columns)
        yield [name, *(f"{speed:.1f}" for speed in speeds)]
    x = workload(1)[0]
    few, three = x[:64], x[:3]
    tiny: dict[str, Call] = {
        "np.convolve": lambda: np.convolve(few, three),
        "np.correlate": lambda: np.correlate(few, few),
        "lfilter": lambda: scipy.signal.lfilter(three, 1, few),
        "correlate1d": lambda: scipy.ndimage.correlate1d(few, three),
    }
    for name, call in tiny.items():
        yield [f"`{name}` of 64 samples", f"{under_the_patch(repeated(call), 100):.2f}", "", ""]


def report(arguments: Namespace) -> None:
    table("Unchanged code under the deep patch", ["call", *_inputs()], _unchanged_code())
