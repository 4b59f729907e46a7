"""Inputs that trip up convolution libraries. Threads and fork are in test_robustness.py."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import packconv
from packconv import convolve, correlate


def test_few_lags():
    assert_array_equal(correlate([1, 2, 3, 4], [1, 2, 3, 4], maxlag=1), [20, 30, 20])


def test_template_on_a_changing_level():
    got = correlate([1, 2, 3, 10, 20, 30], [1, 2, 3], "valid", normalize=True)
    assert_allclose(got, [1, 0.9177, 0.9948, 1], atol=5e-5)


def test_16_bit_audio_never_wraps_silently():
    x = np.array([200, 200], np.int16)
    assert_array_equal(convolve(x, x, dtype=np.int64), [40000, 80000, 40000])
    with pytest.warns(RuntimeWarning, match="dtype=") as caught:
        assert_array_equal(convolve(x, x), np.convolve(x, x), strict=True)
    assert caught[0].filename == __file__


@pytest.mark.parametrize("keywords", [{}, {"snr_db": 20}, {"packing": "sym"}], ids=str)
def test_one_nan(backend, keywords):
    got = convolve([1, np.nan, 1, 1, 1], [1, 1], backend=backend, **keywords)
    assert_allclose(got, [1, np.nan, np.nan, 2, 2, 1], rtol=1e-2)


def test_huge_value_spares_small_ones():
    assert_array_equal(convolve([1e20, 0, 0, 1], [1, 1], method="direct"), [1e20, 1e20, 0, 1, 1])


@pytest.mark.parametrize("method", ["auto", "direct", "fft"])
def test_booleans_do_not_depend_on_the_method(method):
    a, b = np.array([1, 0, 0, 1, 1, 0, 0], bool), np.array([1, 0, 1], bool)
    assert_array_equal(convolve(a, b, method=method), np.convolve(a, b), strict=True)


def test_same_with_the_longer_input_second():
    assert_array_equal(convolve([1, 2, 3], [0, 1, 0, 0, 0], "same"), [2, 3, 0])


def test_same_with_an_even_kernel():
    got = convolve([-1, 2, 3, -2, 0, 1, 2], [2, 4, -1, 1], "same")
    assert_array_equal(got, [0, 15, 5, -9, 7, 6, 7])


def test_valid_with_the_longer_input_second():
    assert_array_equal(correlate([0, 1], [0, 1, 2, 3], "valid"), [3, 2, 1])


def test_lags_are_those_that_correlate_returns():
    assert_array_equal(packconv.correlation_lags(3, 2, "same"), [-1, 0, 1])


def test_filter_bank():
    assert convolve(np.ones((1, 100)), np.ones((7, 10)), "same", axis=1).shape == (7, 100)


def test_streaming():
    c = packconv.Convolver([1, 1])
    assert [x.tolist() for x in (c.process([1, 2]), c.process([3]), c.flush())] == [
        [1, 3],
        [5],
        [3],
    ]


def test_big_endian():
    got = convolve(np.array([1, 1], ">f4"), np.array([1, 2], ">f4"))
    assert_array_equal(got, np.array([1, 3, 2], np.float32), strict=True)
