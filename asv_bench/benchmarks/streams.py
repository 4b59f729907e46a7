"""The time of streams, and of an estimate of a delay, on one thread."""

import time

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


class Reverb:
    """A stereo response of 6 s at 48 kHz. Each chunk's time is the best of three runs."""

    params = ([64, 512],)
    param_names = ("chunk",)
    unit = "seconds"

    def setup(self, chunk: int) -> None:
        rng, length = np.random.default_rng(0), 2**13 if QUICK else 288_000
        taps, chunks = (
            rng.standard_normal(x, "f") for x in [(2, length), (length // chunk, 2, chunk)]
        )
        runs = []
        for _ in range(3):
            convolver, stamps = packconv.Convolver(taps, axis=-1, workers=1), []
            for samples in chunks:
                convolver.process(samples)
                stamps.append(time.perf_counter())
            runs.append(np.diff(stamps))
        self.seconds = np.min(runs, axis=0)

    def track_worst_chunk(self, chunk: int) -> float:
        return float(self.seconds.max())

    def track_mean_chunk(self, chunk: int) -> float:
        return float(self.seconds.mean())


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
