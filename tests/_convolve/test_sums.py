"""``sum_axis``, and ``normalize="joint"`` in ``correlate``."""

import pickle
import tracemalloc

import numpy as np
import pytest
from numpy.lib.stride_tricks import sliding_window_view
from numpy.testing import assert_allclose, assert_array_equal
from support import MODES, noise

import packconv
from packconv._convolve import sums


def pick(rng, *choices):
    return choices[rng.integers(len(choices))]


def summed(signal, kernels, mode="full", function=np.convolve):
    """NumPy's direct sums in the widest type, with the terms on axis -2."""
    rows = np.broadcast_shapes(signal.shape[:-1], kernels.shape[:-1])
    wide = np.result_type(signal, kernels, np.int64)
    wide = np.result_type(wide, float) if wide.kind in "fc" else wide
    x, k = (np.broadcast_to(a, (*rows, a.shape[-1])).astype(wide) for a in (signal, kernels))
    with np.errstate(invalid="ignore"):
        terms = np.array([function(x[row], k[row], mode) for row in np.ndindex(rows)])
        return terms.reshape(*rows, -1).sum(-2)


@pytest.fixture(params=["spectra", "matrices", "slabs"])
def way(request, monkeypatch):
    """Makes one way of summing floats the cheapest."""
    solver, costs = sums._FloatSumSolver, sums._FloatSumSolver._costs_of_spectra
    spectra, matrices = (0 if request.param == name else 1e99 for name in ("spectra", "matrices"))
    monkeypatch.setattr(solver, "_cost_of_matrices", lambda *_: matrices)
    monkeypatch.setattr(
        solver, "_costs_of_spectra", lambda *a: {k: spectra + v / 1e9 for k, v in costs(*a).items()}
    )
    return request.param


@pytest.mark.parametrize("seed", range(40))
def test_any_layout_is_the_sum_of_the_plain_results(seed, way):
    rng = np.random.default_rng(seed)
    rows = [pick(rng, 1, 2, 3, 11) for _ in range(pick(rng, 0, 1, 2))] + [pick(rng, 1, 2, 5, 19)]
    taps = pick(rng, 1, 2, 17, 33, 300)
    length = taps + pick(rng, 0, 5, 600, 100 if way == "matrices" else 5000)
    signal, kernels = (
        noise(rng, (*(pick(rng, n, n, 1) for n in rows), size), pick(rng, *types))
        for size, types in ((length, "ddffDFeh"), (taps, "ddffF"))
    )
    name, mode = pick(rng, "convolve", "correlate"), pick(rng, *MODES)
    want = summed(signal, kernels, mode, getattr(np, name))
    order = rng.permutation(signal.ndim).tolist()
    axis, sum_axis = order.index(len(rows)), order.index(len(rows) - 1)
    inputs = (x.transpose(order).copy(pick(rng, "C", "K")) for x in (signal, kernels))
    keywords = {"axis": axis, "sum_axis": sum_axis - pick(rng, 0, signal.ndim)}
    got = getattr(packconv, name)(*inputs, mode, **keywords, workers=pick(rng, 1, 2))
    assert got.dtype == np.result_type(signal, kernels)
    assert got.flags.c_contiguous
    del order[sum_axis]
    want = want.transpose([i - (i == len(rows)) for i in order])
    assert_allclose(got, want, atol=300 * np.finfo(got.dtype).eps * abs(want).max(), rtol=0)


def test_nan_and_infinity_stay_local(rng, way):
    signal, kernels = noise(rng, (3, 2000 if way == "matrices" else 30_000)), noise(rng, (2, 3, 50))
    signal[0, 100], signal[1, 1500], signal[2, 1520] = np.nan, np.inf, -np.inf
    got = packconv.convolve(signal, kernels, axis=-1, sum_axis=1)
    assert_allclose(got, summed(signal, kernels), atol=1e-8)
    kernels[1, 2, 7] = np.nan
    got = packconv.convolve(signal, kernels, axis=-1, sum_axis=1)
    assert_allclose(got, summed(signal, kernels), atol=1e-8)


