import asyncio
import inspect
import pickle
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.signal
from numpy.testing import assert_array_equal
from support import assert_same, noise

import packconv

NAMES = ["convolve", "correlate", "fftconvolve", "oaconvolve"]


@pytest.mark.parametrize("name", NAMES)
def test_nests_and_is_always_undone(rng, name):
    a, b, original = noise(rng, 3000), noise(rng, 90), getattr(scipy.signal, name)
    ours = getattr(packconv, name)
    with packconv.patch_scipy(packing="sym"):
        with pytest.raises(KeyError), packconv.patch_scipy():  # noqa: PT012
            assert_array_equal(getattr(scipy.signal, name)(a, b, mode="same"), ours(a, b, "same"))
            raise KeyError
        assert_array_equal(getattr(scipy.signal, name)(a, b), ours(a, b, "sym"))
    assert getattr(scipy.signal, name) is original


def test_what_scipy_computes_keeps_working(rng):
    a, b = noise(rng, (9, 9)), noise(rng, (3, 3))
    want = scipy.signal.convolve(a, b, "same", "fft"), scipy.signal.fftconvolve([], [])
    with packconv.patch_scipy(packing="sym"):
        assert_same(scipy.signal.convolve(a, b, "same", "fft"), want[0])
        assert_array_equal(scipy.signal.fftconvolve([], []), want[1])
        assert scipy.signal.convolve(np.ones(2, np.longdouble), [1]).dtype == np.longdouble


def test_decorates_functions_and_coroutines():
    original = scipy.signal.convolve

    @packconv.patch_scipy()
    def plain():
        return scipy.signal.convolve is not original

    @packconv.patch_scipy()
    async def awaited():
        await asyncio.sleep(0)
        return scipy.signal.convolve is not original

    with ThreadPoolExecutor(8) as pool:
        assert all(pool.map(lambda _: plain(), range(200)))
    assert asyncio.run(awaited())
    assert scipy.signal.convolve is original


def test_other_threads_get_no_approximation(rng):
    a, b = noise(rng, 3000), noise(rng, 90)
    with packconv.patch_scipy(packing="sym"), ThreadPoolExecutor() as pool:
        got = pool.submit(lambda: scipy.signal.convolve(a, b)).result()
    assert_array_equal(got, packconv.convolve(a, b))


@pytest.mark.parametrize("name", NAMES)
def test_a_name_taken_inside_the_patch_is_scipys_after_it(rng, name):
    a, b = noise(rng, 3000), noise(rng, 900)
    with packconv.patch_scipy():
        taken = getattr(scipy.signal, name)
        assert_array_equal(taken(a, b), getattr(packconv, name)(a, b))
    assert_array_equal(taken(a, b), getattr(scipy.signal, name)(a, b))
    assert inspect.signature(taken) == inspect.signature(getattr(scipy.signal, name))


@pytest.mark.parametrize("name", NAMES)
def test_a_stand_in_pickles_as_scipys_function(name):
    with packconv.patch_scipy():
        stored = pickle.dumps(getattr(scipy.signal, name))
        assert pickle.loads(stored) is getattr(scipy.signal, name)
    assert b"packconv" not in stored
    assert pickle.loads(stored) is getattr(scipy.signal, name)


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("shape", [(40,), (8, 5)])
def test_what_packconv_would_refuse_or_defer_goes_to_scipy(rng, name, shape):
    da = pytest.importorskip("dask.array")
    a, b = noise(rng, shape), noise(rng, (3,) * len(shape))
    for value in da.from_array(a, 4), np.ma.masked_less(a, 0), [*np.ma.masked_less(a, -200)]:
        with warnings.catch_warnings(action="ignore"):  # Dask's, of functions that it lacks
            want = getattr(scipy.signal, name)(value, b, "same")
            with packconv.patch_scipy():
                got = getattr(scipy.signal, name)(value, b, "same")
        assert type(got) is type(want)
        assert_same(got, want)
