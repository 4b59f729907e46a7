"""Many threads call at once. Without the GIL they truly overlap; with it they switch often."""

import sys
import sysconfig
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.signal
from numpy.testing import assert_array_equal
from support import noise, python

import packconv
from packconv._engine import _cache

THREADS = 12


@pytest.fixture
def at_once():
    """Runs a function of the thread's number on all threads, from one moment on."""
    barrier, interval = threading.Barrier(THREADS), sys.getswitchinterval()
    sys.setswitchinterval(1e-5)
    with ThreadPoolExecutor(THREADS) as pool:
        yield lambda work: list(pool.map(lambda i: (barrier.wait(), work(i))[1], range(THREADS)))
    sys.setswitchinterval(interval)


@pytest.mark.skipif(not sysconfig.get_config_var("Py_GIL_DISABLED"), reason="needs Python 3.14t")
def test_importing_leaves_the_gil_off():
    code = "import sys, packconv, packconv.apps.mpeg7; print(sys._is_gil_enabled())"
    assert python("-W", "error", "-c", code, PYTHON_GIL="").stdout == "False\n"


@pytest.mark.parametrize("keywords", [{}, {"snr_db": 40}, {"packing": "sym"}], ids=str)
def test_threads_share_a_kernel_the_cache_and_the_pool(rng, at_once, keywords):
    signal, kernel = noise(rng, 150_000), noise(rng, 300)
    signal[40_000:50_000] = 0  # so that a second step prepares the kernel in mid-run
    lengths = np.geomspace(20, len(signal), 40).astype(int).tolist()

    def calls(shared, length):
        x = signal[:length]
        return shared(x), packconv.correlate(x, kernel[: 7 + length % 90], **keywords)

    wanted = [calls(packconv.Convolver(kernel, **keywords), length) for length in lengths]

    def work(shared, thread):
        for index in np.random.default_rng(thread // 2).permutation(len(lengths)):
            for got, want in zip(calls(shared, lengths[index]), wanted[index], strict=True):
                assert np.array_equal(got, want)
            if index == thread:
                _cache.clear()

    for _ in range(3):
        shared = packconv.Convolver(kernel, **keywords)
        at_once(lambda thread: work(shared, thread))  # noqa: B023


def test_tiny_calls_of_differing_shapes_and_keywords(at_once):
    def work(thread):
        x, mode = np.arange(9.0 + thread), ["full", "same", "valid"][thread % 3]
        want = np.convolve(x, x[:4], mode)
        return all(np.array_equal(packconv.convolve(x, x[:4], mode), want) for _ in range(3000))

    assert all(at_once(work))


def test_the_tally_loses_no_call(rng, at_once):
    x, h = noise(rng, 30_000), noise(rng, 200)
    want = packconv.fftconvolve(x, h)

    def work(_):
        for _ in range(2000):
            np.convolve(h[:3], h[:2])
        return [scipy.signal.fftconvolve(x, h) for _ in range(20)][-1]

    with packconv.patch_scipy(deep=True) as tally:
        assert_array_equal(at_once(work), [want] * THREADS)
    assert [entry.calls for entry in tally.entries] == [2000 * THREADS, 20 * THREADS]
