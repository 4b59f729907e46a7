"""``upfirdn`` and ``resample_poly``."""

import tracemalloc

import numpy as np
import pytest
import scipy.signal
from numpy.testing import assert_allclose, assert_array_equal
from support import assert_same, noise, snr

import packconv
from packconv._engine.rows import SLAB
from packconv._resample.median import median_of_rows

EXTENSIONS = [
    "constant",
    "symmetric",
    "reflect",
    "edge",
    "wrap",
    "smooth",
    "antisymmetric",
    "antireflect",
    "line",
]
RATES = [
    (1, 1),
    (1, 2),
    (1, 4),
    (4, 1),
    (3, 2),
    (6, 4),
    (7, 19),
    (160, 147),
    (160, 441),
    (1, 300),
    (999, 2),
]


@pytest.mark.parametrize("seed", range(10))
def test_random_calls_agree_with_scipy(seed):
    rng = np.random.default_rng(seed)
    for _ in range(60):
        up, down = RATES[rng.integers(len(RATES))]
        shape = [
            rng.choice([2, 3, 30, 1000, 40_000 * min(down, up) // up]),
            *rng.integers(1, 5, rng.integers(3)),
        ]
        axis = rng.integers(len(shape))
        shape[0], shape[axis] = shape[axis], shape[0]
        x = noise(rng, shape, rng.choice([*"ddffDFhe", ">f8"]))
        x = rng.choice([np.asfortranarray, np.flip, np.asarray])(x)
        h = noise(rng, rng.choice([1, 2, 5, 64, 20 * max(up, down) + 1]), rng.choice([*"dddffF"]))
        edges = rng.choice(EXTENSIONS + ["constant"] * 6), rng.choice([0, 0, 2.5])
        wide = (v.astype(np.result_type(v, float)) for v in (h, x))
        want = scipy.signal.upfirdn(*wide, up, down, axis, *edges)
        method = rng.choice(["auto", "auto", "direct", "fft"])
        got = packconv.upfirdn(h, x, up, down, axis, *edges, method=method)
        assert got.flags.c_contiguous
        assert_same(got, want.astype(np.result_type(h, x, "f")))


@pytest.mark.parametrize("padtype", [*EXTENSIONS, "mean", "median", "maximum", "minimum"])
@pytest.mark.parametrize("dtype", "dfh")
def test_resample_poly_agrees_with_scipy(rng, padtype, dtype):
    for (up, down), length in zip(RATES * 2, [5] * len(RATES) + [301] * len(RATES), strict=True):
        for window in ("kaiser", 5.0), "hann", [0.2, 0.5, 0.2], np.hanning(12):
            arguments = noise(rng, (length, 2), dtype), up, down, 0, window, padtype
            got, want = packconv.resample_poly(*arguments), scipy.signal.resample_poly(*arguments)
            assert (got.shape, got.dtype) == (want.shape, want.dtype)
            assert_allclose(got, want, atol=1e-3 + 1e-5 * abs(want).max() if dtype == "f" else 1e-9)


@pytest.mark.parametrize(("up", "down"), RATES[:-1])
@pytest.mark.parametrize("method", ["direct", "fft"])
def test_nan_and_infinity_reach_what_they_do_in_scipy(rng, up, down, method):
    x = noise(rng, 20_000)
    x[[0, 7000, 12_000, -1]] = np.nan, np.inf, np.nan, -np.inf
    assert_same(
        packconv.resample_poly(x, up, down, method=method), scipy.signal.resample_poly(x, up, down)
    )


def test_a_tap_that_is_not_finite_meets_only_samples():
    h = np.r_[np.ones(9), np.nan]
    assert_array_equal(packconv.upfirdn(h, np.ones(99), 1, 2), np.convolve(h, np.ones(99))[::2])


@pytest.mark.parametrize(("up", "down", "taps"), [(160, 147, 3201), (1, 4, 81), (3, 2, 9001)])
def test_threads_change_no_bit_and_nothing_is_copied(rng, up, down, taps):
    x, h = noise(rng, 2**22, "f"), noise(rng, taps, "f")
    tracemalloc.start()
    one = packconv.upfirdn(h, x, up, down, workers=1)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < one.nbytes + x.nbytes / 3
    assert_array_equal(packconv.upfirdn(h, x, up, down, workers=3), one)
    want = scipy.signal.upfirdn(h.astype(float), x[(len(x) - 50_000) // down * down :], up, down)
    assert_same(one[-9000:], want[-9000:].astype("f"))


@pytest.mark.parametrize(("up", "down"), [(1, 4), (3, 2), (160, 441)])
@pytest.mark.parametrize(("dtype", "taps"), [(">f4", "f"), ("e", "f"), ("f", "F"), (">c8", "F")])
@pytest.mark.slow
def test_what_must_be_converted_is_copied_in_slabs(rng, up, down, dtype, taps):
    x, h = noise(rng, (2, 2**22), dtype), noise(rng, 9 * up + 4, taps)
    tracemalloc.start()
    got = packconv.upfirdn(h, x, up, down, method="direct")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < got.nbytes + 12e6
    assert_same(got[1], scipy.signal.upfirdn(h, x[1].astype(got.dtype), up, down))


@pytest.mark.parametrize("padtype", ["mean", "median", "minimum", "maximum"])
def test_a_background_takes_no_copy_of_the_signal(rng, padtype):
    x = noise(rng, 2**22) + 1000
    tracemalloc.start()
    got = packconv.resample_poly(x, 1, 10, padtype=padtype)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < got.nbytes + x.nbytes / 3
    assert_same(got, scipy.signal.resample_poly(x, 1, 10, padtype=padtype))


@pytest.mark.parametrize("length", [SLAB + 1, 3 * SLAB])
@pytest.mark.parametrize("dtype", "dfh")
def test_the_median_of_a_long_row(rng, length, dtype):
    x, place = noise(rng, length, dtype), np.arange(length)
    rows = [x, np.sort(x), x // 100, 0 * x, np.where(place % 32, x, 127), x * (place < length // 2)]
    if dtype != "h":
        rows += [np.where(place == 77, np.nan, x), np.where(place % 3, np.inf, x)]
    rows = np.array(rows, dtype)
    assert_array_equal(median_of_rows(rows), np.median(rows, -1, keepdims=True), strict=True)


def test_a_long_filter_is_as_true_as_a_direct_sum(rng):
    x, h = rng.random(60_000), rng.random(6000)
    x[20_000:40_000], x[50_000] = 0, 1e30
    assert_allclose(
        packconv.upfirdn(h, x, 1, 2, backend="native_fft"), np.convolve(x, h)[::2], rtol=1e-8
    )


def test_accuracy_keywords(rng, backend):
    x, h = noise(rng, 30_000), noise(rng, 400)
    want = scipy.signal.upfirdn(h, x, 2, 3)
    assert snr(packconv.upfirdn(h, x, 2, 3, snr_db=60, backend=backend), want) >= 60
    assert 25 < snr(packconv.upfirdn(h, x, 2, 3, packing="sym", backend=backend), want) < 90


@pytest.mark.parametrize("x", [np.ones((2, 0)), np.ones((0, 9))])
def test_no_samples(x):
    h = np.ones(8)
    assert_array_equal(packconv.upfirdn(h, x, 3), scipy.signal.upfirdn(h, x, 3), strict=True)


@pytest.mark.parametrize(
    ("keywords", "error", "message"),
    [
        ({"up": 0}, ValueError, "up must be"),
        ({"down": 1.5}, ValueError, "down must be an integer"),
        ({"down": None}, TypeError, "down must be an integer"),
        ({"up": 2**62}, ValueError, "up must be"),
        ({"axis": 1}, ValueError, "axis"),
        ({"cval": 1j}, TypeError, "cval"),
        ({"x": np.ma.masked_less([1.0, 2], 2)}, TypeError, "x is masked"),
        ({"x": np.ones(2, object)}, TypeError, "convert them to float64"),
        ({"maxlag": 1}, TypeError, "maxlag"),
    ],
)
def test_errors_name_the_argument(keywords, error, message):
    arguments = {"x": np.ones(9), "up": 2, "down": 3} | keywords
    with pytest.raises(error, match=message):
        packconv.upfirdn([1.0], **arguments)
    with pytest.raises(error, match=message):
        packconv.resample_poly(**arguments)


@pytest.mark.parametrize("mode", ["constant", "edge"])
@pytest.mark.parametrize("scale", [1, 1j])
@pytest.mark.parametrize(
    ("up", "down"), [(1, 2**31 - 1), (2**31 - 1, 2**31 - 2), (10**9, 10**9 + 1)]
)
def test_huge_factors_take_no_memory(rng, up, down, scale, mode):
    h, x = scale * noise(rng, 3), scale * noise(rng, 300)
    want = np.zeros((299 * up + 2) // down + 1, h.dtype)
    for i, n in np.ndindex(len(want), 300):
        if 0 <= i * down - n * up < 3:
            want[i] += h[i * down - n * up] * x[n]
    if mode == "edge" and up == 1:
        want[0] = x[0] * h.sum()
    tracemalloc.start()
    got = packconv.upfirdn(h, x, up, down, mode=mode)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert_same(got, want)
    assert peak < 1e6
