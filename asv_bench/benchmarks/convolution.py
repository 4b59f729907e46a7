"""Time, error and memory on the paper's workload, on one thread.

asv takes a larger number to be worse, so nothing here is a speed or an SNR.
"""

import os
import time
from collections.abc import Callable
from functools import cache, partial
from typing import Any

import numpy as np

import packconv

PACKINGS = ["none", "sym", "asym2", "asym3", "asym2_f32"]
BACKENDS = ["native_direct", "native_fft", "scipy_direct", "scipy_fft", "pyfftw"]
TAPS = [32, 128, 512, 800, 2048, 8192]
BLOCK_SIZES = [2**bits for bits in range(10, 17)]
FLOORS = [None, 90, 40, 20]

# asv's --quick runs each cell once, but thins neither their number nor their size.
QUICK = bool(os.environ.get("PACKCONV_BENCH_QUICK"))
if QUICK:
    TAPS, BLOCK_SIZES, FLOORS = TAPS[:1], BLOCK_SIZES[:1], FLOORS[:2]


@cache
def workload(taps: int, length: int) -> tuple[Any, Any]:
    rng = np.random.default_rng(0)
    return rng.uniform(-128, 128, length), rng.uniform(-128, 128, taps)


def prepare(taps: int, length: int, **keywords: Any) -> Callable[[], Any]:
    if keywords.get("backend", "auto") not in ("auto", *packconv.list_backends()):
        raise NotImplementedError  # asv's word for a skip
    return partial(packconv.convolve, *workload(taps, length), workers=1, **keywords)


class _TimePerSample:
    """asv times the call itself, and so knows its spread, by a clock that counts per sample."""

    # A shared machine has slow spells of many seconds, so take few samples in many rounds.
    rounds, repeat, number, warmup_time = 12, 2, 1, 0.02

    def prepare(self, taps: int, length: int = 2**20, **keywords: Any) -> None:
        self.length = 2**16 if QUICK else length
        self.call = prepare(taps, self.length, **keywords)

    def timer(self) -> float:
        return time.perf_counter() / self.length

    def time_per_sample(self, *params: object) -> None:
        self.call()


class Grid(_TimePerSample):
    params = (TAPS, BLOCK_SIZES, PACKINGS)
    param_names = ("N", "W", "packing")

    def setup(self, taps: int, block_size: int, packing: str) -> None:
        self.prepare(taps, block_size=block_size, packing=packing)


class Backend(_TimePerSample):
    params = (TAPS, PACKINGS, BACKENDS)
    param_names = ("N", "packing", "backend")

    def setup(self, taps: int, packing: str, backend: str) -> None:
        self.prepare(
            taps, 2**17 if "direct" in backend else 2**20, packing=packing, backend=backend
        )


class Floor(_TimePerSample):
    params = ([8, 128, 800, 8192], FLOORS)
    param_names = ("N", "snr_db")

    def setup(self, taps: int, snr_db: float | None) -> None:
        self.prepare(taps, snr_db=snr_db)


class Accuracy:
    params = ([32, 800, 8192], [*PACKINGS[1:], "snr_db=40"])
    param_names = ("N", "scheme")
    unit = "relative error"

    def track_error(self, taps: int, scheme: str) -> float:
        signal, kernel = workload(taps, 2**16)
        keywords = {"packing": scheme} if scheme in PACKINGS else {"snr_db": 40}
        want = np.convolve(signal, kernel)
        error = packconv.convolve(signal, kernel, **keywords) - want
        return float(np.linalg.norm(error) / np.linalg.norm(want))


class Memory:
    """A copy of the signal is the reference: no convolution can take less."""

    params = (["copy", *PACKINGS],)
    param_names = ("packing",)

    def setup(self, packing: str) -> None:
        call = prepare(800, 2**16 if QUICK else 2**24, packing=packing)
        self.call = call.args[0].copy if packing == "copy" else call

    def peakmem_convolve(self, packing: str) -> None:
        self.call()
