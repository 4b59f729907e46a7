"""A few lags of long inputs."""

import math

import numpy as np
import pytest
import scipy.signal
from numpy.testing import assert_array_equal
from support import noise, snr

import packconv


@pytest.mark.parametrize("dtype", [np.float32, np.float64, np.complex128])
@pytest.mark.parametrize(
    ("n", "m"), [(70000, 70000), (70001, 20000), (20000, 90001), (17000, 17000)]
)
@pytest.mark.parametrize("maxlag", [0, 7, 1000, 30000])
def test_few_lags_of_long_signals(rng, dtype, n, m, maxlag):
    a, b = noise(rng, n, dtype), noise(rng, m, dtype)
    full = np.pad(scipy.signal.correlate(a.astype(complex), b.astype(complex)), maxlag)
    got = packconv.correlate(a, b, maxlag=maxlag)
    assert got.dtype == dtype
    assert snr(got, full[m - 1 : m + 2 * maxlag]) > (95 if dtype is np.float32 else 260)


def test_few_lags_keep_nan_local(rng):
    a, b = noise(rng, 40000), noise(rng, 40000)
    b[2] = np.nan
    assert_array_equal(np.isnan(packconv.correlate(a, b, maxlag=5)), np.arange(-5, 6) >= -2)


@pytest.mark.parametrize("dtype", "dfDF")
@pytest.mark.parametrize("length", [2**14, 70_001])
@pytest.mark.parametrize("step", [1, -1])
def test_one_output_is_a_dot_product(rng, dtype, length, step):
    first, second = (noise(rng, length, dtype) + 100 for _ in range(2))
    products = first.astype(complex) * second[::step].conj()
    want = complex(math.fsum(products.real), math.fsum(products.imag))
    (got,) = packconv.correlate(first, second[::step], "valid")
    assert got.dtype == dtype
    assert abs(got - want) < 20 * np.finfo(dtype).eps * abs(want)


@pytest.mark.parametrize("dtype", "df")
@pytest.mark.parametrize("extra", range(4))
def test_dot_products_are_the_same_in_rows_and_when_explained(rng, dtype, extra):
    rows, kernel = noise(rng, (2, 20_011 + extra), dtype), noise(rng, 20_011, dtype)
    got = packconv.correlate(rows[1], kernel, "valid")
    assert snr(got, np.correlate(rows[1].astype(float), kernel)) > (100 if dtype == "f" else 270)
    assert_array_equal(packconv.correlate(rows, kernel, "valid", axis=1)[1], got)
    report = packconv.explain(rows[1], kernel, "valid", correlate=True)
    assert_array_equal(report.result, got)
    assert report.blocks[0].backend == "native_direct"


@pytest.mark.parametrize("dtype", "df")
@pytest.mark.parametrize("place", [0, 9000, -1])
def test_dot_products_keep_nan_local(rng, dtype, place):
    a, b = noise(rng, (2, 20_011), dtype)
    b[place] = np.nan
    want = [np.dot(a[:-1], b[1:]), np.dot(a, b), np.dot(a[1:], b[:-1])]
    assert_array_equal(np.isnan(packconv.correlate(a, b, maxlag=1)), np.isnan(want))


@pytest.mark.parametrize(("scale", "dtype"), [(1, "f"), (1, "e"), (1 + 1j, "F")])
@pytest.mark.parametrize("keywords", [{}, {"maxlag": 30}, {"method": "fft"}], ids=str)
def test_a_narrow_result_is_the_wide_one_rounded(rng, scale, dtype, keywords):
    signal, step = scale * (1e6 + rng.standard_normal(16484)), np.repeat([1.0, -1], 8192)
    want = packconv.correlate(signal, step, "valid", **keywords).astype(dtype)
    assert_array_equal(packconv.correlate(signal, step, "valid", dtype=dtype, **keywords), want)
    out = packconv.correlate(signal, step, "valid", out=np.empty_like(want), **keywords)
    assert_array_equal(out, want)
