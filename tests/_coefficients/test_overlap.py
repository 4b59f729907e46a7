"""``normalize="overlap"``."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from support import MODES, noise

import packconv
from packconv._coefficients import moments, overlap, recompute


def coefficient(a, b, lag):
    x, y = a[max(lag, 0) : len(b) + lag], b[max(-lag, 0) : max(len(a) - lag, 0)]
    if len(b) + lag <= 0 or (paired := ~np.isnan(x) & ~np.isnan(y)).sum() < 2:
        return np.nan
    x, y = (v[paired].astype(np.result_type(v, np.longdouble)) for v in (x, y))
    if np.isinf(x).any() or np.isinf(y).any():
        return np.nan
    if (x == x[0]).all() or (y == y[0]).all():
        return 0
    x, y = ((v - v[0]) / abs(v - v[0]).max() for v in (x, y))
    x, y = x - x.mean(), y - y.mean()
    return (x * y.conj()).sum() / np.sqrt((abs(x) ** 2).sum() * (abs(y) ** 2).sum())


def check(a, b, mode="full", **keywords):
    got = packconv.correlate(a, b, mode, normalize="overlap", **keywords)
    lags = packconv.correlation_lags(len(a), len(b), mode, maxlag=keywords.get("maxlag"))
    want = np.array([coefficient(a, b, lag) for lag in lags], got.dtype)
    assert_allclose(got, want, rtol=0, atol=1e-8)
    assert not (abs(got) > 1 + 1e-15).any()
    return got, want


def test_a_lag_is_not_lost_to_an_offset():
    z = 288 + np.random.default_rng(0).standard_normal(105).cumsum()
    got = packconv.correlate(z[:100], z[5:], maxlag=12, normalize="overlap")
    assert (got.argmax() - 12, got.max()) == (5, pytest.approx(1, abs=1e-12))


def test_it_is_what_pandas_gives(rng):
    pandas = pytest.importorskip("pandas")
    a, b = np.where(rng.random((2, 300)) < 0.2, np.nan, noise(rng, (2, 300)))
    want = [pandas.Series(a).corr(pandas.Series(b).shift(lag)) for lag in range(-20, 21)]
    assert_allclose(packconv.correlate(a, b, maxlag=20, normalize="overlap"), want, atol=1e-12)


def troubled(rng, length, dtype):
    values = noise(rng, length, dtype)
    for trouble in rng.permutation(8)[: rng.integers(4)]:
        lo, hi = sorted(rng.choice([0, length, *rng.integers(0, length + 1, 3)], 2))
        match trouble:
            case 0:
                values[lo:hi] = values[0]
            case 1:
                values[lo:hi] += 1e9
            case 2:
                values[lo:hi] *= 1e-12
            case 3:
                values[lo : lo + 1] = 9.97e36
            case 4:
                values[rng.random(length) < 0.3] = np.nan
            case 5:
                values[lo:hi] = np.nan
            case 6:
                values[lo : lo + 1] = np.inf if dtype == "d" else 0
            case 7:
                values = np.round(values / 200)
    return values * 10.0 ** rng.choice([0, 0, -200, 200])


@pytest.mark.parametrize("seed", range(10))
def test_offsets_gaps_spikes_and_flat_stretches(seed):
    rng = np.random.default_rng(seed)
    for _ in range(15):
        dtype = rng.choice([*"dddD"])
        a, b = (troubled(rng, rng.choice([1, 2, 3, 20, 400, 900]), dtype) for _ in range(2))
        got, want = check(a, b, rng.choice(MODES), maxlag=rng.choice([None, None, 0, 30]))
        assert (
            not got[want == 0].any() or min(len(a), len(b)) < 30 or abs(got[want == 0]).max() < 1e-9
        )


def spoiled(rng, length, dtype="d"):
    """Noise with up to three of the troubles that real series have."""
    values = noise(rng, length, dtype) / 74
    for trouble in rng.permutation(10)[: rng.integers(4)]:
        lo, hi = sorted(rng.choice([0, length, *rng.integers(0, length + 1, 3)], 2, replace=False))
        few = rng.integers(length, size=rng.integers(1, 5))
        match trouble:
            case 0 | 1:
                values[few] = rng.choice([-999, -9999, 1e6, 1e30, -1e300])
            case 2:
                values[lo:hi] = rng.choice([0, 5, -9999])
            case 3:
                values[lo:hi] += rng.choice([1e3, 1e9, 1e13])
            case 4:
                values[rng.random(length) < rng.choice([0.3, 0.3, 0.99])] = np.nan
            case 5:
                values[lo:hi] = np.nan
            case 6:
                values += 1e7 * rng.integers(9, size=40)[np.arange(length) * 40 // length]
            case 7:
                values *= np.logspace(0, -20, length)
            case 8:
                values[:: rng.integers(2, 5)] = rng.choice([np.nan, 1e9])
            case 9:
                values[rng.random(length) < 0.999] = 0
    return values


@pytest.mark.parametrize("seed", range(40))
def test_long_series_keep_nine_digits(seed):
    rng = np.random.default_rng(seed)
    lengths = [(6000, 6000), (3000, 9000), (40_000, 700), (20_000, 20_000)][seed % 4]
    a, b = (spoiled(rng, n, rng.choice([*"dddD"])) for n in lengths)
    maxlag = 400 if seed % 4 == 3 else None
    got = packconv.correlate(a, b, normalize="overlap", maxlag=maxlag)
    lags = packconv.correlation_lags(*lengths, maxlag=maxlag)
    at = np.r_[rng.integers(len(lags), size=100), 0:5, -5:0]
    want = np.array([coefficient(a, b, lag) for lag in lags[at]], got.dtype)
    assert_allclose(got[at], want, rtol=0, atol=1e-9)
    assert not got[at][want == 0].any()


@pytest.fixture
def work(monkeypatch):
    """Runs a call, and returns the samples that it convolved and the pairs that it summed."""
    counts, run_solver, match_pairs = [0, 0], moments.run_solver, moments.match_pairs

    def convolving(kind, dtype, options, rows):
        counts[0] += rows.signal.size + rows.kernels.array.size + rows.out.size
        run_solver(kind, dtype, options, rows)

    def summing(samples, present, taps, places, outputs, firsts, ends, out):
        counts[1] += (ends - firsts).sum()
        match_pairs(samples, present, taps, places, outputs, firsts, ends, out)

    def measure(a, b, **keywords):
        counts[:] = 0, 0
        packconv.correlate(a, b, normalize="overlap", **keywords)
        return tuple(counts)

    for module in moments, overlap:
        monkeypatch.setattr(module, "run_solver", convolving)
    monkeypatch.setattr(moments, "match_pairs", summing)
    return measure


def spoil(rng, values, troubles):
    values, third = values.copy(), len(values) // 3
    for trouble in troubles.split():
        match trouble:
            case "zeros":
                values[:third] = 0
            case "constant":
                values[-third:] = -9999
            case "silence":
                values[:] = 0
            case "step":
                values[third:] += 1e9
            case "stairs":
                values += 1e9 * (np.arange(len(values)) // 300)
            case "gap":
                values[third : 2 * third] = np.nan
            case "stranded":
                values[:third], values[[5, 6, 9]] = np.nan, 1e30
            case "holes":
                values[rng.random(len(values)) < 0.3] = np.nan
            case marker:
                values[rng.integers(len(values))] = float(marker)
    return values


@pytest.mark.parametrize(
    ("length", "maxlag"), [(30_000, None), (32_769, None), (32_769, 500), (300_000, 500)]
)
@pytest.mark.parametrize(
    ("first", "second"),
    [
        ("-9999", ""),
        ("", "1e30"),
        ("-9999 -9999 1e30", "1e30 -9999"),
        ("-9999", "holes"),
        ("1e30", "gap"),
        ("holes 1e30 1e30 -9999", "holes 1e20 1e30"),
        ("holes -9999 1e10 1e20 1e30", "holes -9999 1e10 1e20 1e30"),
        ("holes -1e300", "holes 1e300"),
        ("stranded", ""),
        ("zeros", "holes 1e30"),
        ("zeros", ""),
        ("constant", "holes"),
        ("silence 1", "holes"),
        ("step", "step"),
        ("stairs", "gap"),
    ],
)
def test_odd_values_do_not_make_the_work_quadratic(rng, work, length, maxlag, first, second):
    a, b = rng.standard_normal((2, length))
    usual, _ = work(a, b, maxlag=maxlag)
    convolved, summed = work(spoil(rng, a, first), spoil(rng, b, second), maxlag=maxlag)
    assert convolved < 6 * usual
    assert summed < 4 * usual


def test_the_repair_ends_where_leaving_samples_out_does_not_help(rng, monkeypatch):
    monkeypatch.setattr(recompute, "_ROUNDING", 1.0)  # so that every sample seems to be paired
    a, b = noise(rng, (2, 1500))
    a[700], b[rng.random(1500) < 0.3] = 1e30, np.nan
    check(a, b)


@pytest.mark.parametrize("dtype", "dD")
@pytest.mark.parametrize("last", [0, 1e-9, 1])
@pytest.mark.slow
def test_every_lag_beside_markers_that_stand_alone_in_a_gap(rng, dtype, last):
    a, b = noise(rng, (2, 2500), dtype)
    a[:1200], b[:1000], b[1500:1800:50] = np.nan, 7, -1e7
    a[[5, 6, 90]], a[2000] = [1e30, 1e30, 1e30 * (1 + last)], -999_999
    check(a, b)
    check(b, a)


def test_rows_types_and_dask(rng):
    rows, template = noise(rng, (300, 4), "f"), noise(rng, 50, "h")
    rows[100:200, 2], rows[7, 1] = 5, np.nan
    got = packconv.correlate(rows, template, axis=0, normalize="overlap")
    assert got.dtype == np.float32
    assert_allclose(got.T, [check(row.astype(float), template)[1] for row in rows.T], atol=1e-6)
    lazy = pytest.importorskip("dask.array").from_array(rows, 64)
    assert_allclose(packconv.correlate(lazy, template, axis=0, normalize="overlap"), got, atol=1e-6)
    packed = packconv.correlate(rows, template, "same", axis=0, normalize="overlap", packing="sym")
    assert 1e-4 < abs(packed - got[24:324]).max() < 0.1


def test_min_periods_is_what_pandas_gives(rng):
    pandas = pytest.importorskip("pandas")
    a, b = np.where(rng.random((2, 60)) < 0.3, np.nan, noise(rng, (2, 60)))
    a[30] = 1e9
    for least in 3, 10, 25, 61:
        series, lags = (pandas.Series(a), pandas.Series(b)), range(-70, 71)
        want = [series[0].corr(series[1].shift(lag), min_periods=least) for lag in lags]
        got = packconv.correlate(a, b, maxlag=70, normalize="overlap", min_periods=least)
        assert_allclose(got, want, atol=1e-9)


def test_min_periods_removes_the_false_peaks_beside_a_gap():
    x = np.random.default_rng(0).standard_normal(20_000)
    k, x[8000:9000] = x[3000:3200].copy(), np.nan
    keywords = {"mode": "valid", "normalize": "overlap"}
    usual = packconv.correlate(x, k, **keywords)
    assert_allclose(abs(usual[[7998, 8802]]), 1)
    for least in 0, 1, 2:
        assert_array_equal(packconv.correlate(x, k, min_periods=least, **keywords), usual)

    want, keywords["min_periods"] = usual.copy(), 20
    want[7981:8820] = np.nan
    assert np.flatnonzero(abs(want) > 0.9).tolist() == [3000]
    assert_allclose(packconv.correlate(x, k, **keywords), want)
    assert_allclose(packconv.correlate(k, x, **keywords), want[::-1])
    assert_allclose(packconv.correlate([x, x], k, axis=1, **keywords), [want, want])
    assert_allclose(packconv.explain(x, k, **keywords).result, want)
    lazy = pytest.importorskip("dask.array").from_array(x, 4100)
    results = [packconv.correlate(lazy, k, **keywords | {"min_periods": n}) for n in (2, 20)]
    assert results[0].name != results[1].name
    assert_allclose(pickle.loads(pickle.dumps(results[1])), want, atol=1e-12)


@pytest.mark.parametrize(
    ("keywords", "error", "words"),
    [
        ({"min_periods": -1}, ValueError, "min_periods must be at least 0"),
        ({"min_periods": 2.0}, TypeError, "min_periods must be an integer"),
        ({"min_periods": True}, TypeError, "min_periods must be an integer"),
        *(
            ({"min_periods": 2, "normalize": other}, ValueError, "min_periods .*'overlap'")
            for other in (False, True, "coeff")
        ),
    ],
)
def test_min_periods_is_checked(keywords, error, words):
    for function in packconv.correlate, packconv.explain:
        with pytest.raises(error, match=words):
            function([1, 2, 4], [1, 3], **{"normalize": "overlap", **keywords})
