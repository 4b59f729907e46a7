"""Time for each window and template of a search, on one thread."""

import time
from functools import partial
from typing import Any

import numpy as np

import packconv

from .convolution import QUICK

#: Templates, channels, and keywords.
CASES: dict[str, tuple[int, int, dict[str, Any]]] = {
    "32 templates": (32, 1, {"threshold": 0.7}),
    "32 templates, no packing": (32, 1, {"threshold": 0.7, "packing": "none"}),
    "32 templates, every peak": (32, 1, {"threshold": -1}),
    "one template": (1, 1, {"threshold": 0.7}),
    "12 channels": (16, 12, {"threshold": 0.1}),
}


class Find:
    params = ([256, 800, 2048], list(CASES))
    param_names = ("N", "case")

    def setup(self, taps: int, case: str) -> None:
        count, channels, keywords = CASES[case]
        rng = np.random.default_rng(taps)
        signal = rng.standard_normal(
            (channels, (2**16 if QUICK else 2**20) // min(channels, 4)), "f"
        )
        templates = rng.standard_normal((count, channels, taps))
        self.search = partial(packconv.find, signal, templates, workers=1, **keywords)
        self.windows = signal.size * count

    def track_time_per_window(self, taps: int, case: str) -> float:
        seconds = []
        for _ in range(2 if QUICK else 12):
            began = time.perf_counter()
            self.search()
            seconds.append(time.perf_counter() - began)
        return 1e9 * min(seconds) / self.windows

    track_time_per_window.unit = "ns"  # type: ignore[attr-defined]


class Network:
    """64 templates of 30 channels with moveouts, on noise."""

    params = (["exact", "inexact", "inexact, no packing", "inexact, mad", "joint"],)
    param_names = ("case",)

    def setup(self, case: str) -> None:
        rng = np.random.default_rng(0)
        signal = rng.standard_normal((30, 2**14 if QUICK else 2**18), "f")
        self.search = partial(
            packconv.find,
            signal,
            rng.standard_normal((64, 30, 128)),
            None if "mad" in case else 0.15,
            mad=8 if "mad" in case else None,
            offsets=rng.integers(300, size=(64, 30)),
            normalize="joint" if case == "joint" else True,
            exact="inexact" not in case,
            packing="none" if "no packing" in case else None,
            workers=1,
        )

    def time_search(self, case: str) -> None:
        self.search()


class FindInImage:
    params = (["16 templates", "masked", "colour"],)
    param_names = ("case",)

    def setup(self, case: str) -> None:
        side, rng = 128 if QUICK else 1024, np.random.default_rng(0)
        channels = (3,) if case == "colour" else ()
        image = rng.standard_normal((side, side, *channels), "f").cumsum(0).cumsum(1)
        count = 16 if case == "16 templates" else 1
        templates = [image[at : at + 32, at : at + 32] for at in range(0, 4 * count, 4)]
        mask = np.hypot(*np.mgrid[-16:16, -16:16]) < 16 if case == "masked" else None
        self.search = partial(packconv.find, image, templates, 0.95, axis=(0, 1), workers=1)
        try:
            self.search = partial(self.search, mask=mask, normalize="joint")
            self.search()
        except TypeError:
            raise NotImplementedError from None  # asv skips the commits that came before it

    def time_search(self, case: str) -> None:
        self.search()