@pytest.mark.parametrize(("loud", "faint"), [(1e36, 1e-36), (1e-30, 1e30), (1e30, 1), (1, 1e-37)])
def test_any_scale(rng, way, loud, faint):
    signal, kernels = noise(rng, (4, 700), "f") * loud, noise(rng, (4, 90), "f") * faint
    got, want = packconv.convolve(signal, kernels, axis=1, sum_axis=0), summed(signal, kernels)
    assert_allclose(got, want, atol=1e-5 * abs(want).max())


def test_integers_are_exact_and_warn_when_they_wrap(rng):
    signal, kernels = rng.integers(2**28, size=(4, 900)), rng.integers(2**26, size=(2, 4, 70))
    got = packconv.convolve(signal, kernels, axis=-1, sum_axis=1)
    assert_array_equal(got, summed(signal, kernels), strict=True)
    ones = np.full((3, 2), 100, np.int8)
    with pytest.warns(RuntimeWarning, match="overflowed int8"):
        assert packconv.convolve(ones, ones[:, :1] // 100, axis=1, sum_axis=0).tolist() == [44, 44]
    flags = np.array([[True, False, False], [True, False, True]])
    assert packconv.convolve(flags, [True], axis=1, sum_axis=0).tolist() == [True, False, True]


@pytest.mark.parametrize(
    "keywords",
    [
        *({"boundary": name} for name in ("reflect", "wrap")),
        *({"normalize": name} for name in (True, "cosine", "overlap", "biased", "unbiased")),
        {"maxlag": 3},
        {"maxlag": 900},
        {"maxlag": 900, "normalize": "overlap"},
        {"packing": "asym2", "levels": 100, "block_size": 4000},
        {"snr_db": 20},
        {"backend": "scipy_fft"},
        {"dtype": np.longdouble},
    ],
    ids=str,
)
@pytest.mark.parametrize("is_lazy", [False, True])
def test_other_keywords_and_dask(rng, keywords, is_lazy):
    signal, kernels = noise(rng, (700, 3, 1)), noise(rng, (40, 3, 2))
    plain = {key: value for key, value in keywords.items() if key != "snr_db"}
    want = packconv.correlate(signal, kernels, axis=0, **plain).sum(1)
    if is_lazy:
        signal = pytest.importorskip("dask.array").from_array(signal, (250, 2, 1))
    got = np.asarray(packconv.correlate(signal, kernels, axis=0, sum_axis=1, **keywords))
    assert_allclose(got, want, atol=1e4 if is_lazy and "levels" in keywords else 1e-9, strict=True)


def test_memmaps_out_and_memory(rng, tmp_path):
    signal = np.memmap(tmp_path / "in", "f", "w+", shape=(400_000, 16))
    signal[:] = noise(rng, signal.shape, "f")
    kernels = noise(rng, (64, 16, 8), "f")
    out = np.memmap(tmp_path / "out", "f", "w+", shape=(400_000, 8))
    tracemalloc.start()
    got = packconv.convolve(signal[..., None], kernels, "same", axis=0, sum_axis=1, out=out)
    assert tracemalloc.get_traced_memory()[1] < out.nbytes / 2
    tracemalloc.stop()
    assert got is out
    want = summed(signal[-500:].T, kernels.T, "same").T
    assert_allclose(out[-400:], want[-400:], atol=1)


def test_threads_change_no_bit(rng):
    inputs = noise(rng, (5, 90_000), "f"), noise(rng, (11, 5, 200), "f")
    assert_array_equal(*(packconv.convolve(*inputs, axis=2, sum_axis=1, workers=n) for n in (1, 3)))


def test_no_terms_sum_to_zero():
    got = packconv.convolve(np.ones((0, 9)), np.ones((2, 0, 3)), axis=-1, sum_axis=1)
    assert_array_equal(got, np.zeros((2, 11)), strict=True)


@pytest.mark.parametrize(("taps", "dtype"), [(30, "d"), (6000, "d"), (30, "l")])
def test_a_stream(rng, taps, dtype):
    signal, kernels = noise(rng, (3000, 3, 1), dtype), noise(rng, (taps, 3, 2), dtype)
    convolver, parts = packconv.Convolver(kernels, axis=0, sum_axis=1), []
    for chunk in np.split(signal, [0, 1, 200, 300, 2000]):
        parts.append(convolver.process(chunk))
        convolver = pickle.loads(pickle.dumps(convolver))
    want = summed(signal.T, kernels.T).T
    assert_allclose(np.concatenate([*parts, convolver.flush()]), want, atol=1e-10)
    assert_allclose(convolver(signal), want, atol=1e-10)
    assert convolver.sum_axis == 1
    assert convolver.flush().shape == (taps - 1, 2)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"sum_axis": 0}, "sum_axis needs axis"),
        ({"axis": 1, "sum_axis": -1}, "not the axis of time"),
        ({"axis": 1, "sum_axis": 2}, "one of the 2 axes"),
        ({"axis": 1, "sum_axis": 0.0}, "sum_axis must be an integer"),
        ({"axis": 1, "normalize": "joint"}, "needs sum_axis"),
        ({"axis": 1, "sum_axis": 0, "normalize": "coeff"}, "use 'joint'"),
        ({"axis": 1, "sum_axis": 0, "out": np.empty((2, 11))}, r"has shape \(11,\)"),
    ],
)
def test_errors(keywords, message):
    with pytest.raises((ValueError, TypeError), match=message):
        packconv.correlate(np.ones((2, 9)), np.ones((2, 3)), **keywords)


