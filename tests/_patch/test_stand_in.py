"""A stand-in can be used and inspected as its original can."""

import copy
import inspect
import pickle
import pydoc
import sys
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.ndimage
import scipy.signal
from numpy.testing import assert_array_equal
from support import computed_calls, noise, python, snr

import packconv
from packconv._patch.targets import TARGETS


def deep(**keywords):
    return packconv.patch_scipy(deep=True, **keywords)


def outcome(function, *arguments):
    try:
        return function(*arguments)
    except Exception as error:
        return type(error), str(error)


@pytest.mark.parametrize("target", [each for each in TARGETS if not each.versions], ids=str)
def test_it_shows_what_the_original_shows(target):
    def views():
        function = getattr(sys.modules[target.module], target.name)
        asks = [repr, dir, vars, inspect.getfullargspec, inspect.signature, inspect.getsource]
        asks += [inspect.isfunction, inspect.isroutine, inspect.getmodule, pydoc.getdoc]
        asks += [lambda f: f.__class__, lambda f: copy.deepcopy(f) is f]
        names = "__name__ __module__ __doc__ __defaults__ __code__ __wrapped__ _implementation"
        return function, [
            *(outcome(ask, function) for ask in asks),
            *(outcome(getattr, function, name) for name in names.split()),
        ]

    original, want = views()
    with deep():
        stand_in, got = views()
    assert stand_in is not original
    assert got == want


def test_in_a_class_it_becomes_a_method(rng):
    class Samples(list):
        pass

    x, taps = Samples(noise(rng, 30_000)), noise(rng, 200)
    want = np.convolve(x, taps)
    with deep() as tally:
        Samples.convolve, Samples.by_fft = np.convolve, scipy.signal.fftconvolve
        for got in x.convolve(taps), x.by_fft(taps), Samples.convolve(x, taps):
            assert snr(got, want) > 250
    assert computed_calls(tally) == 3


def test_arrays_with_units(rng):
    unyt = pytest.importorskip("unyt")
    x, taps = noise(rng, 100_000) * unyt.m, noise(rng, 200) * unyt.s
    want = np.convolve(x, taps)
    with deep():
        got = np.convolve(x, taps)
    assert got.units == want.units
    assert snr(got.value, want.value) > 250


def test_a_subclass_stays_one(tmp_path):
    class Own(np.ndarray):
        pass

    mapped = np.memmap(tmp_path / "x", float, "w+", shape=200_000)
    for x, taps in (np.ones(200_000).view(Own), np.ones(201)), (mapped, mapped[:201]):
        for call in np.correlate, np.convolve, scipy.signal.correlate:
            want = type(call(x, taps))
            with deep():
                assert type(getattr(inspect.getmodule(call), call.__name__)(x, taps)) is want


def test_a_fill_value_reaches_as_far():
    def call():
        return scipy.signal.resample_poly(np.ones(30_000), 40, 1, window=[1.0], cval=np.nan)

    with deep() as tally:
        got = call()
    assert (computed_calls(tally), np.isnan(got).sum()) == (1, 40)
    assert_array_equal(got, call())


@pytest.mark.parametrize("name", ["fftconvolve", "oaconvolve", "convolve"])
@pytest.mark.parametrize("scale", [1e200, 1e-200, np.float32(1e30)])
def test_an_fft_raises_what_errstate_asks_for(rng, name, scale):
    x, taps = (noise(rng, n, type(scale)) * scale for n in (100_000, 5000))
    with deep(), np.errstate(all="raise"), pytest.raises(FloatingPointError):
        getattr(scipy.signal, name)(x, taps)


def test_a_direct_sum_raises_nothing(rng):
    x = np.repeat(noise(rng, 100), 1000) * 1e200
    with deep() as tally, np.errstate(all="raise"):
        assert np.isinf(np.convolve(abs(x), abs(x[:500]))).all()
        assert np.isinf(scipy.ndimage.gaussian_filter1d(x, 9, output="f")).all()
    assert computed_calls(tally) == 2


