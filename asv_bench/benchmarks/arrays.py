"""Time on the arrays that users have, on one thread. ``./dev bench arrays`` has the ratios."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

import packconv

from .convolution import QUICK, workload

convolve = partial(packconv.convolve, workers=1)
pearson = partial(packconv.correlate, mode="valid", normalize=True, workers=1)


def _case(name: str) -> Callable[[], Any]:
    signal, kernel = workload(800, 2**17 if QUICK else 2**20)
    match name:
        case "2 channels" | "64 channels":
            return partial(convolve, signal.reshape(-1, int(name.split()[0])), kernel, axis=0)
        case "int16":
            return partial(convolve, signal.astype(np.int16), kernel)
        case "bank":
            return partial(convolve, signal[: 2**16], signal[: 32 * 800].reshape(32, -1), axis=1)
        case "sum_axis":
            kernels = signal[: 32 * 512].reshape(2, 16, 512)
            return partial(convolve, signal.reshape(16, -1), kernels, axis=-1, sum_axis=1)
        case "normalize":
            return partial(pearson, signal, kernel[:400])
        case "short rows":
            return partial(convolve, signal[:96_000].reshape(1000, 32, 3), kernel[:5], axis=1)
        case "short rows, normalize":
            return partial(pearson, signal[:32_000].reshape(500, 64), kernel[:16], axis=1)
        case "image, 5" | "image, 63":
            taps = int(name.split()[1])
            image, weights = signal.reshape(-1, 512), signal[: taps**2].reshape(taps, taps)
            return partial(convolve, image, weights, "same")
        case "image, normalize":
            image = signal.reshape(-1, 512)
            return partial(pearson, image, image[:32, :32])
        case "star field":
            stars, bell = signal.reshape(-1, 512) > 127.9, np.exp(-(np.linspace(-3, 3, 45) ** 2))
            return partial(convolve, stars.astype(float), np.outer(bell, bell), "same")
        case "resample":
            return partial(packconv.resample_poly, signal, 160, 147, workers=1)
        case "reflect":
            return partial(convolve, signal, kernel, "same", boundary="reflect")
        case "stream of channels":
            convolver = packconv.Convolver(kernel[:32], axis=0, workers=1)
            return partial(convolver.process, signal[:32_000].reshape(16, 2000))
    dtype = {"64 floats": float, "64 integers": int}[name]
    return partial(packconv.convolve, signal[:64].astype(dtype), kernel[:8].astype(dtype))


class Arrays:
    params = (
        [
            *("2 channels", "64 channels", "int16", "bank", "normalize", "short rows"),
            *("short rows, normalize", "stream of channels", "64 floats", "64 integers"),
            *("image, 5", "image, 63", "image, normalize", "star field", "resample", "reflect"),
            "sum_axis",
        ],
    )
    param_names = ("case",)
    rounds, repeat, warmup_time = 12, 2, 0.02  # as for the time per sample

    def setup(self, name: str) -> None:
        self.call = _case(name)

    def time_call(self, name: str) -> None:
        self.call()
