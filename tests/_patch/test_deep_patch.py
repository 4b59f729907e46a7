"""``patch_scipy(deep=True)``: working code keeps working."""

import functools
import pickle
import sys
import types
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.ndimage
import scipy.signal
from numpy.testing import assert_allclose, assert_array_equal
from support import MODES, computed_calls, noise, python, snr

import packconv
from packconv._scipy import call_unpatched

SIGNAL = "convolve correlate fftconvolve oaconvolve convolve2d correlate2d upfirdn resample_poly"
PLACES = [
    *((scipy.signal, name) for name in SIGNAL.split()),
    *((np, name) for name in ("convolve", "correlate")),
    (scipy.ndimage, "correlate1d"),
]
deep = functools.partial(packconv.patch_scipy, deep=True)


def observed(call):
    with warnings.catch_warnings(record=True, action="always") as caught:
        # SciPy's direct N-D sum casts its output before it has filled it.
        warnings.filterwarnings("ignore", "invalid value encountered in cast")
        try:
            result = call()
        except Exception as error:
            result = error
    return result, [(w.category, str(w.message)) for w in caught]


def compare(call, by_fft=False, **keywords):
    """Returns how many calls packconv computed.

    SciPy's FFT transforms a float32 input in float32.
    """
    want, warned = observed(lambda: call_unpatched(call))
    with deep(**keywords) as tally:
        got, warns = observed(call)
    assert type(got) is type(want)
    assert warns == warned
    if isinstance(want, Exception):
        assert str(got) == str(want)
    elif isinstance(want, np.ndarray) and want.dtype.kind in "fc":
        finite = np.isfinite(want)
        assert (got.dtype, got.shape) == (want.dtype, want.shape)
        assert np.array_equal(np.isfinite(got), finite)
        atol = (
            500
            * max(np.finfo(want.dtype).eps, 1e-8 * by_fft)
            * max(np.abs(want[finite]).max(initial=0), 1e4)
        )
        assert_allclose(got[finite], want[finite], rtol=0, atol=atol)
    else:
        assert_array_equal(got, want, strict=True)
    return computed_calls(tally)


def odd_array(rng, ndim, most):
    ndim = ndim if rng.random() < 0.95 else rng.integers(4)
    shape = rng.integers(rng.random() > 0.03, most, ndim)
    x = np.asarray(
        noise(rng, shape, "D" if (kind := rng.choice([*"ddddffFDhBl?eg"])) in "FD" else "d")
    )
    x = (abs(x) if kind == "B" else x).astype(kind)
    if x.size and kind in "dfD" and rng.random() < 0.15:
        x.flat[rng.integers(x.size)] = np.nan
    return x.tolist() if rng.random() < 0.1 else x


def random_call(rng):
    def pick(*values):
        return values[rng.integers(len(values))]

    mode, name = pick(*MODES * 6, "sym", "s", 1, None), pick(*range(len(PLACES)))
    module, name = PLACES[name]
    if name == "correlate1d":
        x, weights = odd_array(rng, pick(1, 2, 3), 30), odd_array(rng, 1, 12)
        rule = pick("reflect", "mirror", "nearest", "wrap", "constant", "grid-wrap", "zeros")
        rest = (
            x,
            weights,
            pick(-1, 0, 1),
            pick(None, None, float, "f", int),
            rule,
            pick(0, 1.5),
            pick(0, 0, 1, -2),
        )
    elif name == "upfirdn":
        rule = pick("constant", "constant", "edge", "WRAP", "zeros")
        rest = (
            odd_array(rng, 1, 40),
            odd_array(rng, pick(1, 2), 60),
            pick(1, 3, 2.0, 2.5),
            pick(1, 2, 3, 0),
            pick(-1, 0),
            rule,
            pick(0, 2),
        )
    elif name == "resample_poly":
        window = pick(("kaiser", 5.0), "hann", 4.0, [1, 2, 1], odd_array(rng, 1, 20), "none")
        rest = (
            odd_array(rng, pick(1, 2), 60),
            pick(1, 3, 2.0),
            pick(1, 2, 4),
            pick(-1, 0),
            window,
            pick("constant", "mean", "edge", "x"),
        )
    elif name.endswith("2d"):
        rest = (
            odd_array(rng, 2, 14),
            odd_array(rng, 2, 9),
            mode,
            pick("fill", "symm", "wrap", "x"),
            pick(0, 0, 2, 0.5, -1),
        )
    else:
        ndim = 1 if module is np else pick(1, 1, 2)
        rest = odd_array(rng, ndim, 40), odd_array(rng, ndim, 20), mode
        if module is not np:
            rest += (
                pick("auto", "direct", "fft", "x") if name[0] == "c" else pick(None, 0, -1, (), 5),
            )
    return name, rest, lambda: getattr(module, name)(*rest)


@pytest.fixture
def _in_place(eager):
    """To put the stand-ins in place searches every module, and to nest a patch does not."""
    with deep():
        yield


@pytest.mark.usefixtures("_in_place")
@pytest.mark.parametrize("seed", range(8))
def test_random_calls_give_the_originals_types_values_warnings_and_errors(seed):
    rng, computed = np.random.default_rng(seed), 0
    for _ in range(400):
        name, arguments, call = random_call(rng)
        if any(0 in np.shape(x) for x in arguments[:2]) and name in (
            "upfirdn",
            "resample_poly",
            "convolve2d",
            "correlate2d",
        ):
            continue  # SciPy may crash
        may_pick_fft = name.endswith(("convolve", "correlate")) and arguments[3:] != ("direct",)
        computed += compare(call, may_pick_fft and len(arguments) > 3)
    assert computed > 80


