"""``axis``, ``axes`` and ``maxlag``."""

import numpy as np
import pytest
import scipy.signal
from numpy.testing import assert_allclose, assert_array_equal
from support import MODES, PACKINGS, assert_same, noise, snr

import packconv
from packconv._engine import _loop as _engine


def row_by_row(function, a, b, axis):
    a, b = (np.moveaxis(x, axis, -1) if x.ndim > 1 else x for x in (a, b))
    rows = np.broadcast_shapes(a.shape[:-1], b.shape[:-1])
    a, b = (np.broadcast_to(x, (*rows, x.shape[-1])) for x in (a, b))
    results = np.array([function(a[i], b[i]) for i in np.ndindex(rows)])
    return np.moveaxis(results.reshape(*rows, -1), -1, axis)


SHAPES = [
    ((5, 300), (20,), 1),
    ((300, 3), (20,), 0),
    ((300,), (4, 20), -1),
    ((4, 20), (300,), -1),
    ((6, 300), (6, 300), -1),
    ((2, 300, 1), (1, 40, 3), 1),
    ((2, 3, 300), (2, 1, 40), 2),
    ((3, 1, 2, 90), (1, 2, 2, 7), -1),
]


@pytest.mark.parametrize(("first", "second", "axis"), SHAPES)
@pytest.mark.parametrize("mode", MODES)
def test_axis_broadcasts(rng, backend, first, second, axis, mode):
    for dtype in (np.float64, np.complex64, np.int64):
        a, b = noise(rng, first, dtype), noise(rng, second, dtype)
        want = row_by_row(lambda x, y: scipy.signal.correlate(x, y, mode), a, b, axis)
        for keywords, floor in [({}, 100), ({"snr_db": 50}, 50), ({"packing": "asym2"}, 40)]:
            got = packconv.correlate(a, b, mode, axis=axis, backend=backend, **keywords)
            assert got.shape == want.shape
            assert snr(got, want) >= floor


def test_each_row_keeps_its_own_scale_and_its_own_nan(rng):
    a, b = noise(rng, (6, 3000)), noise(rng, (6, 200))
    a[1] *= 1e-200
    b[2] *= 1e200
    a[3, 50] = b[4, 7] = np.nan
    for keywords in {}, {"snr_db": 60}:
        for got, x, y in zip(packconv.convolve(a, b, axis=1, **keywords), a, b, strict=True):
            want = np.convolve(x, y)
            assert_array_equal(np.isnan(got), np.isnan(want))
            assert snr(np.nan_to_num(got), np.nan_to_num(want)) >= 60


def test_no_rows():
    assert packconv.convolve(np.ones((0, 9)), [1.0, 2.0], axis=1).shape == (0, 10)


@pytest.mark.parametrize(("first", "second", "axis"), [s for s in SHAPES if len(s[0]) == len(s[1])])
@pytest.mark.parametrize("mode", MODES)
def test_axes_is_scipys(rng, first, second, axis, mode):
    a, b = noise(rng, first), noise(rng, second)
    assert_same(packconv.oaconvolve(a, b, mode, [axis]), scipy.signal.fftconvolve(a, b, mode, axis))


@pytest.mark.parametrize("mode", MODES)
def test_lags_label_the_outputs(mode):
    for n, m in np.ndindex(6, 6):
        a, b = np.arange(1, n + 2) ** 2, np.arange(3, m + 4)
        for maxlag in (None, 0, 2, 9):
            lags = packconv.correlation_lags(n + 1, m + 1, mode, maxlag=maxlag)
            want = [
                sum(a[j + lag] * b[j] for j in range(m + 1) if 0 <= j + lag <= n) for lag in lags
            ]
            assert packconv.correlate(a, b, mode, maxlag=maxlag).tolist() == want


@pytest.mark.parametrize(
    "keywords",
    [{}, {"levels": 9}, {"packing": "sym", "snr_db": 10}, *({"packing": p} for p in PACKINGS)],
    ids=str,
)
def test_a_kernel_for_each_row_is_one_run_of_the_engine(rng, monkeypatch, backend, keywords):
    signals, kernels = noise(rng, (7, 900)), noise(rng, (7, 120))
    kernels *= np.array([1, 1e-200, 1e200, 0, 1, 1, 1])[:, None]
    kernels[4, 1:] *= 0.01  # so that it needs another base and other levels
    keywords = {"backend": backend, "block_size": 10**4, **keywords}
    pairs = zip(signals, kernels, strict=True)
    singly = [packconv.explain(*pair, correlate=True, **keywords) for pair in pairs]
    runs, run = [], _engine.thread_count
    monkeypatch.setattr(
        _engine, "thread_count", lambda *arguments: runs.append(0) or run(*arguments)
    )
    result = packconv.correlate(signals, kernels, axis=1, workers=2, **keywords)
    assert len(runs) == 1
    report = packconv.explain(signals, kernels, axis=1, correlate=True, workers=2, **keywords)
    assert_array_equal(report.result, result)
    assert_array_equal(report.result, [one.result for one in singly])
    assert [block.levels for block in report.blocks] == [one.blocks[0].levels for one in singly]
    for got, signal, kernel, scale in zip(
        report.result, signals, kernels, kernels.max(1), strict=True
    ):
        assert snr(got, np.correlate(signal, kernel, "full")) > 10 or not (scale or got.any())


