"""Convolution over several axes."""

import itertools
import math
import tracemalloc

import numpy as np
import pytest
import scipy.signal
from numpy.testing import assert_allclose, assert_array_equal
from support import MODES, PACKINGS, assert_same, noise, snr

import packconv


def summed(signal, kernel, mode="full"):
    """One shifted copy for each tap, in the type of the inputs."""
    full = np.zeros(np.add(signal.shape, kernel.shape) - 1, np.result_type(signal, kernel))
    with np.errstate(invalid="ignore"):
        for index in np.ndindex(kernel.shape):
            full[tuple(map(slice, index, np.add(index, signal.shape)))] += kernel[index] * signal
    ends = {
        "full": lambda n, m: (0, None),
        "same": lambda n, m: ((m - 1) // 2, (m - 1) // 2 + n),
        "valid": lambda n, m: (min(n, m) - 1, max(n, m)),
    }
    return full[tuple(slice(*x) for x in map(ends[mode], signal.shape, kernel.shape))]


def outcome(function, *arguments, **keywords):
    try:
        return function(*arguments, **keywords)
    except ValueError:
        return None


@pytest.mark.parametrize("seed", range(12))
def test_random_shapes_agree_with_scipy(seed):
    rng = np.random.default_rng(seed)
    for _ in range(40):
        ndim = rng.integers(2, 5)
        most = {2: 120, 3: 24, 4: 9}[ndim]
        a, b = (
            noise(rng, np.where(rng.random(ndim) < 0.2, 1, rng.integers(1, top, ndim)), dtype)
            for top, dtype in zip(
                rng.permutation([most, most // 3 + 2]), rng.choice([*"ddffDF"], 2), strict=True
            )
        )
        a, b = (rng.choice([np.asfortranarray, np.flip, np.asarray])(x) for x in (a, b))
        mode, name = rng.choice(MODES), rng.choice(["convolve", "correlate", "fftconvolve"])
        keywords = {"method": rng.choice(["auto", "direct", "fft"])}
        keywords |= {"block_size": int(rng.integers(1, 900))} if rng.random() < 0.2 else {}
        axes = (
            {"axes": rng.permutation(ndim)[: rng.integers(1, ndim + 1)]} if name[0] == "f" else {}
        )
        wide = (x.astype(np.result_type(x, float)) for x in (a, b))
        want = outcome(getattr(scipy.signal, name), *wide, mode, **axes)
        got = outcome(getattr(packconv, name), a, b, mode, **axes, **keywords)
        assert (got is None) == (want is None)
        if want is not None:
            assert_same(got, want.astype(np.result_type(a, b)))


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize(
    "shapes", [((90, 1201), (3, 4)), ((70, 999), (13, 9)), ((20, 90, 301), (3, 2, 4))]
)
def test_wide_arrays_are_cut_into_strips(rng, backend, mode, shapes):
    signal, kernel = (noise(rng, shape) for shape in shapes)
    report = packconv.explain(signal, kernel, mode, backend=backend, workers=2)
    assert_same(report.result, summed(signal, kernel, mode))
    assert {block.backend for block in report.blocks} == {backend}
    assert sum(block.stop - block.start for block in report.blocks) == report.result.size
    assert_array_equal(
        report.result, packconv.convolve(signal, kernel, mode, backend=backend, workers=1)
    )


def test_lines_longer_than_a_partial_sum(rng):
    signal, kernel = noise(rng, (9, 700), "f"), noise(rng, (4, 300), "f")
    want = summed(signal.astype(float), kernel).astype("f")
    assert_same(packconv.convolve(signal, kernel, method="direct"), want)


@pytest.mark.parametrize(
    "keywords",
    [
        {},
        {"method": "fft"},
        {"method": "direct"},
        {"snr_db": 40},
        {"packing": "sym"},
        {"packing": "asym2", "method": "direct"},
    ],
    ids=str,
)
def test_nan_and_infinity_reach_only_what_they_touch(rng, keywords):
    signal, kernel = noise(rng, (150, 700)), noise(rng, (7, 6))
    signal[0, -1], signal[40, 0], signal[90, 333], signal[92, 335] = np.nan, np.nan, np.inf, -np.inf
    got, want = packconv.convolve(signal, kernel, **keywords), summed(signal, kernel)
    assert_array_equal(np.where(np.isfinite(got), 0, got), np.where(np.isfinite(want), 0, want))
    assert snr(got[np.isfinite(want)], want[np.isfinite(want)]) > 20
    signal, kernel[1, 4] = noise(rng, (40, 50)), np.nan
    got = packconv.convolve(signal, kernel, **keywords)
    assert_array_equal(np.isnan(got), np.isnan(summed(signal, kernel)))


@pytest.mark.parametrize("method", ["auto", "fft"])
@pytest.mark.parametrize("bits", [1, 8, 21, 28])
def test_integers_are_exact(rng, method, bits):
    signal, kernel = (rng.integers(-(2**bits), 2**bits, shape) for shape in [(800, 700), (6, 7)])
    assert_array_equal(
        packconv.convolve(signal, kernel, "same", method),
        summed(signal, kernel, "same"),
        strict=True,
    )
    masks = signal[:99] > 2**bits * 0.9, kernel > 0
    assert_array_equal(packconv.convolve(*masks, method=method), summed(*masks), strict=True)


@pytest.mark.parametrize("dtype", ["e", ">f8"])
def test_types_that_the_driver_cannot_read(rng, dtype):
    signal, kernel = ((noise(rng, shape) / 64).astype(dtype) for shape in [(900, 700), (3, 3)])
    want = summed(signal.astype(float), kernel).astype(np.result_type(signal))
    assert_same(packconv.convolve(signal, kernel), want)


def test_quiet_outputs_are_as_true_as_a_direct_sum(rng):
    image, bell = rng.random((200, 600)), np.exp(-(np.linspace(-4, 4, 25) ** 2))
    image[50:120, 100:400], image[170, 500] = 0, 1e30
    kernel = np.outer(bell, bell)
    assert_allclose(
        packconv.convolve(image, kernel, backend="native_fft"), summed(image, kernel), rtol=1e-8
    )
    kernel = rng.random((50, 50))
    assert_allclose(packconv.convolve2d(image, kernel), summed(image, kernel), rtol=1e-8)


@pytest.mark.parametrize("packing", PACKINGS)
@pytest.mark.parametrize("method", ["direct", "fft"])
def test_a_packing_convolves_the_companded_values(rng, packing, method):
    signal, kernel = rng.integers(-3, 4, (120, 500)), rng.integers(-3, 4, (5, 6))
    report = packconv.explain(signal, kernel, packing=packing, levels=3, method=method)
    assert packing in {block.packing for block in report.blocks}
    assert_allclose(
        report.result,
        summed(signal, kernel),
        atol=max(b.unpacking_error for b in report.blocks) + 1e-9,
    )
    signal, kernel = noise(rng, (300, 300)), noise(rng, (15, 15))
    report = packconv.explain(signal, kernel, packing, method=method)
    measured = [block.snr_db for block in report.blocks]
    assert (
        15 < min(measured) - 0.1 < snr(report.result, summed(signal, kernel)) < max(measured) + 0.1
    )


@pytest.mark.parametrize("keywords", [{}, {"method": "fft"}, {"packing": "asym2"}], ids=str)
def test_the_floor_counts_only_the_outputs_that_are_kept(rng, keywords):
    """Windows that wrap from the end of a ramp to its start are loud."""
    image = 1e4 * np.arange(400.0) + rng.standard_normal((300, 400))
    kernel = np.outer(np.hanning(11), np.diff(np.pad(np.hanning(9), 2), 2))
    want = packconv.convolve(image, kernel, "valid")
    for floor in 20, 40, 60:
        assert (
            snr(packconv.convolve(image, kernel, "valid", snr_db=floor, **keywords), want) >= floor
        )
    report = packconv.explain(noise(rng, (300, 400)), noise(rng, (11, 11)), snr_db=30, **keywords)
    assert "full precision" not in {block.scheme for block in report.blocks[:-1]}


@pytest.mark.parametrize("keywords", [{}, {"boundary": "mirror"}, {"snr_db": 40}], ids=str)
def test_a_large_image_is_not_copied(keywords):
    image, out = np.ones((3000, 3000), "f"), np.empty((3000, 3000), "f")
    tracemalloc.start()
    packconv.convolve(image, np.ones((31, 31), "f"), "same", out=out, workers=1, **keywords)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < image.nbytes / 6
    assert out[1500, 1500] == pytest.approx(961, 1e-3)


def test_input_that_is_1d_in_effect_runs_as_rows(rng):
    rows, taps = noise(rng, (2, 5000)), noise(rng, (1, 300))
    assert_array_equal(packconv.oaconvolve(rows, taps), packconv.convolve(rows, taps, axis=1))
    assert_array_equal(
        packconv.correlate(rows.T, taps.T, "sym"), packconv.correlate(rows.T, taps.T, "sym", axis=0)
    )
    lazy = packconv.convolve(pytest.importorskip("dask.array").from_array(rows, 900), taps)
    assert_same(lazy.compute(), summed(rows, taps))


def test_many_small_kernels_keep_nan_local(rng):
    images, kernels = noise(rng, (40, 8, 8)), noise(rng, (40, 3, 3))
    for value in 1, np.nan:
        images[7, 0, 0] = value
        assert_same(
            packconv.fftconvolve(images, kernels, axes=(1, 2)),
            np.array(list(map(summed, images, kernels))),
        )


@pytest.mark.parametrize("name", ["convolve2d", "correlate2d"])
@pytest.mark.parametrize("dtype", "dfDl")
def test_the_2d_functions_agree_with_scipy(rng, name, dtype):
    shapes = [(1, 1), (1, 6), (5, 1), (4, 4), (3, 8), (9, 7), (190, 200)]
    edges = [(), ("fill", 3), ("wrap",), ("symm",)]
    for first, second, mode, edge in itertools.product(shapes, shapes[:-1], MODES, edges):
        arguments = noise(rng, first, dtype), noise(rng, second, dtype), mode, *edge
        want, got = (
            outcome(getattr(module, name), *arguments) for module in (scipy.signal, packconv)
        )
        assert (got is None) == (want is None)
        if want is None:
            continue
        if name == "correlate2d" and mode == "valid" and math.prod(second) > math.prod(first):
            want = scipy.signal.correlate(*arguments[:3])  # correlate2d conjugates the wrong one
        assert got.dtype == want.dtype
        assert_allclose(got, want, rtol=0, atol={"f": 0.1, "l": 0}.get(dtype, 1e-9), strict=True)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"boundary": "reflect"}, "boundary='reflect'"),
        ({"fillvalue": [1, 2]}, "fillvalue"),
        ({"fillvalue": 0.5}, "convert in1 to float64"),
        ({"fillvalue": 1j}, "fillvalue"),
        ({"mode": "valid"}, "at least as large"),
        ({"out": np.zeros((2, 2), int)}, "out has shape"),
    ],
)
def test_errors_name_the_argument(keywords, message):
    with pytest.raises(ValueError, match=message):
        packconv.convolve2d(np.ones((3, 4), int), np.ones((4, 3), int), **keywords)