def test_it_reaches_what_is_built_on_the_stand_ins(rng):
    x, taps = noise(rng, 100_000), scipy.signal.firwin(255, 0.2)
    image = noise(rng, (700, 900), "f")
    for call in (
        lambda: scipy.signal.lfilter(taps, 1, x),
        lambda: scipy.signal.filtfilt(taps, 1, x),
        lambda: scipy.signal.savgol_filter(x, 101, 3),
        lambda: scipy.signal.decimate(x, 4, ftype="fir"),
        lambda: scipy.ndimage.gaussian_filter(image, 5),  # in place on its second axis
        lambda: np.correlate(v=x, a=taps, mode="same"),
    ):
        assert compare(call)
    for call in (
        lambda: np.convolve(x[:50], taps),
        lambda: np.correlate(x, x),
        lambda: np.convolve(x, [2.0]),
    ):
        assert not compare(call)


def test_a_stand_in_is_as_true_as_a_direct_sum_at_any_length(rng):
    x, kernel = rng.random(60_000), rng.random(5000)
    x[10_000:30_000], x[45_000] = 0, 1e30
    singles = x.astype("f"), kernel.astype("f")
    want = np.convolve(x, kernel)
    with deep(backend="native_fft"):
        assert_allclose(np.convolve(x, kernel), want, rtol=1e-8)
        assert_allclose(
            scipy.ndimage.convolve1d(x, kernel, mode="constant"), want[2500:62_500], rtol=1e-8
        )
    x[45_000] = singles[0][45_000] = 1e5
    with deep():
        got = np.convolve(*singles)
    ours = got != np.convolve(*singles)  # outputs that may tie are NumPy's own
    assert_allclose(got[ours], np.convolve(x, kernel).astype("f")[ours], rtol=1e-6, strict=True)


@pytest.mark.parametrize("dtype", "?hfd")
def test_sums_that_were_exact_stay_exact(rng, dtype):
    mask = (rng.random(50_000) < 0.99).astype(dtype)
    for call in (
        lambda: np.convolve(mask, np.ones(300)),
        lambda: scipy.ndimage.correlate1d(mask, np.ones(256) / 256, output=float),
        lambda: scipy.signal.convolve2d(mask.reshape(200, -1) / 4, np.ones((20, 20))),
    ):
        want = call()
        with deep():
            assert_array_equal(call(), want)


def test_results_own_their_memory_and_integers_wrap_in_silence(rng):
    x = noise(rng, 100_000)
    with deep(snr_db=30):
        assert np.convolve(x, x[:100]).flags.owndata
    assert compare(lambda: np.convolve(x.astype("h"), x[:100].astype("h")), snr_db=30)


def test_keywords_reach_the_stand_ins_of_this_thread(rng):
    x, taps = noise(rng, 100_000), noise(rng, 200)
    want = np.convolve(x, taps)
    with deep(packing="sym"), ThreadPoolExecutor() as pool:
        assert 30 < snr(np.convolve(x, taps), want) < 90
        assert snr(pool.submit(np.convolve, x, taps).result(), want) > 250


@pytest.mark.usefixtures("eager")
@pytest.mark.parametrize(
    "keywords",
    [{"backend": "rowwise"}, {"backend": "scipy_direct"}, {"dtype": np.longdouble}],
    ids=str,
)
def test_packconv_never_comes_back_to_itself(rng, keywords):
    x, taps = noise(rng, 5000), noise(rng, 20)
    want = packconv.convolve(x, taps, **keywords)
    with deep(packing="sym") as tally:
        assert_array_equal(packconv.convolve(x, taps, **keywords), want)
    assert tally.entries == []


@pytest.mark.parametrize(("module", "name"), PLACES)
def test_names_are_rebound_and_restored(monkeypatch, module, name):
    original, home = getattr(module, name), getattr(module, name).__module__
    early, late = types.ModuleType("early"), types.ModuleType("late")
    early.alias = original
    monkeypatch.setitem(sys.modules, "early", early)
    with packconv.patch_scipy():
        shallow = getattr(module, name)
        with pytest.raises(KeyError), deep(), deep():  # noqa: PT012
            monkeypatch.setitem(sys.modules, "late", late)
            late.alias = getattr(module, name)
            assert early.alias is late.alias is not original
            assert {original: 1}[late.alias] == 1
            stored = [pickle.dumps(function) for function in (original, late.alias)]
            raise KeyError
        assert getattr(module, name) is shallow
    assert early.alias is late.alias is getattr(module, name) is original
    assert original.__module__ == home
    assert [pickle.loads(function) is original for function in stored] == [True, True]


@pytest.mark.parametrize("first", ["", "square(np.ones(9))"], ids=["inside", "before"])
@pytest.mark.slow
def test_libraries_that_know_numpys_functions_by_identity(first):
    """They register the stand-in and are asked for the original, or the other way round."""
    pytest.importorskip("numba")
    pytest.importorskip("astropy")
    code = f"""import numpy as np, packconv
def square(x):
    import astropy.units as u, numba
    print(np.convolve(x * u.m, x * u.s).max(), numba.njit(lambda x: np.convolve(x, x))(x).max())
{first}
with packconv.patch_scipy(deep=True):
    square(np.ones(5000))
square(np.ones(5000))"""
    run = python("-c", code)
    assert run.stdout.splitlines()[-2:] == ["5000.0 m s 5000.0"] * 2, run.stderr


def test_a_list_that_holds_itself_gets_numpys_error():
    code = """import faulthandler, numpy as np, packconv
faulthandler.dump_traceback_later(20, exit=True)
a = []
a.append(a)
for deep in False, True:
    try:
        with packconv.patch_scipy(deep=deep):
            np.convolve(a, [1])
    except ValueError as error:
        print(error)"""
    plain, patched = python("-c", code).stdout.splitlines()
    assert plain == patched