@pytest.mark.parametrize("packing", PACKINGS)
def test_nan_in_one_rows_kernel_spares_the_others(rng, backend, packing):
    signals, kernels = noise(rng, (3, 400)), noise(rng, (3, 20))
    clean = packconv.correlate(signals, kernels, packing, axis=1, backend=backend)
    kernels[1, 0] = np.nan
    got = packconv.correlate(signals, kernels, packing, axis=1, backend=backend)
    assert_array_equal(got[::2], clean[::2])
    assert_array_equal(np.isnan(got[1]), np.arange(419) >= 19)


def test_an_input_may_have_fewer_dimensions():
    got = packconv.correlate(np.ones((6, 999)), np.ones((10, 6, 300)), "valid", axis=-1)
    assert_same(got, np.full((10, 6, 700), 300.0))


@pytest.mark.parametrize(
    ("fewer", "more", "axis"),
    [
        ((3, 90), (2, 3, 20), -1),
        ((3, 20), (2, 3, 90), 2),
        ((90, 3), (2, 20, 1), 1),
        ((20, 3), (2, 2, 90, 3), -2),
        ((2, 90, 1), (3, 1, 20, 2), 2),
        ((1, 20), (2, 3, 90), -1),
    ],
)
@pytest.mark.parametrize("order", [1, -1])
def test_missing_leading_axes_have_length_1(rng, fewer, more, axis, order):
    da = pytest.importorskip("dask.array")
    a, b = noise(rng, fewer), noise(rng, more)
    a.flat[5], b.flat[7] = np.nan, 1e9
    given, padded = (a, b)[::order], (a[(None,) * (b.ndim - a.ndim)], b)[::order]
    assert_same(packconv.convolve(*given, axis=axis), row_by_row(np.convolve, *padded, axis))
    assert_same(packconv.fftconvolve(*given, axis=axis), packconv.convolve(*padded, axis=axis))
    normalized = ({"normalize": kind} for kind in (True, "overlap", "coeff", "unbiased"))
    for keywords in {"mode": "same", "boundary": "wrap"}, {"maxlag": 4}, *normalized:
        want = packconv.correlate(*padded, axis=axis, **keywords)
        out = np.empty_like(want)
        assert_same(packconv.correlate(*given, axis=axis, out=out, **keywords), want)
        report = packconv.explain(*given, axis=axis, correlate=True, **keywords)
        assert_same(report.result, want)
        assert report.blocks[-1].row == want.size // want.shape[axis] - 1
        for lazy in (
            (da.from_array(given[0], 25), given[1]),
            (given[0], da.from_array(given[1], 25)),
        ):
            got = packconv.correlate(*lazy, axis=axis, **keywords).compute()
            assert_allclose(got, want, atol=1e-9, strict=True)


@pytest.mark.parametrize(
    ("signal", "kernel", "axis"),
    [((2, 3, 90), (3, 20), -1), ((2, 90, 3), (20, 1), -2), ((3, 90), (2, 3, 20), 2)],
)
def test_a_convolver_broadcasts_likewise(rng, signal, kernel, axis):
    signal, kernel = noise(rng, signal), noise(rng, kernel)
    want, convolver = (
        packconv.convolve(signal, kernel, axis=axis),
        packconv.Convolver(kernel, axis=axis),
    )
    assert_same(convolver(signal), want)
    chunks = np.split(signal, [33], min(axis, -1))
    assert_same(np.concatenate([*map(convolver.process, chunks), convolver.flush()], axis), want)


def test_an_axis_that_one_input_lacks_is_refused():
    with pytest.raises(ValueError, match=r"in2 .* has no axis=0 .* length 1"):
        packconv.convolve(np.ones((9, 6, 2)), np.ones((6, 2)), axis=0)
    convolver = packconv.Convolver(np.ones((1, 5)), axis=1)
    for function in convolver, convolver.process:
        with pytest.raises(ValueError, match="axis=-1"):
            function(np.ones((2, 3, 5)))
