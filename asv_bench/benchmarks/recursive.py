"""The time of recursive filters, on one thread."""

import numpy as np
import scipy.signal

import packconv

from .convolution import QUICK


class Sosfilt:
    params = ([2, 8], [1, 32])
    param_names = ("sections", "rows")

    def setup(self, sections: int, rows: int) -> None:
        if not hasattr(packconv, "sosfilt"):
            raise NotImplementedError  # asv skips the commits that came before it
        signal = np.random.default_rng(0).standard_normal(2**16 if QUICK else 2**20)
        self.pair = scipy.signal.butter(2 * sections, 0.1, output="sos"), signal.reshape(rows, -1)

    def time_sosfilt(self, sections: int, rows: int) -> None:
        packconv.sosfilt(*self.pair, workers=1)

    def time_sosfiltfilt(self, sections: int, rows: int) -> None:
        packconv.sosfiltfilt(*self.pair, workers=1)
