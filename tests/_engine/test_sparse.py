"""The quiet outputs of large N-D kernels."""

import numpy as np
import pytest
import scipy.signal
from numpy.testing import assert_array_equal
from support import assert_same, noise

import packconv


def bell(shape, sigma):
    places = np.indices(shape).T - (np.array(shape) - 1) / 2
    return np.exp(-(places**2).sum(-1).T / (2 * sigma**2))


def scattered(image, kernel):
    """The full convolution in double precision, one sample at a time."""
    wide = np.result_type(image, kernel, float)
    full, kernel = np.zeros(np.add(image.shape, kernel.shape) - 1, wide), kernel.astype(wide)
    for index in np.argwhere(image):
        full[tuple(map(slice, index, index + kernel.shape))] += image[tuple(index)] * kernel
    return full


def assert_repaired(got, image, kernel):
    share = 1e-8 if got.real.dtype == float else 1
    assert (abs(got - scattered(image, kernel)) <= share * scattered(abs(image), abs(kernel))).all()


@pytest.mark.parametrize("size", [47, 90])
@pytest.mark.parametrize("function", [packconv.convolve, packconv.fftconvolve])
def test_a_hole_is_exactly_zero(function, size):
    image = np.ones((300, 300))
    image[100:200, 100:200] = 0
    got = function(image, np.ones((size, size)) / size**2, "same")
    counts = np.rint(scipy.signal.fftconvolve(image, np.ones((size, size)), "same"))
    assert got.min() == 0
    assert_array_equal(got == 0, counts == 0)


@pytest.mark.parametrize("density", [1e-4, 2e-3, 0.03])
@pytest.mark.parametrize("dtype", "dfDF")
def test_a_star_field_keeps_its_faintest_outputs(rng, density, dtype):
    for shape, taps in [
        ((170, 400), (47, 50)),
        ((90, 500), (21, 19)),
        ((900, 12), (30, 11)),
        ((20, 30, 90), (7, 9, 11)),
    ]:
        image = noise(rng, shape, dtype) * (rng.random(shape) < density)
        kernel = (bell(taps, max(taps) / 12) * noise(rng, taps, dtype)).astype(dtype)
        assert_repaired(packconv.convolve(image, kernel), image, kernel)


def test_a_crowded_patch_a_marker_and_nan_among_stars(rng):
    image, kernel = (rng.random((200, 300)) < 0.002) * rng.random((200, 300)), bell((51, 47), 4)
    image[120:190, 10:90], image[30, 250] = 1e-12 * rng.random((70, 80)), 1e30
    want = packconv.convolve(image, kernel, workers=1)
    assert_repaired(want, image, kernel)
    assert_array_equal(packconv.convolve(image, kernel, workers=2), want)
    image[60, 150] = np.nan
    got = packconv.convolve(image, kernel)
    assert np.isnan(got[60:111, 150:197]).all()
    got[60:111, 150:197] = want[60:111, 150:197]
    np.testing.assert_allclose(got, want, rtol=2e-8)


def test_only_fftconvolve_gives_up_on_a_dense_image_that_fades():
    image, kernel = bell((150, 160), 5), bell((55, 55), 5)
    assert_repaired(packconv.convolve(image, kernel), image, kernel)
    got, want = packconv.fftconvolve(image, kernel), scattered(image, kernel)
    assert_same(got, want)
    assert (abs(got - want) > want).any()
