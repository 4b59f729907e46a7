"""Integer results against Python's own integers."""

import warnings

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import packconv


@pytest.mark.parametrize("dtype", list("bBhHiIlL"))
def test_exact_and_wrapped_with_a_warning(rng, backend, dtype):
    limits = np.iinfo(dtype)
    for bits in (2, limits.bits // 2 - 2, limits.bits // 2, limits.bits):
        low, high = max(limits.min, -(2**bits)), min(limits.max, 2**bits)
        a, b = (
            rng.integers(low, high, n, dtype, endpoint=True) for n in (400, rng.integers(1, 90))
        )
        true = np.convolve(a.astype(object), b.astype(object))
        want = (true % 2**64).astype(np.uint64).astype(dtype)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            assert_array_equal(packconv.convolve(a, b, backend=backend), want, strict=True)
        assert len(caught) == (want.astype(object) != true).any()


@pytest.mark.parametrize("peak", [2**15, 2**20, 2**24])
def test_the_worst_case_for_an_fft_is_exact(peak):
    a, b = np.full(40000, peak - 1), np.full(20000, 1 - peak)
    overlap = np.minimum(np.minimum(np.arange(1, 60000), np.arange(59999, 0, -1)), 20000)
    assert_array_equal(packconv.convolve(a, b, method="fft"), -overlap * (peak - 1) ** 2)


def test_few_lags_of_long_integers(rng):
    a, b = rng.integers(-(2**22), 2**22, (2, 70000))
    want = [
        a[max(lag, 0) :][: 70000 - abs(lag)] @ b[max(-lag, 0) :][: 70000 - abs(lag)]
        for lag in range(-5, 6)
    ]
    assert_array_equal(packconv.correlate(a, b, maxlag=5), want)


def test_a_coarse_core_cannot_spoil_integers(rng):
    def coarse(blocks, kernel):
        return np.array([np.convolve(r.astype("f"), kernel.astype("f"), "valid") for r in blocks])

    packconv.register_backend("coarse", coarse)
    a, b = rng.integers(-30000, 30000, 3000), rng.integers(-30000, 30000, 50)
    assert_array_equal(packconv.convolve(a, b, backend="coarse"), np.convolve(a, b))


def test_python_integers_beyond_64_bits():
    assert packconv.convolve([2**70, 1], [3, 1]).tolist() == [3 * 2**70, 2**70 + 3, 1]
