"""Windows of one repeated value have equal outputs, as they do in a direct sum."""

import numpy as np
import pytest
import scipy.signal
from numpy.lib.stride_tricks import sliding_window_view
from numpy.testing import assert_array_equal
from support import assert_same, noise, patchwork

import packconv
from packconv._patch.ties._flat import has_run


def flat_windows(signal, shape):
    """Which of the whole windows hold one value, and the first value of each."""
    windows = sliding_window_view(signal, shape)
    firsts = windows[(..., *[0] * len(shape))]
    axes = tuple(range(-len(shape), 0))
    return (windows == np.expand_dims(firsts, axes)).all(axes), firsts


def test_a_clipped_sine_keeps_its_peaks(backend):
    x = np.clip(2 * np.sin(np.arange(200_000) / 1000), -0.9, 0.9)
    kernel = scipy.signal.windows.gaussian(161, 20)
    smooth = packconv.convolve(x, kernel / kernel.sum(), "same", backend=backend)
    assert len(scipy.signal.find_peaks(smooth, height=0.5)[0]) == 32


@pytest.mark.parametrize("dtype", "fdFD")
@pytest.mark.parametrize("ndim", [1, 2, 3])
def test_flat_windows_have_the_bits_of_the_direct_sum(dtype, ndim):
    rng, found = np.random.default_rng(ndim), 0
    for _ in range(25):
        taps = tuple(rng.integers(2, [700, 24, 7][ndim - 1], ndim))
        shape = [rng.integers(3, [40, 12, 8][ndim - 1]) * n for n in taps]
        x, kernel = patchwork(rng, shape, taps, dtype), noise(rng, taps, dtype)
        block = rng.choice([None, 100, 3000])
        got = packconv.convolve(x, kernel, "valid", backend="native_fft", block_size=block)
        want = packconv.convolve(x, kernel, "valid", method="direct")
        assert_same(got, scipy.signal.fftconvolve(x, kernel, "valid"))
        flat, _ = flat_windows(x, taps)
        assert_array_equal(got[flat], want[flat])
        found += flat.sum()
    assert found > 1000


def test_one_flat_window_is_found_wherever_it_lies(rng):
    for shape, taps in ((900,), (70,)), ((30, 40), (5, 6)):
        signal, kernel = noise(rng, shape), noise(rng, taps)
        want = packconv.convolve(np.full(taps, 0.7), kernel, "valid").item()
        for place in np.ndindex(*np.subtract(shape, taps) + 1):
            x = signal.copy()
            x[tuple(map(slice, place, np.add(place, taps)))] = 0.7
            got = packconv.convolve(x, kernel, "valid", backend="native_fft", block_size=301)
            assert got[place] == want


@pytest.mark.parametrize("shape", [(300_000,), (500, 600)])
@pytest.mark.parametrize("boundary", ["reflect", "nearest", "wrap"])
def test_a_constant_stays_one_up_to_its_edges(rng, shape, boundary):
    kernel = noise(rng, (900,) if len(shape) == 1 else (31, 29))
    assert np.ptp(packconv.convolve(np.full(shape, 0.3), kernel, "same", boundary=boundary)) == 0


def test_rows_streams_and_long_kernels_that_scipy_sums_directly(rng):
    x, kernel = np.full((90_000, 3), 0.3), noise(rng, 1500)
    assert np.ptp(packconv.convolve(x, kernel, "valid", axis=0)) == 0
    stream = packconv.Convolver(kernel, axis=0)
    joined = np.concatenate([stream.process(chunk) for chunk in np.split(x, [5, 9000, 9007])])
    assert np.ptp(joined[1500:]) == 0
    assert np.ptp(packconv.convolve2d(x.reshape(500, -1), noise(rng, (70, 70)), "valid")) == 0
    for up, down in (1, 1), (1, 3), (2, 1):
        for taps in 600, 9000:
            got = packconv.upfirdn(noise(rng, taps), x[:, 0], up, down, mode="edge")
            assert np.ptp(got[::up]) == 0


@pytest.mark.parametrize("dtype", "?hfdD")
def test_runs_are_found_in_any_layout(dtype):
    rng, answers = np.random.default_rng(0), []
    for _ in range(300):
        x = rng.integers(0, 2, rng.integers(1, 12, rng.integers(1, 4))).astype(dtype)
        x, least = x.transpose(rng.permutation(x.ndim))[..., :: rng.choice([1, -1, 2])], 4
        windows = sliding_window_view(x, least, -1) if x.shape[-1] >= least else np.ones((0, 1))
        answers.append(has_run(x, least))
        assert answers[-1] == (windows == windows[..., :1]).all(-1).any()
    assert 50 < sum(answers) < 250
