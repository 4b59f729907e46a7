"""Small kernels on images, which the image core reads and writes in place."""

import numpy as np
import pytest
import scipy.ndimage
import scipy.signal
from numpy.testing import assert_array_equal
from support import MODES, assert_same, noise

import packconv

PADDINGS = {
    "zeros": "constant",
    "reflect": "symmetric",
    "mirror": "reflect",
    "nearest": "edge",
    "wrap": "wrap",
}


def summed(image, kernel, mode, boundary):
    taps = np.array(kernel.shape)
    padded = np.pad(image.astype(float), np.c_[taps, taps] - 1, PADDINGS[boundary])
    full = scipy.signal.convolve(padded, kernel, "valid", "direct").astype(image.dtype)
    firsts = {"full": 0 * taps, "same": (taps - 1) // 2, "valid": taps - 1}[mode]
    counts = {"full": full.shape, "same": image.shape, "valid": image.shape - taps + 1}[mode]
    return full[tuple(map(slice, firsts, firsts + counts))]


@pytest.fixture
def no_strips(monkeypatch):
    monkeypatch.delattr("packconv._convolve.planning.make_solver")
    monkeypatch.delattr("packconv._convolve.planning.EdgeSolver")


@pytest.mark.usefixtures("no_strips")
@pytest.mark.parametrize("boundary", PADDINGS)
@pytest.mark.parametrize("dtype", "fd")
def test_every_size_mode_and_edge(rng, dtype, boundary):
    for _ in range(25):
        taps, mode = rng.integers(2, 8, 2), rng.choice(MODES)
        shape = rng.integers(1, [rng.choice([5, 80]), rng.choice([5, 130])])
        shape += taps if mode == "valid" or boundary == "zeros" else 0
        image = noise(rng, shape + 3, dtype)[3:, 1:-2][:: rng.choice([1, -1])]
        kernel = noise(rng, taps, dtype)
        want = summed(image, kernel, mode, boundary)
        frame = np.full(np.add(want.shape, 4), 7, dtype)
        packconv.convolve(image, kernel, mode, boundary=boundary, out=frame[2:-2, 3:-1])
        assert_same(frame[2:-2, 3:-1], want)
        assert (frame == 7).sum() == frame.size - want.size


@pytest.mark.usefixtures("no_strips")
def test_a_stack_a_fill_and_a_wide_image(rng):
    stack, kernel = noise(rng, (3, 2, 40, 70)), noise(rng, (1, 1, 3, 4))
    assert_same(packconv.convolve(stack, kernel), scipy.signal.convolve(stack, kernel))
    arguments = noise(rng, (5, 3000)), kernel[0, 0], "full", "fill", 2.5
    assert_same(packconv.convolve2d(*arguments), scipy.signal.convolve2d(*arguments))


@pytest.mark.parametrize("taps", [(3, 3), (5, 4), (7, 7)])
@pytest.mark.parametrize("boundary", ["zeros", "mirror"])
@pytest.mark.parametrize("dtype", "fd")
def test_layouts_threads_and_floors_change_no_bit(rng, taps, boundary, dtype):
    image, kernel = rng.integers(0, 256, (150, 210), "B"), noise(rng, taps, dtype)
    floats, keywords = image.astype(dtype), {"mode": "same", "boundary": boundary}
    want = packconv.convolve(floats, kernel, workers=1, **keywords)
    for other in image, np.asfortranarray(floats), floats.astype(">" + dtype):
        assert_array_equal(packconv.convolve(other, kernel, **keywords), want)
    assert_array_equal(packconv.convolve(floats, kernel, workers=3, snr_db=20, **keywords), want)
    assert_array_equal(packconv.explain(floats, kernel, **keywords).result, want)


def test_nan_and_infinity_reach_only_what_they_touch(rng):
    image, kernel = noise(rng, (70, 200)), noise(rng, (3, 5))
    image[0, 0], image[40, -1], image[31, 100], image[-1, 7] = np.nan, np.inf, -np.inf, np.nan
    for boundary in "mirror", "wrap":
        got = packconv.convolve(image, kernel, "same", boundary=boundary)
        assert_same(got, scipy.ndimage.convolve(image, kernel, mode=boundary))
    kernel[0, 0] = np.inf  # which meets no sample at two of the edges
    assert np.isfinite(packconv.convolve(noise(rng, (70, 200)), kernel)[-2:]).all()
