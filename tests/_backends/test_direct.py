"""The direct core at each length of kernel that has a loop of its own, and a little beyond."""

import sys

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from support import assert_same, noise, python

import packconv

TAPS = range(1, 35)


@pytest.mark.parametrize("dtype", "df")
def test_an_output_has_the_same_bits_wherever_it_lies(rng, dtype):
    for taps in TAPS:
        signal, kernel = noise(rng, 3000, dtype), noise(rng, taps, dtype)
        whole = packconv.convolve(signal, kernel, "valid", "direct")
        assert_same(whole, np.convolve(signal, kernel, "valid"))
        for first, count in rng.integers(1, 1400, (8, 2)):
            part = packconv.convolve(signal[first:][: count + taps - 1], kernel, "valid", "direct")
            assert_array_equal(part, whole[first:][:count])


@pytest.mark.parametrize("dtype", "df")
def test_nan_reaches_only_what_it_touches(rng, dtype):
    signal = noise(rng, 3000, dtype)
    signal[::67] = np.nan
    for taps in TAPS:
        kernel = noise(rng, taps, dtype)
        assert_same(packconv.convolve(signal, kernel, method="direct"), np.convolve(signal, kernel))


FENCED = """
import ctypes, mmap, numpy as np, packconv
size = 2**18
memory = np.frombuffer(mmap.mmap(-1, size + 2 * mmap.PAGESIZE), np.uint8)
for fence in memory[: mmap.PAGESIZE], memory[-mmap.PAGESIZE :]:
    assert ctypes.CDLL(None).mprotect(ctypes.c_void_p(fence.ctypes.data), mmap.PAGESIZE, 0) == 0
for dtype in "df":
    inside = memory[mmap.PAGESIZE : -mmap.PAGESIZE].view(dtype)
    inside[:] = 1
    for taps in range(1, 35):
        for count in 640, 641, 644, 704, 720, 1600:
            for signal in inside[: count + taps - 1], inside[1 - count - taps :]:
                assert (packconv.convolve(signal, inside[:taps], "valid", "direct") == taps).all()
    for signal in inside[:20_011], inside[-20_011:]:
        assert packconv.correlate(signal, signal, maxlag=1).tolist() == [20_010, 20_011, 20_010]
"""


@pytest.mark.skipif(sys.platform == "win32", reason="needs mprotect")
def test_nothing_is_read_beyond_the_signal():
    """The signal lies between two pages whose reading would end the process."""
    run = python("-c", FENCED)
    assert run.returncode == 0, run.stderr
