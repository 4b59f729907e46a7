"""The sums that have the bits of ``scipy.ndimage.correlate1d``."""

import platform

import numpy as np
import pytest
import scipy.ndimage
from numpy.testing import assert_array_equal
from support import computed_calls, noise

import packconv
from packconv._patch.ties.ordered import has_scipys_bits


@pytest.fixture(autouse=True)
def _unfused_scipy():
    if platform.machine() != "x86_64" and not has_scipys_bits():
        pytest.skip("this build of SciPy rounds in another way")


@pytest.mark.usefixtures("eager")
@pytest.mark.parametrize("isa", ["baseline", packconv._backends.isa.NAME])
@pytest.mark.slow
def test_every_output_of_an_array_with_a_flat_area(rng, monkeypatch, isa):
    monkeypatch.setattr("packconv._backends.isa.NAME", isa)
    for _ in range(150):
        shape = [(70_000,), (300, 400), (30, 50, 70), (200, 3)][rng.integers(4)]
        axis, taps = rng.integers(len(shape)), rng.integers(2, 30)
        x = noise(rng, shape).astype(rng.choice(["d", "d", "f", ">d", "h"]), rng.choice([*"CF"]))
        x[:40] = 7
        x = x[..., :: rng.choice([1, 1, -1])]
        if x.dtype.kind == "f":
            x[tuple(n - 1 for n in shape)] = rng.choice([1, np.nan, np.inf])
        weights = noise(rng, taps)
        weights += rng.choice([0, 1, -1]) * weights[::-1] * (1 + rng.choice([0, 0, 1e-12]))
        rule = rng.choice(["reflect", "mirror", "nearest", "wrap"])
        rule = "constant" if shape[axis] > taps and rng.random() < 0.3 else str(rule)
        arguments = x, weights, axis, rng.choice([*"fd"]), rule, 0.1, rng.integers(-1, 1)
        with packconv.patch_scipy(deep=True) as tally:
            got = scipy.ndimage.correlate1d(*arguments)
        assert computed_calls(tally) == 1
        assert_array_equal(got, scipy.ndimage.correlate1d(*arguments), strict=True)


@pytest.mark.parametrize("order", [0, 1, (2, 1)])
def test_a_separable_filter_of_an_image_with_a_flat_area(rng, order):
    image = rng.random((900, 1000))
    image[100:300, 200:500] = 0.7
    with packconv.patch_scipy(deep=True) as tally:
        got = scipy.ndimage.gaussian_filter(image, 6, order)
    assert computed_calls(tally) == 2
    assert_array_equal(got, scipy.ndimage.gaussian_filter(image, 6, order))


@pytest.mark.usefixtures("eager")
@pytest.mark.parametrize("in_place", [False, True])
def test_every_output_of_a_short_kernel_on_noise(rng, in_place):
    for _ in range(60):
        shape = [(70_000,), (300, 400), (140, 150, 9), (3, 20_000)][rng.integers(4)]
        axis = rng.choice([i for i, n in enumerate(shape) if n > 100])
        x, weights = noise(rng, shape).copy(rng.choice([*"CF"])), noise(rng, rng.integers(2, 10))
        if rng.random() < 0.5:
            weights = np.r_[weights, rng.choice([1, -1]) * weights[-2::-1]]
        rule = str(rng.choice(["reflect", "mirror", "nearest", "wrap", "constant"]))
        others = rule, 0.1, rng.integers(-1, 1)
        want = scipy.ndimage.correlate1d(x, weights, axis, None, *others)
        out = x if in_place else np.empty_like(x)
        with packconv.patch_scipy(deep=True) as tally:
            scipy.ndimage.correlate1d(x, weights, axis, out, *others)
        assert computed_calls(tally) == 1
        if len(weights) * x.strides[axis] < 2**19:
            assert_array_equal(out, want)
        assert abs(out - want).max() < 1e-9


def test_two_maps_of_one_file_are_left_to_scipy(rng, tmp_path):
    (x := noise(rng, (700, 1000))).tofile(tmp_path / "image")
    source, target = (np.memmap(tmp_path / "image", "d", "r+", shape=x.shape) for _ in range(2))
    with packconv.patch_scipy(deep=True):
        scipy.ndimage.gaussian_filter1d(source, 1, output=target)
    assert_array_equal(target, scipy.ndimage.gaussian_filter1d(x, 1))