def test_a_warning_names_the_callers_line(rng):
    x = noise(rng, 100_000)
    x[0] = np.nan
    with deep(), warnings.catch_warnings(record=True, action="always") as caught:
        scipy.signal.convolve(x, x[1:5000])
    assert [warning.filename for warning in caught] == [__file__]


@pytest.mark.parametrize("kind", [TypeError, ValueError])
def test_a_fault_of_packconvs_is_not_hidden(rng, monkeypatch, kind):
    def fail(*arguments):
        raise kind("a fault")

    monkeypatch.setattr("packconv._patch.numpy_functions.solve", fail)
    with deep(), pytest.raises(kind, match="a fault"):
        np.convolve(noise(rng, 100_000), noise(rng, 200))


def test_wrong_parameters_get_the_originals_error(rng):
    x = noise(rng, 100_000)
    for arguments in (x, x, "full", 1), (x, x, None), (x, x[None]):
        want = outcome(np.convolve, *arguments)
        with deep():
            assert outcome(np.convolve, *arguments) == want


@pytest.mark.slow
def test_it_reaches_as_far_under_the_array_api():
    code = """import numpy as np, packconv, pickle, scipy.ndimage, scipy.signal
x, before = np.random.default_rng(0).standard_normal(200_000), scipy.signal.upfirdn
for call in (
    lambda: scipy.signal.savgol_filter(x, 101, 3),
    lambda: scipy.signal.decimate(x, 4, ftype="fir"),
    lambda: scipy.ndimage.gaussian_filter1d(x, 10),
    lambda: scipy.ndimage.correlate1d(x, x[:50]),
):
    with packconv.patch_scipy(deep=True) as tally:
        got = call()
    print(sum(entry.calls for entry in tally.entries if not entry.reason), np.allclose(got, call()))
print(scipy.signal.upfirdn is before)"""
    run = python("-c", code, SCIPY_ARRAY_API="1")
    assert run.stdout.split() == ["1", "True"] * 4 + ["True"], run.stderr


@pytest.fixture
def threads_inherit(monkeypatch):
    """As under ``python -X thread_inherit_context=1``, which came with Python 3.14."""
    from contextvars import copy_context

    start = threading.Thread.start

    def start_in_a_copy(thread):
        context, run = copy_context(), thread.run
        thread.run = lambda: context.run(run)
        start(thread)

    monkeypatch.setattr(threading.Thread, "start", start_in_a_copy)
    monkeypatch.setattr("packconv._backends.setting._THREADS_INHERIT", True, raising=False)


@pytest.mark.usefixtures("threads_inherit")
def test_a_thread_keeps_no_setting_of_the_one_that_made_it(rng):
    x, taps = noise(rng, 100_000), noise(rng, 200)
    want = np.convolve(x, taps)

    def state():
        return snr(np.convolve(x, taps), want) > 250, packconv.get_backend()

    with ThreadPoolExecutor(1) as pool:
        with deep(snr_db=40), packconv.set_backend("native_fft"):
            assert state() == (False, "native_fft")
            assert pool.submit(state).result() == (True, "auto")
        with deep():
            assert pool.submit(state).result() == (True, "auto")


@pytest.mark.skipif(sys.version_info < (3, 14), reason="the option came with Python 3.14")
def test_pythons_own_option_to_inherit():
    code = """import concurrent.futures, packconv
with concurrent.futures.ThreadPoolExecutor(1) as pool, packconv.set_backend("native_fft"):
    print(pool.submit(packconv.get_backend).result())"""
    assert python("-X", "thread_inherit_context=1", "-c", code).stdout == "auto\n"


def test_stored_pickles_of_the_patch_and_of_an_original_load():
    assert pickle.loads(b"cpackconv._api.patch\npatch_scipy\n.") is packconv.patch_scipy
    assert pickle.loads(b"cpackconv._api.replacing\nupfirdn\n.") is scipy.signal.upfirdn
