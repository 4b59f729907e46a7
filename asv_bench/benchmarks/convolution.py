"""Throughput, accuracy and memory on the paper's workload, on one thread."""

import math
import os
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

import packconv

PACKINGS = ["none", "sym", "asym2", "asym3", "asym2_f32"]
BACKENDS = ["native_direct", "native_fft", "scipy_direct", "scipy_fft", "pyfftw"]
TAPS = [32, 128, 512, 800, 2048, 8192]
BLOCK_SIZES = [2**bits for bits in range(10, 17)]
FLOORS = [None, 90, 40, 20]

# asv's --quick neither reaches benchmarks that time themselves, nor thins their sizes.
QUICK = bool(os.environ.get("PACKCONV_BENCH_QUICK"))
if QUICK:
    TAPS, BLOCK_SIZES, FLOORS = TAPS[:1], BLOCK_SIZES[:1], FLOORS[:2]


def workload(taps: int, length: int) -> tuple[Any, Any]:
    rng = np.random.default_rng(0)
    return rng.uniform(-128, 128, length), rng.uniform(-128, 128, taps)


def prepare(taps: int, length: int = 2**20, **keywords: Any) -> Callable[[], Any]:
    if keywords.get("backend", "auto") not in ("auto", *packconv.list_backends()):
        raise NotImplementedError  # asv's word for a skip
    length = 2**16 if QUICK else length
    return partial(packconv.convolve, *workload(taps, length), workers=1, **keywords)


def throughput(call: Callable[[], Any]) -> float:
    """Msamples/s in the best of the calls that fit a third of a second."""
    best, until = math.inf, time.perf_counter() + (0 if QUICK else 0.3)
    while True:
        began = time.perf_counter()
        samples = len(call())
        best = min(best, time.perf_counter() - began)
        if began > until:
            return samples / best / 1e6


def tracked(unit: str) -> Callable[[Any], Any]:
    def mark(method: Any) -> Any:
        method.unit = unit
        return method

    return mark


class KernelLength:
    params = (TAPS, PACKINGS, BACKENDS)
    param_names = ("N", "packing", "backend")

    def setup(self, taps: int, packing: str, backend: str) -> None:
        length = 2**18 if "direct" in backend else 2**20
        self.call = prepare(taps, length, packing=packing, backend=backend)

    @tracked("Msamples/s")
    def track_throughput(self, *params: object) -> float:
        return throughput(self.call)


class BlockSize:
    params = (BLOCK_SIZES, PACKINGS, BACKENDS)
    param_names = ("W", "packing", "backend")

    def setup(self, block_size: int, packing: str, backend: str) -> None:
        length = 2**18 if "direct" in backend else 2**20
        self.call = prepare(800, length, packing=packing, backend=backend, block_size=block_size)

    @tracked("Msamples/s")
    def track_throughput(self, *params: object) -> float:
        return throughput(self.call)


class Floor:
    """Timed by asv itself, so that ``asv continuous`` knows that more is worse."""

    params = ([8, 128, 800, 8192], FLOORS)
    param_names = ("N", "snr_db")

    def setup(self, taps: int, snr_db: float | None) -> None:
        self.call = prepare(taps, snr_db=snr_db)

    def time_convolve(self, *params: object) -> None:
        self.call()


class Accuracy:
    params = ([32, 800, 8192], [*PACKINGS[1:], "snr_db=40"])
    param_names = ("N", "scheme")

    @tracked("dB")
    def track_snr(self, taps: int, scheme: str) -> float:
        signal, kernel = workload(taps, 2**16)
        keywords = {"packing": scheme} if scheme in PACKINGS else {"snr_db": 40}
        want = np.convolve(signal, kernel)
        error = packconv.convolve(signal, kernel, **keywords) - want
        return float(20 * np.log10(np.linalg.norm(want) / np.linalg.norm(error)))


class Memory:
    """A copy of the signal is the reference: no convolution can take less."""

    params = (["copy", *PACKINGS],)
    param_names = ("packing",)

    def setup(self, packing: str) -> None:
        call = prepare(800, 2**24, packing=packing)
        self.call = call.args[0].copy if packing == "copy" else call

    def peakmem_convolve(self, packing: str) -> None:
        self.call()
