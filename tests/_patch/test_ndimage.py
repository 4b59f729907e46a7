"""The stand-ins for ``scipy.ndimage.convolve`` and ``correlate``, and integer images."""

import pickle

import numpy as np
import pytest
import scipy.ndimage
from numpy.testing import assert_allclose, assert_array_equal
from support import assert_same, computed_calls, noise, patchwork, python

import packconv

pytestmark = pytest.mark.usefixtures("eager")

MODES = ["reflect", "mirror", "nearest", "wrap", "constant"]
MODES += ["grid-mirror", "grid-wrap", "grid-constant"]


def both(name, *arguments, taken=True, **keywords):
    """The result under the patch, and SciPy's own."""
    with packconv.patch_scipy(deep=True) as tally:
        got = getattr(scipy.ndimage, name)(*arguments, **keywords)
    assert bool(computed_calls(tally)) == taken, tally
    return got, getattr(scipy.ndimage, name)(*arguments, **keywords)


def random_call(rng, signal_type, weight_type):
    ndim = rng.integers(1, 4)
    shape = rng.integers(2, {1: 900, 2: 60, 3: 14}[ndim], ndim)
    axes = rng.permutation(ndim)[: rng.integers(1, ndim + 1)]
    taps = np.minimum(rng.integers(1, 7, len(axes)), 2 * shape.min())
    weights = noise(rng, taps, weight_type) * (rng.random(taps) < 0.8) / 999
    signal = noise(rng, shape, signal_type).copy(rng.choice([*"CF"]))[:: rng.choice([1, -1])]
    spans = taps if len(axes) == ndim else taps[np.argsort(np.argsort(axes))]
    keywords = {
        "mode": str(rng.choice(MODES)),
        "cval": rng.choice([0, 2.5]),
        "origin": [rng.integers(-(n // 2), (n + 1) // 2) for n in spans],
        "axes": tuple(axes - rng.choice([0, ndim])),
    }
    return str(rng.choice(["convolve", "correlate"])), signal, weights, keywords


@pytest.mark.parametrize("types", ["dd", "fd", "hf", "Dd", "fD", "FD", "DD"])
def test_small_kernels_get_scipys_bits(rng, types):
    with packconv.patch_scipy(deep=True) as tally:
        calls = [random_call(rng, *types) for _ in range(80)]
        results = [getattr(scipy.ndimage, name)(x, w, **rest) for name, x, w, rest in calls]
    assert computed_calls(tally) == len(calls), tally
    for got, (name, x, w, rest) in zip(results, calls, strict=True):
        assert_array_equal(got, getattr(scipy.ndimage, name)(x, w, **rest), strict=True)


@pytest.mark.parametrize("shape", [(50_000,), (200, 230), (1, 200, 230), (50, 60, 70)])
def test_large_float64_arrays_are_summed_where_they_lie(rng, shape):
    for order in "CF":
        signal, taps = noise(rng, shape).copy(order), np.minimum(shape, [3, 4, 5][: len(shape)])
        weights, origin = noise(rng, taps) * (rng.random(taps) < 0.8), (taps - 1) // 2
        want = scipy.ndimage.correlate(signal, weights, origin=origin)
        got = np.full_like(signal, np.nan)
        with packconv.patch_scipy(deep=True) as tally:
            scipy.ndimage.correlate(signal, weights, got, origin=origin)
        assert computed_calls(tally) == 1
        assert_array_equal(got, want)


@pytest.mark.parametrize("mode", MODES[:5])
@pytest.mark.parametrize("name", ["convolve", "correlate"])
def test_large_kernels_on_noise(rng, name, mode):
    image, weights = noise(rng, (90, 120)), noise(rng, (12, 15))
    got, want = both(name, image, weights, mode=mode, cval=3, origin=(-6, 2))
    assert_same(got, want)
    assert not np.array_equal(got, want)  # so it ran on an FFT
    stack = noise(rng, (40, 3, 50), "f")
    assert_same(*both(name, stack, weights, mode=mode, origin=(1, -2), axes=(0, 2)))


def test_an_image_with_flat_areas_keeps_every_bit(rng):
    image, weights = patchwork(rng, (120, 140), (26, 26)), rng.random((13, 13))
    assert_array_equal(*both("convolve", image, weights))


def test_a_large_kernel_keeps_the_plateaus_and_the_range(rng):
    image, weights = 0.1 + 0.5 * rng.random((400, 450)), rng.random((27, 28))
    image[10:70, 390:], image[300:, :50] = 0.7, 0
    got, want = both("convolve", image, weights / weights.sum())
    assert_same(got, want)
    assert not np.array_equal(got, want)  # so the rest ran on an FFT
    for extreme in want.max(), 0:
        assert_array_equal(got == extreme, want == extreme)
    assert (got.min(), got.max()) == (0, want.max())


@pytest.mark.parametrize("size", [3, 17])
@pytest.mark.parametrize("zero", [0, 1e-16])
def test_nan_does_not_spread_under_a_weight_that_scipy_skips(rng, size, zero):
    image, weights = noise(rng, (60, 70)), 1 + rng.random((size, size))
    weights[0, 0] = weights[-1, 1] = zero
    got, want = both("correlate", image, weights, mode="constant", cval=np.nan)
    assert_array_equal(np.isnan(got), np.isnan(want))
    image[30, 30], image[5, 60] = np.nan, np.inf
    assert_array_equal(*both("correlate", image, weights))


def test_a_huge_value_counts_for_nothing_under_a_tiny_weight(rng):
    image, weights = noise(rng, (60, 70)), 1 + rng.random((15, 15))
    image[30, 30], weights[2, 3] = 1e20, 1e-16
    assert_allclose(*both("correlate", image, weights), rtol=1e-8, atol=1e-6)


@pytest.mark.parametrize("dtype", "BHhiLl")
def test_integer_images_get_scipys_integers(rng, dtype):
    """Flat areas and boxes put many sums within rounding of a whole number."""
    image = (patchwork(rng, (90, 100), (20, 20)) + 128).astype(dtype)
    for weights in np.full((13, 13), 1 / 169), np.full((3, 3), 1 / 9), rng.random((4, 5)) / 20:
        assert_array_equal(*both("convolve", image, weights), strict=True)
    for sigma in 0.7, 6, (3, 30):
        assert_array_equal(*both("gaussian_filter", image, sigma), strict=True)
    assert_array_equal(*both("correlate", image / 3, np.full((3, 3), 1 / 3), dtype), strict=True)


@pytest.mark.parametrize("dtype", "BbHhIi")
def test_sums_that_do_not_fit_are_what_scipy_makes_of_them(rng, dtype):
    image = rng.integers(np.iinfo(dtype).min, np.iinfo(dtype).max, (40, 50), dtype)
    weights = noise(rng, (3, 3)) / 10
    with packconv.patch_scipy(deep=True):
        got = scipy.ndimage.convolve(image, weights), scipy.ndimage.sobel(image)
    assert_array_equal(got, (scipy.ndimage.convolve(image, weights), scipy.ndimage.sobel(image)))


@pytest.mark.parametrize("name", ["correlate", "correlate1d"])
def test_nan_for_an_integer_output_is_left_to_scipy(name):
    signal = np.r_[np.ones(50), np.nan]
    assert_array_equal(*both(name, signal, [1, 2], output=np.int16, taken=False))


def test_integers_stay_exact_under_an_approximation(rng):
    image, weights = rng.integers(0, 256, (80, 90), "B"), np.full((13, 13), 1 / 169)
    with packconv.patch_scipy(deep=True, packing="asym3"):
        got = scipy.ndimage.convolve(image, weights), scipy.ndimage.gaussian_filter(image, 4)
    assert_array_equal(got[0], scipy.ndimage.convolve(image, weights))
    assert_array_equal(got[1], scipy.ndimage.gaussian_filter(image, 4))


@pytest.mark.parametrize("size", [3, 15])
def test_an_output_may_overlap_the_input(rng, size):
    image, weights = noise(rng, (300, 200)), noise(rng, (size, size))
    want, out = scipy.ndimage.convolve(image[1:], weights), image[:-1]
    with packconv.patch_scipy(deep=True) as tally:
        assert scipy.ndimage.convolve(image[1:], weights, out) is not None
    assert computed_calls(tally) == 1
    assert_same(out, want)


@pytest.mark.parametrize(
    "keywords",
    [
        {"origin": 2},
        {"origin": (0, 0, 0)},
        {"origin": 0.5},
        {"mode": "symm"},
        {"mode": ["wrap", "wrap"]},
        {"axes": 0},
        {"axes": (0, 0)},
        {"axes": (0, 2)},
        {"cval": 1j},
        {"output": np.zeros((2, 2))},
        {"weights": np.ones(3)},
        {"weights": np.ones((0, 3))},
    ],
    ids=str,
)
def test_errors_are_scipys(keywords):
    keywords = {"input": np.ones((9, 9)), "weights": np.ones((3, 3)), **keywords}
    with pytest.raises((RuntimeError, TypeError, ValueError)) as theirs:
        scipy.ndimage.convolve(**keywords)
    with packconv.patch_scipy(deep=True), pytest.raises(theirs.type) as ours:
        scipy.ndimage.convolve(**keywords)
    assert str(ours.value) == str(theirs.value)


@pytest.mark.slow
def test_originals_of_one_name_pickle_apart():
    import scipy.signal

    originals = scipy.ndimage.convolve, scipy.signal.convolve
    with packconv.patch_scipy(deep=True):
        stored = pickle.dumps(originals)
        assert pickle.loads(stored) == originals
    code = f"import pickle; print(*[f.__module__[:8] for f in pickle.loads({stored})])"
    assert python("-c", code).stdout.split() == ["scipy.nd", "scipy.si"]


def test_gabor_of_a_photograph():
    filters = pytest.importorskip("skimage.filters")
    image = pytest.importorskip("skimage.data").camera()[:150, :150] / 255
    with packconv.patch_scipy(deep=True) as tally:
        got = filters.gabor(image, 0.2, theta=1)
    assert computed_calls(tally) >= 1
    assert_same(np.array(got), np.array(filters.gabor(image, 0.2, theta=1)))
