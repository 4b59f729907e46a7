"""The tally that ``patch_scipy`` yields."""

import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.ndimage
import scipy.signal
from support import noise

import packconv


def counts(tally):
    return {(entry.function, entry.reason): entry.calls for entry in tally.entries}


def test_it_counts_what_was_taken_and_left_and_says_why(rng):
    x, taps = noise(rng, 100_000), noise(rng, 200)
    with packconv.patch_scipy(deep=True) as tally:
        began = time.perf_counter()
        with ThreadPoolExecutor(2) as pool:
            list(pool.map(np.convolve, [x] * 3, [taps] * 3))
        for _ in range(3000):
            np.convolve(taps, taps[:3])
        np.correlate(x, x)
        np.convolve(np.ma.masked_less(x, 0), taps)
        scipy.ndimage.correlate1d(x > 0, taps)
        scipy.signal.fftconvolve(x, taps * np.nan)
        elapsed = time.perf_counter() - began
    np.convolve(x, taps)
    assert counts(tally) == {
        ("numpy.convolve", None): 3,
        ("numpy.convolve", "too small to gain"): 3000,
        ("numpy.convolve", "not a plain array of numbers"): 1,
        ("numpy.correlate", "too small to gain"): 1,
        ("scipy.ndimage.correlate1d", "an output of type bool"): 1,
        ("scipy.signal.fftconvolve", "values that are not finite"): 1,
    }
    assert all(0 < entry.seconds < 32 * elapsed for entry in tally.entries)
    heads, first, *_, last = str(tally).splitlines()
    assert heads.split() == ["function", "computed", "by", "calls", "seconds", "why"]
    assert first.split()[:3] == ["numpy.convolve", "packconv", "3"]
    assert last.split()[:3] == ["scipy.signal.fftconvolve", "original", "1"]
    assert last.endswith("values that are not finite")


@pytest.mark.parametrize("deep", [False, True])
def test_each_block_has_its_own(rng, deep):
    x, patch = noise(rng, 100_000), packconv.patch_scipy(deep=deep)
    with patch as outer:
        assert str(outer).startswith("No call")
        scipy.signal.fftconvolve(x, x[:100])
        with patch as inner:
            taken = scipy.signal.fftconvolve
            taken(x, x[:100])
        taken(x, x[:100])
        assert counts(outer) == {("scipy.signal.fftconvolve", None): 3}
    taken(x, x[:100])
    with patch as later:
        pass
    assert [sum(counts(tally).values()) for tally in (outer, inner, later)] == [3, 1, 0]
