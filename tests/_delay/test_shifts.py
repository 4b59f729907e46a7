"""``estimate_delay`` between images and volumes."""

import numpy as np
import pytest
import scipy.ndimage
from numpy.testing import assert_allclose

import packconv


def crops(rng, shape, shift, blur=1):
    """Return two crops of a scene, of which the first shows it later by `shift`."""
    margin = int(np.abs(shift).max()) + 8
    scene = scipy.ndimage.gaussian_filter(rng.standard_normal(np.add(shape, 2 * margin)), blur)
    moved = np.fft.ifftn(scipy.ndimage.fourier_shift(np.fft.fftn(scene), shift)).real
    inside = (slice(margin, -margin),) * len(shape)
    return moved[inside], scene[inside]


@pytest.mark.parametrize("seed", range(40))
def test_known_shifts(seed):
    rng, ndim = np.random.default_rng(seed), 2 + (seed % 4 == 0)
    shape = rng.integers(*((64, 200) if ndim == 2 else (24, 40)), ndim)
    shift = rng.uniform(-0.3, 0.3, ndim) * shape
    late, early = crops(rng, shape, shift, rng.choice([0, 0.7, 2, 5] if ndim == 2 else [1, 2]))
    gain = rng.choice([1, -3, 1e-200, 1e200])
    lag, score = packconv.estimate_delay(
        gain * (late + 100), early.astype("f"), axis=tuple(range(ndim))
    )
    assert_allclose(lag, shift, atol=0.05)
    assert 0.8 < score <= 1


@pytest.mark.parametrize("shift", [(70.25, -3), (-49.6, 50.4), (5, -72.5)])
def test_a_shift_beyond_half_of_the_image(rng, shift):
    assert_allclose(
        packconv.estimate_delay(*crops(rng, (100, 100), shift), axis=(0, 1)).lag, shift, atol=0.05
    )


def test_stacks_patches_and_the_order_of_axes(rng):
    late, early = crops(rng, (80, 90), (3.5, -6.25))
    stack = np.stack([late, early, 0 * late + 0.1, np.where(late > 0.5, np.nan, late)], -1)
    lags, scores = packconv.estimate_delay(stack, early[..., None], axis=(1, 0))
    assert_allclose(lags, [[-6.25, 3.5], [0, 0], [np.nan] * 2, [np.nan] * 2], atol=0.02)
    assert_allclose(scores, [1, 1, 0, 0], atol=0.01)
    late[50:], patch = 7, early[20:44, 30:60]
    assert_allclose(packconv.estimate_delay(late, patch, axis=(0, 1)).lag, [23.5, 23.75], atol=0.05)
    assert_allclose(
        packconv.estimate_delay(patch, late, axis=(0, 1)).lag, [-23.5, -23.75], atol=0.05
    )
    assert packconv.estimate_delay(late, early, axis=(1,)).lag.shape == (80, 1)


def test_maxlag_absolute_and_patterns(rng):
    late, early = crops(rng, (60, 60), (9, 2))
    assert abs(packconv.estimate_delay(late, early, maxlag=5, axis=(0, 1)).lag).max() <= 5
    assert packconv.estimate_delay(-late, early, absolute=False, axis=(0, 1)).score < 0.5
    pattern = np.tile(late[:12, :12], (6, 6)) > 0
    lag = packconv.estimate_delay(np.roll(pattern, 2, 0), pattern, axis=(0, 1)).lag
    assert_allclose(lag, [2, 0], atol=0.05)


@pytest.mark.parametrize("shape", [(1, 1), (1, 40), (3, 50), (1, 5, 5)])
def test_tiny_images(rng, shape):
    x = rng.standard_normal(shape)
    lag = packconv.estimate_delay(x, x, axis=tuple(range(x.ndim))).lag
    assert_allclose(lag, 0 if x.size > 1 else np.nan, atol=0.05)


@pytest.mark.parametrize(
    "change", [{"weighting": "phat"}, {"band": (0, 0.5)}, {"in1": 1j * np.eye(9)}]
)
def test_what_is_out_of_reach(change):
    with pytest.raises((TypeError, ValueError), match=r"filter the images|abs\(in1\)"):
        packconv.estimate_delay(**{"in1": np.eye(9), "in2": np.eye(9), "axis": (0, 1)} | change)
