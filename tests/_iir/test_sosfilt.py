"""Recursive filters have SciPy's bits, whichever way they are computed."""

import numpy as np
import pytest
import scipy.signal
from support import computed_calls, noise

import packconv
from packconv._iir import cascade

if cascade.obstacle(np.dtype("d"), 2, True):
    pytest.skip("this SciPy fuses its multiply-adds", allow_module_level=True)


def butter(order, band, kind="low"):
    return scipy.signal.butter(order, band, kind, output="sos")


FILTERS = {
    "fast": butter(5, 0.3),
    "band": butter(8, [0.1, 0.4], "band"),
    "slow": butter(4, 0.002),
    "integrator": np.array([[1.0, 0, 0, 1, -1, 0]]),
    "unstable": np.array([[1, 0.5, 0, 1, -1.01, 0.001]]),
}


def assert_bits(got, want):
    for ours, theirs in zip(got, want, strict=True) if type(want) is tuple else [(got, want)]:
        assert (ours.shape, ours.dtype) == (theirs.shape, theirs.dtype)
        assert ours.tobytes() == theirs.tobytes()


def awkward(rng, kind, length):
    x = rng.standard_normal(length)
    if kind == "steps":
        return x[np.arange(length) // 7001]
    if kind == "fades":  # to subnormals, where rounding keeps a state from ever reaching zero
        x[length // 9 : length // 2] = x[-length // 5 :] = 0
    elif kind in ("nan", "inf"):
        x[length // 3] = float(kind)
    elif kind == "spikes":
        x[::9973] = 1e200
    return x


@pytest.mark.parametrize("kind", ["noise", "steps", "fades", "nan", "inf", "spikes"])
@pytest.mark.parametrize("name", FILTERS)
@pytest.mark.parametrize("always_cut", [False, True])
def test_one_long_row(rng, monkeypatch, name, kind, always_cut):
    if always_cut:
        monkeypatch.setattr(cascade.Cascade, "_memory", 1)
    sos, x = FILTERS[name], awkward(rng, kind, 150_003)
    zi = rng.standard_normal((len(sos), 2))
    for workers in 1, 3:
        got = packconv.sosfilt(sos, x, zi=zi, workers=workers)
        assert_bits(got, scipy.signal.sosfilt(sos, x, zi=zi))
    if name != "integrator":  # which has no steady state
        assert_bits(packconv.sosfiltfilt(sos, x), scipy.signal.sosfiltfilt(sos, x))


def test_a_fast_filter_runs_on_every_lane():
    assert cascade.Cascade(FILTERS["fast"], True, 1)._count_parts(1, 10**6) >= 2
    assert cascade.Cascade(FILTERS["slow"], True, 1)._count_parts(1, 10**6) == 0


def random_signal(rng, shortest):
    shape = list(rng.choice([1, 2, 3, 9, 17], rng.integers(1, 4)))
    axis = int(rng.integers(-len(shape), len(shape)))
    shape[axis] = shortest + rng.choice([0, 1, 15, 16, 700, 20_000 if np.prod(shape) < 20 else 70])
    x = noise(rng, shape, rng.choice(["f8", "f8", "f4", "f4", "i2", "i8", "f2", ">f8"]))
    return rng.choice([np.asarray, np.asfortranarray, np.flip])(x), axis


@pytest.mark.parametrize("seed", range(150))
def test_any_layout_and_type(seed):
    rng = np.random.default_rng(seed)
    sos = butter(rng.integers(1, 12), rng.uniform(0.1, 0.9)).astype(rng.choice(list("ddfDg")))
    x, axis = random_signal(rng, 1)
    shape = [*x.shape]
    shape[axis] = 2
    zi = noise(rng, (len(sos), *shape), rng.choice(list("df"))) if seed % 2 else None
    before = x.copy(), None if zi is None else zi.copy()
    got, want = packconv.sosfilt(sos, x, axis, zi), scipy.signal.sosfilt(sos, x, axis, zi)
    np.testing.assert_equal((x, zi), before)
    if sos.dtype == "g":  # whose bytes have padding
        return np.testing.assert_equal(got, want)
    assert_bits(got, want)
    x, axis = random_signal(rng, 40)
    pad = [None, "odd", "even", "constant"][seed % 4], [None, 0, 1, 39][rng.integers(4)]
    assert_bits(
        packconv.sosfiltfilt(sos, x, axis, *pad), scipy.signal.sosfiltfilt(sos, x, axis, *pad)
    )


@pytest.mark.parametrize("seed", range(80))
def test_the_stand_ins(eager, seed):
    rng = np.random.default_rng(seed)
    order, dtype = rng.integers(1, 7), rng.choice(list("df"))
    b, a = (1.7 * each.astype(dtype) for each in scipy.signal.butter(order, rng.uniform(0.2, 0.8)))
    b, sos = [b, b[:1], np.tile(b, 2)][seed % 3], butter(order, 0.2)
    x, axis = random_signal(rng, 60)
    shape = [*x.shape]
    shape[axis] = max(len(b), len(a)) - 1
    x, zi = x.astype("f") if x.dtype == "e" else x, noise(rng, shape, dtype)

    def results():
        return (
            scipy.signal.lfilter(b, a, x, axis),
            *scipy.signal.lfilter(b, a, x, axis, zi),
            scipy.signal.filtfilt(b, a, x, axis),
            scipy.signal.sosfilt(sos, x, axis),
            scipy.signal.sosfiltfilt(sos, x, axis),
        )

    want = results()
    with packconv.patch_scipy(deep=True) as tally:
        got = results()
    assert_bits(got, want)
    assert [each.flags.c_contiguous for each in got] == [each.flags.c_contiguous for each in want]
    assert computed_calls(tally) >= 5


def test_decimate_keeps_its_bits(rng):
    x = noise(rng, (3, 100_000))
    want = scipy.signal.decimate(x, 3)
    with packconv.patch_scipy(deep=True) as tally:
        assert_bits(scipy.signal.decimate(x, 3), want)
    assert computed_calls(tally) == 2


def test_a_scipy_that_rounds_differently_gets_the_call(monkeypatch, rng):
    original, sos, x = scipy.signal.sosfilt, FILTERS["fast"], noise(rng, 99)
    monkeypatch.setattr(scipy.signal, "sosfilt", lambda *given: np.nextafter(original(*given), 1e9))
    monkeypatch.setattr(cascade, "_has_scipys_bits", cascade._has_scipys_bits.__wrapped__)
    assert_bits(packconv.sosfilt(sos, x), scipy.signal.sosfilt(sos, x))


@pytest.mark.parametrize(
    ("function", "change", "message"),
    [
        ("sosfilt", {"sos": np.ones((2, 5))}, "sos array must be shape"),
        ("sosfilt", {"sos": np.full((1, 6), 2)}, "divide each section"),
        ("sosfilt", {"x": 1.0}, "x must be at least 1-D"),
        ("sosfilt", {"x": np.ma.masked_equal([1.0, 0], 0)}, "x is masked"),
        ("sosfilt", {"axis": 1}, "axis 1 is out of bounds"),
        ("sosfilt", {"zi": np.zeros(2)}, r"zi shape.*\(3, 2\)"),
        ("sosfilt", {"workers": 0}, "workers"),
        ("sosfiltfilt", {"padtype": "odds"}, "padtype"),
        ("sosfiltfilt", {"padlen": -1}, "padlen must be at least 0"),
        ("sosfiltfilt", {"padlen": 50}, "smaller padlen"),
    ],
)
def test_bad_input(function, change, message):
    with pytest.raises((ValueError, TypeError), match=message):
        getattr(packconv, function)(**{"sos": FILTERS["fast"], "x": np.ones(50)} | change)
