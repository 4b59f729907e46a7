"""``normalize="overlap"``."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import MODES, noise

import packconv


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


def test_a_spike_does_not_send_every_lag_to_a_direct_sum(rng, monkeypatch):
    from packconv._filters import overlap

    alone, match_alone = [], overlap._match_alone
    monkeypatch.setattr(overlap, "_match_alone", lambda *a: alone.extend(a[2]) or match_alone(*a))
    a, b = noise(rng, (2, 20_000))
    a[10_000], b[:5000] = 1e30, 3
    got = packconv.correlate(a, b, normalize="overlap")
    assert len(alone) < 1000
    assert not got[-5000:-1].any()
    assert_allclose(
        got[::999], [coefficient(a, b, lag) for lag in range(-19_999, 20_000, 999)], atol=1e-9
    )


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
