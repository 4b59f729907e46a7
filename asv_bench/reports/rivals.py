"""The fastest other ways to convolve from Python, each set up to be timed at its best.

Plans, scratch space and padded input are made beforehand; only the output is allocated
in the call. All run on one thread.
"""

import ctypes
import importlib.util
import os
import sys
from collections.abc import Iterator
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
import scipy.signal
from numpy.lib.stride_tricks import sliding_window_view

from reports.common import Call, fastest

_LONGEST_DIRECT = 1024  # no direct method is in the running beyond this
IPP_AUTO, IPP_DIRECT, IPP_FFT = 0, 1, 2


@cache
def ipp_builds() -> dict[str, Any]:
    """Intel IPP's builds to time, by what to add to their names. The widest adds nothing.

    With AVX-512, its build for AVX2 is the faster at some sizes. They are loaded by hand, since
    the wheel lacks the names that IPP's dispatcher asks for.
    """
    features = np._core._multiarray_umath.__cpu_features__
    builds = {"": "l9" if features.get("AVX2") else "y8"}
    if features.get("AVX512_SKX") and os.environ.get("PACKCONV_ISA") != "avx2":
        builds = {"": "k0", " for AVX2": "l9"}
    folder = Path(sys.prefix, "lib")
    if not (cores := sorted(folder.glob("libippcore.so*"))):
        return {}
    ctypes.CDLL(str(cores[0]), ctypes.RTLD_GLOBAL).ippInit()
    return {x: ctypes.CDLL(str(min(folder.glob(f"libipps{builds[x]}.so*")))) for x in builds}


def _ipp_call(build: Any, name: str, *arguments: Any) -> None:
    passed = [ctypes.c_void_p(x.ctypes.data) if isinstance(x, np.ndarray) else x for x in arguments]
    if status := getattr(build, name)(*passed):
        raise RuntimeError(f"{name} returned {status}")


def _ipp_type(array: Any) -> tuple[str, int]:
    return ("32f", 13) if array.itemsize == 4 else ("64f", 19)


def _ipp_memory(size: ctypes.c_int) -> Any:
    raw = np.zeros(size.value + 64, np.uint8)
    return raw[-raw.ctypes.data % 64 :]


@cache
def _ipp_scratch(build: Any, length: int, taps: int, code: int, algorithm: int) -> Any:
    size = ctypes.c_int()
    _ipp_call(build, "ippsConvolveGetBufferSize", length, taps, code, algorithm, ctypes.byref(size))
    return _ipp_memory(size)


def ipp_convolve(build: Any, signal: Any, kernel: Any, algorithm: int) -> Any:
    """ippsConvolve, the successor of the paper's routine."""
    suffix, code = _ipp_type(signal)
    out = np.empty(len(signal) + len(kernel) - 1, signal.dtype)
    scratch = _ipp_scratch(build, len(signal), len(kernel), code, algorithm)
    arguments = signal, len(signal), kernel, len(kernel), out, algorithm, scratch
    _ipp_call(build, f"ippsConvolve_{suffix}", *arguments)
    return out


def ipp_core(blocks: Any, kernel: Any) -> Any:
    """IPP as a Tier-2 core, for ``register_backend``."""
    valid = slice(len(kernel) - 1, blocks.shape[1])
    rows = [ipp_convolve(ipp_builds()[""], row, kernel, IPP_AUTO)[valid] for row in blocks]
    return rows[0][None] if len(rows) == 1 else np.stack(rows)


def _ipp_fir(build: Any, signal: Any, kernel: Any) -> Call:
    suffix, code = _ipp_type(signal)
    sizes = ctypes.c_int(), ctypes.c_int()
    _ipp_call(build, "ippsFIRSRGetSize", len(kernel), code, *map(ctypes.byref, sizes))
    spec, scratch = map(_ipp_memory, sizes)
    _ipp_call(build, f"ippsFIRSRInit_{suffix}", kernel, len(kernel), IPP_DIRECT, spec)
    padded = np.pad(signal, (0, len(kernel) - 1))

    def call() -> Any:
        out = np.empty_like(padded)
        _ipp_call(build, f"ippsFIRSR_{suffix}", padded, out, len(out), spec, None, None, scratch)
        return out

    return call


def _fftw(signal: Any, kernel: Any, size: int) -> Call:
    """Overlap-save on measured plans, a cache-sized batch of blocks at a time."""
    import pyfftw

    lead, total = len(kernel) - 1, len(signal) + len(kernel) - 1
    step, batch = size - lead, max(1, 2**15 // size)
    blocks = pyfftw.empty_aligned((batch, size), signal.dtype)
    spectra = pyfftw.empty_aligned((batch, size // 2 + 1), np.result_type(signal.dtype, 1j))
    forward = pyfftw.FFTW(blocks, spectra)
    backward = pyfftw.FFTW(spectra, blocks, direction="FFTW_BACKWARD")
    response = np.fft.rfft(kernel, size, norm="forward").astype(spectra.dtype)
    rows = -(-total // (batch * step)) * batch
    windows = sliding_window_view(np.pad(signal, (lead, rows * step - len(signal))), size)[::step]

    def call() -> Any:
        out = np.empty((rows, step), signal.dtype)
        for row in range(0, rows, batch):
            blocks[:] = windows[row : row + batch]
            forward.execute()
            np.multiply(spectra, response, out=spectra)
            backward.execute()
            out[row : row + batch] = blocks[:, lead:]
        return out.ravel()[:total]

    return call


def _opencv(signal: Any, kernel: Any) -> Call:
    import cv2

    cv2.setNumThreads(1)
    padded, taps = np.pad(signal, (len(kernel) - 1, 0))[None], kernel[None, ::-1].copy()
    return lambda: cv2.filter2D(padded, -1, taps, anchor=(0, 0), borderType=cv2.BORDER_CONSTANT)[0]


def rivals(signal: Any, kernel: Any) -> Iterator[tuple[str, Call]]:
    """Each installed rival that is in the running for these arrays."""
    direct = len(kernel) <= _LONGEST_DIRECT
    yield "SciPy convolve", partial(scipy.signal.convolve, signal, kernel)
    yield "SciPy oaconvolve", partial(scipy.signal.oaconvolve, signal, kernel)
    smallest = max(256, 1 << (2 * len(kernel) - 1).bit_length())
    plans = {shift: _fftw(signal, kernel, smallest << shift) for shift in range(4)}
    yield "FFTW", plans[fastest(plans)]
    for which, build in ipp_builds().items():
        yield f"IPP FFT{which}", partial(ipp_convolve, build, signal, kernel, IPP_FFT)
        if direct:
            yield f"IPP direct{which}", partial(ipp_convolve, build, signal, kernel, IPP_DIRECT)
            yield f"IPP FIR{which}", _ipp_fir(build, signal, kernel)
    if direct:
        yield "NumPy", partial(np.convolve, signal, kernel)
    if direct and importlib.util.find_spec("cv2"):
        yield "OpenCV", _opencv(signal, kernel)
