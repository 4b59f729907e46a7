"""``normalize="coeff"``, ``"biased"`` and ``"unbiased"``."""

import tracemalloc

import numpy as np
import pytest
import scipy.signal
from numpy.testing import assert_allclose
from support import MODES, assert_same, noise, snr

import packconv

KINDS = ["coeff", "biased", "unbiased"]


def expected(a, b, mode, kind):
    a, b = (x.astype(np.result_type(x, float)) for x in (a, b))
    divisors = {
        "coeff": np.linalg.norm(a) * np.linalg.norm(b),
        "biased": max(len(a), len(b)),
        "unbiased": scipy.signal.correlate(np.ones(len(a)), np.ones(len(b)), mode, "direct"),
    }
    return scipy.signal.correlate(a, b, mode, "direct") / divisors[kind]


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize(("dtype", "result"), ["dd", "ff", "DD", "hd", "ef"])
def test_against_the_definitions(rng, kind, mode, dtype, result):
    for lengths in (1, 1), (300, 300), (300, 41), (40, 300):
        a, b = (noise(rng, n, dtype) for n in lengths)
        got = packconv.correlate(a, b, mode, normalize=kind)
        assert_same(got, expected(a, b, mode, kind).astype(result))


@pytest.mark.parametrize("kind", KINDS)
def test_maxlag_rows_out_and_dask(rng, kind):
    rows, kernel = noise(rng, (50, 3)), noise(rng, 20)
    want = np.pad([expected(row, kernel, "full", kind) for row in rows.T], [(0, 0), (41, 11)]).T
    keywords = {"maxlag": 60, "axis": 0, "normalize": kind}
    assert_same(packconv.correlate(rows, kernel, **keywords), want)
    for out in np.empty(want.shape), np.empty(want.shape, "f"):
        assert packconv.correlate(rows, kernel, out=out, **keywords) is out
        assert_same(out, want.astype(out.dtype))
    assert_same(packconv.explain(rows, kernel, **keywords).result, want)
    lazy = pytest.importorskip("dask.array").from_array(rows, 13)
    assert_same(packconv.correlate(lazy, kernel, **keywords).compute(), want)


@pytest.mark.parametrize(
    ("dtype", "scale"), [("d", 1e300), ("d", 1e-300), ("f", 1e30), ("F", 1e-30)]
)
def test_coeff_at_any_scale(rng, dtype, scale):
    a, b = noise(rng, 300, dtype), noise(rng, 200, dtype)
    got = packconv.correlate(a * scale, b * scale, normalize="coeff")
    assert_same(got, expected(a, b, "full", "coeff").astype(dtype))
    assert not packconv.correlate(a * 0, b, normalize="coeff").any()
    a[3] = np.nan
    assert np.isnan(packconv.correlate(a, b, normalize="coeff")).all()


@pytest.mark.parametrize("kind", KINDS)
def test_the_floor_is_kept(rng, kind):
    a, b = noise(rng, (2, 20_000))
    got = packconv.correlate(a, b, normalize=kind, snr_db=45, packing="asym2")
    assert snr(got, expected(a, b, "full", kind)) >= 45


def test_a_circular_autocorrelation_has_all_its_pairs(rng):
    a = noise(rng, 100)
    got = packconv.correlate(a, a, maxlag=5, normalize="unbiased", boundary="wrap")
    assert_allclose(got, [a @ np.roll(a, lag) / 100 for lag in range(-5, 6)])


def test_an_unknown_word_lists_the_known():
    with pytest.raises(ValueError, match=r"normalize must be .*'overlap'"):
        packconv.correlate([1], [1], normalize="pearson")


@pytest.mark.parametrize("swapped", [False, True])
@pytest.mark.parametrize(
    ("dtype", "scale"),
    [("d", 0), ("f", 0), ("h", 0), ("d", np.nan), ("d", 1e300), ("d", 1e-300), ("f", 1e30)],
)
@pytest.mark.slow
def test_coeff_does_not_copy_the_signal_for_one_odd_channel(rng, dtype, scale, swapped):
    plain, kernel = noise(rng, (2**21, 3), dtype), noise(rng, 40, dtype)
    rows = (plain * [1, scale, 1]).astype(dtype)
    inputs = (kernel, rows) if swapped else (rows, kernel)
    out = np.empty((len(rows) - 39, 3), "f" if dtype == "f" else "d")
    tracemalloc.start()
    try:
        packconv.correlate(*inputs, "valid", axis=0, normalize="coeff", out=out)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < (out.nbytes // 2 if scale else 2**20)
    want = np.array([np.correlate(row[:1000], kernel.astype(float)) for row in plain.T]).T
    want /= np.linalg.norm(plain.astype(float), axis=0) * np.linalg.norm(kernel.astype(float))
    want[:, 1] *= np.sign(scale)
    assert_allclose((out[::-1] if swapped else out)[:961], want, rtol=0, atol=1e-8)


@pytest.mark.parametrize("dtype", "dfDF")
def test_coeff_of_rows_at_the_ends_of_the_range(rng, dtype):
    limits = np.finfo(dtype)
    scales = np.array([limits.max / 256, limits.tiny, 1, 0], limits.dtype)
    a, b = noise(rng, 3000, dtype), noise(rng, 200, dtype)
    got = packconv.correlate(
        scales[:, None, None] * a, scales[None, :, None] * b, axis=2, normalize="coeff"
    )
    signs = np.outer(scales > 0, scales > 0)[..., None]
    assert_same(got, (signs * expected(a, b, "full", "coeff")).astype(dtype))