def joint(signal, template):
    def unit(windows):
        windows = windows.astype(np.clongdouble) - windows[..., :1]
        windows -= windows.mean(-1, keepdims=True)
        peaks = abs(windows).max((0, 2), keepdims=True)
        windows /= np.where(peaks == 0, 1, peaks)
        return windows / np.maximum(np.sqrt((abs(windows) ** 2).sum((0, 2), keepdims=True)), 1)

    with np.errstate(invalid="ignore"):
        windows = unit(sliding_window_view(signal, template.shape[1], 1))
        return (windows * unit(template[:, None]).conj()).sum((0, 2)).astype(complex)


@pytest.mark.parametrize("dtype", "dD")
@pytest.mark.parametrize("scale", [1, 1e-200, 1e200])
def test_joint_coefficients(rng, dtype, scale):
    signal, template = noise(rng, (3, 3000), dtype), noise(rng, (3, 40), dtype)
    signal *= [[1], [30], [0.1]]
    template[2] = 5
    signal[1, 500:] += 1e9
    signal[:, 1000:1200], signal[0, 1500], signal[2, 2000] = 3, 1e30, np.nan
    signal[:, 2500:2540] = 7 * template + [[1], [2], [3]]
    keywords = {"axis": 1, "sum_axis": 0, "normalize": "joint"}
    got = packconv.correlate(signal * scale, template, "valid", **keywords)
    assert_allclose(got, joint(signal * scale, template), atol=1e-9)
    assert not got[1000:1161].any()
    assert np.nanargmax(abs(got)) == 2500
    padded = np.pad(signal[:, :100], ((0, 0), (39, 39)))
    got = packconv.correlate(signal[:, :100], template, **keywords)
    assert_allclose(got, joint(padded, template), atol=1e-9)


def test_joint_is_opencv_s_score_for_colour(rng):
    cv2 = pytest.importorskip("cv2")
    row = rng.random((500, 3), "f")
    want = cv2.matchTemplate(row[None], row[None, 90:130], cv2.TM_CCOEFF_NORMED)[0]
    got = packconv.correlate(row, row[90:130], "valid", axis=0, sum_axis=1, normalize="joint")
    assert_allclose(got, want, atol=1e-4, strict=True)
