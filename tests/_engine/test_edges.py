"""``boundary=``, against ``numpy.pad`` and ``scipy.ndimage``."""

import tracemalloc

import numpy as np
import pytest
import scipy.ndimage
import scipy.signal
from numpy.testing import assert_array_equal
from support import MODES, assert_same, noise, snr

import packconv

PADS = {"reflect": "symmetric", "mirror": "reflect", "nearest": "edge", "wrap": "wrap"}
pytestmark = pytest.mark.parametrize("boundary", PADS)


def expected(signal, kernel, mode, boundary):
    padded = np.pad(signal, [(taps - 1,) * 2 for taps in kernel.shape], PADS[boundary])
    full = scipy.signal.convolve(padded, kernel, "valid", "direct")
    sizes = list(zip(signal.shape, kernel.shape, strict=True))
    if mode == "same":
        return full[tuple(slice((m - 1) // 2, (m - 1) // 2 + n) for n, m in sizes)]
    return full[tuple(slice(min(n) - 1, max(n)) for n in sizes)] if mode == "valid" else full


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize("dtype", "dFlg")
def test_any_lengths(rng, boundary, mode, dtype):
    for shapes in [
        (1, 1),
        (1, 4),
        (2, 9),
        (7, 30),
        (30, 7),
        (40_000, 1),
        (40_000, 200),
        ((3, 4), (8, 9)),
        ((1, 9), (3, 9)),
        ((200, 210), (4, 5)),
        ((30, 40, 50), (2, 1, 3)),
    ]:
        if dtype == "g" and np.ndim(shapes) > 1:
            continue
        signal, kernel = (noise(rng, shape, dtype) for shape in shapes)
        check = assert_array_equal if dtype == "l" else assert_same
        check(
            packconv.convolve(signal, kernel, mode, boundary=boundary),
            expected(signal, kernel, mode, boundary),
        )
        check(
            packconv.correlate(signal, kernel, mode, boundary=boundary),
            expected(signal, np.flip(kernel).conj(), mode, boundary),
        )


def test_the_words_are_ndimages(rng, boundary):
    signal, kernel = noise(rng, (3000, 40)), noise(rng, 9)
    for axis in 0, 1:
        got = packconv.convolve(signal, kernel, "same", axis=axis, boundary=boundary)
        assert_same(got, scipy.ndimage.convolve1d(signal, kernel, axis, mode=boundary))


@pytest.mark.parametrize(
    "shapes", [((20_000,), (3, 50)), ((2, 1, 9000), (1, 3, 50)), ((9000, 60), (9000, 31))]
)
def test_banks_and_their_report(rng, boundary, shapes):
    signal, kernel = (noise(rng, shape) for shape in shapes)
    report = packconv.explain(signal, kernel, "same", axis=-1, boundary=boundary)
    covered = np.zeros((report.result.size // signal.shape[-1], signal.shape[-1]), int)
    for block in report.blocks:
        covered[block.row, block.start : block.stop] += 1
    assert (covered == 1).all()
    want = np.vectorize(lambda x, k: expected(x, k, "same", boundary), signature="(n),(m)->(n)")
    assert_same(report.result[-3:], want(signal[-3:] if signal.ndim > 1 else signal, kernel[-3:]))


def test_other_keywords(rng, boundary):
    signal, kernel = noise(rng, 50_000), noise(rng, 300)
    want = expected(signal, kernel, "full", boundary)
    assert snr(packconv.convolve(signal, kernel, snr_db=50, boundary=boundary), want) >= 50
    assert 30 < snr(packconv.convolve(signal, kernel, "sym", boundary=boundary), want) < 90
    padded = np.pad(signal, 500, PADS[boundary])
    got = packconv.correlate(signal, kernel, maxlag=500, boundary=boundary)
    assert_same(got, np.correlate(padded, kernel)[:1001])
    got = packconv.correlate(signal, kernel, normalize=True, boundary=boundary)
    assert got[0] == pytest.approx(np.corrcoef(padded[201:501], kernel)[0, 1])
    signal[1] = np.nan
    got = packconv.convolve(signal, kernel, boundary=boundary)
    assert_array_equal(np.isnan(got), np.isnan(expected(signal, kernel, "full", boundary)))


@pytest.mark.parametrize("shape", [(2**23,), (2**18, 32)])
def test_a_memmap_is_not_copied(tmp_path, boundary, shape):
    source, target = (np.memmap(tmp_path / name, "f", "w+", shape=shape) for name in "ab")
    source[:] = 1
    tracemalloc.start()
    packconv.convolve(source, np.ones(31, "f"), "same", axis=-1, out=target, boundary=boundary)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < source.nbytes / 4
    assert target.min() == target.max() == 31


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize(
    ("length", "chunk", "taps"), [(500, 70, 21), (500, 7, 40), (5, 2, 18), (1, 1, 1)]
)
def test_dask(rng, boundary, mode, length, chunk, taps):
    signal, kernel = noise(rng, (length, 3)), noise(rng, taps)
    lazy = pytest.importorskip("dask.array").from_array(signal, (chunk, 2))
    got = packconv.convolve(lazy, kernel, mode, axis=0, boundary=boundary)
    assert_same(got.compute(), np.stack([expected(x, kernel, mode, boundary) for x in signal.T], 1))


def test_errors(boundary):
    with pytest.raises(ValueError, match="boundary must be one of"):
        packconv.convolve([1], [1], boundary=boundary.upper())
    with pytest.raises(ValueError, match="omit boundary"):
        packconv.correlate([1], [1], normalize="overlap", boundary=boundary)
