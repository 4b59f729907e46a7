"""The time of a resampled stream, and of an estimate of a delay, on one thread."""

import numpy as np

import packconv

from .convolution import QUICK


class Resampled:
    params = (["160/147", "1/8"], [1024, 65536])
    param_names = ("up/down", "chunk")

    def setup(self, ratio: str, chunk: int) -> None:
        if not hasattr(packconv, "Resampler"):
            raise NotImplementedError  # asv skips the commits that came before it
        up, down = map(int, ratio.split("/"))
        self.resampler = packconv.Resampler(up, down, workers=1)
        signal = np.random.default_rng(0).standard_normal(2**16 if QUICK else 2**20, "f")
        self.chunks = list(signal.reshape(-1, chunk))

    def time_stream(self, ratio: str, chunk: int) -> None:
        for samples in self.chunks:
            self.resampler.process(samples)


class Delay:
    params = ([None, "phat"], [None, 4000])
    param_names = ("weighting", "maxlag")

    def setup(self, weighting: str | None, maxlag: int | None) -> None:
        if not hasattr(packconv, "estimate_delay"):
            raise NotImplementedError
        early = np.random.default_rng(0).standard_normal(2**16 if QUICK else 2**20, "f")
        self.pair = np.roll(early, 100), early

    def time_estimate(self, weighting: str | None, maxlag: int | None) -> None:
        packconv.estimate_delay(*self.pair, maxlag=maxlag, weighting=weighting, workers=1)
