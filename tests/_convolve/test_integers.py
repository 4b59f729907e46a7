"""Integer results against Python's own integers."""

import warnings

import numpy as np
import pytest
import scipy.signal
from numpy.testing import assert_array_equal

import packconv
from packconv._engine.floats import FloatSolver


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


@pytest.mark.parametrize("types", ["ll", "hB", "LL", "??", "?i", (">i4", ">i4")], ids=str)
def test_small_calls_are_never_cut_into_slabs(rng, monkeypatch, types):
    a, b = (rng.integers(0, 9, n).astype(t) for n, t in zip((64, 8), types, strict=True))
    monkeypatch.delattr("packconv._engine.rows.Rows.slabs")
    for name in "convolve", "correlate":
        for mode in "full", "same", "valid":
            for pair in (a, b), (b, a):
                want = getattr(scipy.signal, name)(*(x.astype(int) for x in pair), mode)
                want = want.astype(np.promote_types(*types))
                assert_array_equal(
                    getattr(packconv, name)(*pair, mode, workers=1), want, strict=True
                )


@pytest.mark.parametrize("taps", [1, 3, 64])
def test_small_calls_are_exact_on_both_sides_of_2_to_the_53(taps):
    for value in 2**53 // taps - 1, 2**53 // taps, 2**53 // taps + 1, 2**53 // taps + 2:
        got = packconv.convolve(np.full(taps, value), np.ones(taps, int))
        assert got[:taps].tolist() == [value * (i + 1) for i in range(taps)]


def test_python_integers_beyond_64_bits():
    assert packconv.convolve([2**70, 1], [3, 1]).tolist() == [3 * 2**70, 2**70 + 3, 1]


@pytest.mark.parametrize("value", [470001, 2**21 + 1, 21_000_001])
def test_a_kernel_that_is_cut_up_stays_exact(value):
    a = np.full(20120, value)
    want = [20000 * value**2] * 121
    assert packconv.convolve(a, a[:20000], "valid").tolist() == want
    assert packconv.correlate(a, a[:20000], maxlag=120)[120:].tolist() == want
    convolver = packconv.Convolver(a[:20000])
    convolver.process(a[:19999])
    assert np.concatenate([convolver.process(a[:n]) for n in (100, 17, 4)]).tolist() == want


@pytest.mark.parametrize("method", ["direct", "fft"])
def test_wide_products_that_cancel_do_not_warn(rng, method):
    for half in [1, *rng.integers(1, 8000, 20)]:
        a, b = rng.integers(2**62, 2**63 - 1, (2, half))
        assert packconv.correlate(np.r_[a, b], np.r_[b, -a], "valid", method).tolist() == [0]


@pytest.mark.parametrize("name", ["convolve", "correlate", "fftconvolve"])
def test_several_axes_wrap_with_a_warning(name):
    function, a, b = getattr(packconv, name), np.full((3, 1), 300), np.full((2, 1), 300)
    true = np.array([[1], [2], [2], [1]]) * 90000
    with pytest.warns(RuntimeWarning, match="dtype=") as caught:
        assert_array_equal(function(a, b, dtype="i2"), true.astype("i2"), strict=True)
    assert caught[0].filename == __file__
    with pytest.warns(RuntimeWarning, match="dtype="):
        function(a.astype("i2"), b[:1].astype("i2"))
    assert_array_equal(function(a, b, dtype="i4"), true.astype("i4"), strict=True)


def test_scalars_wrap_with_a_warning():
    with pytest.warns(RuntimeWarning, match="dtype="):
        assert packconv.convolve(2**40 + 1, 2**40 + 1) == 2**41 + 1


@pytest.mark.parametrize("method", ["auto", "direct", "fft"])
def test_several_axes_are_exact(rng, method):
    a, b = rng.integers(-(2**28), 2**28, (30, 30)), rng.integers(-(2**28), 2**28, (9, 9))
    for x, k in (a, b), (a > 2**27, b > 2**28 - 2**24):
        want = scipy.signal.convolve(x.astype(int), k.astype(int), "same", "direct").astype(x.dtype)
        assert_array_equal(packconv.convolve(x, k, "same", method), want, strict=True)


@pytest.mark.parametrize("mode", ["full", "valid"])
@pytest.mark.parametrize(
    ("shapes", "dtype", "markers"),
    [
        (((20_000,), (150,)), np.int64, (2**50, None)),
        (((20_000,), (150,)), np.int64, (None, -(2**45))),
        (((20_000,), (150,)), np.int64, (-(2**63), 2**63 - 1)),
        (((150,), (20_000,)), np.uint64, (2**40, 2**64 - 1)),
        (((20_000,), (150,)), np.int32, (-(2**31), 2**31 - 1)),
        (((3, 1, 4000), (2, 150)), np.int64, (2**40, 2**20)),
    ],
)
def test_a_few_wide_values_do_not_cut_all_into_limbs(
    rng, monkeypatch, mode, shapes, dtype, markers
):
    inputs = [rng.integers(-99 * (dtype != np.uint64), 99, shape).astype(dtype) for shape in shapes]
    for values, marker in zip(inputs, markers, strict=True):
        if marker is not None:
            values.flat[[0, values.size // 2, -1]] = marker
    passes, run = [], FloatSolver.run
    monkeypatch.setattr(FloatSolver, "run", lambda self, rows: passes.append(1) or run(self, rows))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        got = packconv.convolve(*inputs, mode, axis=-1)
    assert len(passes) == 1

    rows = got.shape[:-1]
    a, b = (np.broadcast_to(x, (*rows, x.shape[-1])) for x in inputs)
    for row in np.ndindex(rows):
        assert np.array_equal(got[row], np.convolve(a[row], b[row], mode))
    rough = [np.convolve(a[row] * 1.0, b[row] * 1.0, mode) for row in np.ndindex(rows)]
    assert len(caught) == (np.abs(rough).max() > np.iinfo(dtype).max)


@pytest.mark.parametrize("shape", [70, 7, (3, 2000), 150_000], ids=str)
@pytest.mark.parametrize("mode", ["full", "same", "valid"])
def test_wide_integers_under_few_taps_need_no_limbs(rng, shape, mode, monkeypatch):
    monkeypatch.delattr("packconv._convolve.integers._limbs")
    signal, kernel = rng.integers(-(2**29), 2**29, shape)[..., ::-1], rng.integers(0, 2**29, 7)
    want = np.apply_along_axis(np.correlate, -1, signal, kernel, mode)
    assert np.array_equal(packconv.correlate(signal, kernel, mode, axis=-1), want)


@pytest.mark.parametrize("sign", [1, -1])
def test_wide_integers_that_just_overflow_still_warn(sign):
    signal, kernel = np.array([0, sign * 2**31, sign * 2**31]), np.array([2**31, 2**31 + 1])
    with pytest.warns(RuntimeWarning, match="wrapped"):
        assert np.array_equal(packconv.convolve(signal, kernel), np.convolve(signal, kernel))
