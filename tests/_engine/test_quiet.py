"""By default, quiet outputs are as trustworthy as those of a direct sum."""

import numpy as np
import pytest
import scipy.signal
import scipy.stats
from numpy.testing import assert_allclose, assert_array_equal
from support import noise

import packconv


def notes(*arguments, **keywords):
    return {block.note for block in packconv.explain(*arguments, **keywords).blocks}


@pytest.mark.parametrize("trials", [200, 1000])
def test_the_tail_of_a_distribution(backend, trials):
    p = scipy.stats.binom.pmf(np.arange(trials + 1), trials, 0.5)
    got = packconv.convolve(p, p, backend=backend)
    want = scipy.stats.binom.pmf(np.arange(2 * trials + 1), 2 * trials, 0.5)
    assert got.min() >= 0
    assert_allclose(got, want, rtol=1e-8, atol=1e-300)


@pytest.mark.parametrize("dtype", ["f", "d", "F", "D"])
@pytest.mark.parametrize("taps", [100, 2048])
def test_a_moving_mean_over_a_silent_gap(rng, backend, dtype, taps):
    power = noise(rng, 30000, dtype) ** 2
    power[9001:13007] *= 0
    got = packconv.convolve(power, np.full(taps, 1 / taps, dtype), backend=backend)
    assert_array_equal(np.flatnonzero(got == 0), np.arange(9000 + taps, 13007))
    assert got.dtype.kind == "c" or got.min() == 0


@pytest.mark.parametrize("dtype", ["f", "d", "F", "D"])
@pytest.mark.parametrize("fill", [9.97e36, -1e20])
def test_a_fill_value_spoils_only_its_window(rng, backend, dtype, fill):
    signal, kernel = noise(rng, 20000, dtype), noise(rng, 100, dtype) / 1e4
    want = np.convolve(signal.astype(complex), kernel)
    signal[7000] = fill
    got = packconv.convolve(signal, kernel, backend=backend)
    outside = np.r_[:7000, 7100:20099]
    assert_allclose(got[outside], want[outside], rtol=0, atol=1e4 * np.finfo(dtype).eps)


@pytest.mark.parametrize("dtype", ["f", "d", "D"])
def test_a_lone_quiet_output_is_found_wherever_it_lies(rng, dtype):
    taps, keywords = 70, {"backend": "native_fft", "block_size": 301}
    kernel, signal = (1 + rng.random(taps)).astype(dtype), (1 + rng.random(1500)).astype(dtype)
    for place in range(len(signal) - taps + 1):
        gapped = signal.copy()
        gapped[place : place + taps] = 0
        for extra in keywords, {"backend": "native_fft"}:
            got = packconv.convolve(gapped, kernel, "valid", **extra)
            assert np.flatnonzero(got == 0).tolist() == [place]


def test_zeros_of_the_kernel_count_too(rng):
    signal, kernel = noise(rng, 50000) * (rng.random(50000) < 0.01), np.zeros(1500)
    kernel[[0, 700, 1499]] = 1, 2, 3
    for name in "convolve", "correlate":
        want = getattr(np, name)(signal, kernel, "full")
        assert_allclose(getattr(packconv, name)(signal, kernel), want, rtol=1e-8, atol=0)


def test_each_row_answers_for_its_own_kernel(rng):
    signals, kernels = noise(rng, (40, 9000)) * (rng.random((40, 9000)) < 0.99), np.eye(400)[::10]
    want = [np.convolve(*pair) for pair in zip(signals, kernels, strict=True)]
    assert_allclose(packconv.convolve(signals, kernels, axis=1), want, rtol=1e-8, atol=0)


def test_nan_hides_no_quiet_neighbour(rng):
    signal, kernel = noise(rng, 20000), noise(rng, 200)
    signal[5000:15000] = 0
    signal[[6000, 7003, 8011]] = np.nan, np.inf, np.nan
    got, want = packconv.convolve(signal, kernel), np.convolve(signal, kernel)
    assert_array_equal(got[5200:15000], want[5200:15000])


def test_the_shorter_input_counts_as_the_kernel_of_a_convolver(rng):
    long, short = noise(rng, 9000) * (np.arange(9000) // 1000 % 2), noise(rng, 300)
    assert_array_equal(packconv.Convolver(long)(short) == 0, np.convolve(long, short) == 0)


def test_what_falls_back_from_a_floor_is_as_trustworthy(rng):
    signal, kernel = 1e9 + noise(rng, 40000), np.convolve(noise(rng, 200), [1, -1])
    signal[9000:12000] = 0
    assert not packconv.convolve(signal, kernel, snr_db=130)[9201:12000].any()


def test_only_what_needs_it_is_summed_directly(rng):
    tone, low_pass = np.sin(2.0 * np.arange(10**5)), scipy.signal.firwin(801, 0.1)
    assert notes(tone, low_pass, "valid") == notes(noise(rng, 10**5), low_pass, "valid") == {""}
    tone[30000:40000] = 0
    assert len([b for b in packconv.explain(tone, low_pass, "valid").blocks if b.note]) <= 2
    tone[35000] = 1e30
    assert notes(tone, low_pass) == {"", "quiet outputs summed directly"}
    assert notes(tone, low_pass, method="fft") == notes(tone, np.ones(2049)) == {""}


@pytest.mark.parametrize("dtype", ["f", "d", "D"])
def test_modes_agree_to_the_bit_in_a_small_call(rng, dtype):
    shapes = [(240, 200), (512, 512), *rng.integers(1, 513, (60, 2)).tolist(), (2000, 131)]
    for length, taps in shapes:
        x, k = noise(rng, max(length, taps), dtype), noise(rng, min(length, taps), dtype)
        full, n = packconv.correlate(x, k), len(k)
        assert_array_equal(packconv.correlate(x, k, "valid"), full[n - 1 : len(x)])
        assert_array_equal(packconv.correlate(x, k, "same", axis=0), full[(n - 1) // 2 :][: len(x)])
        assert_array_equal(packconv.correlate(x, k, maxlag=0), full[n - 1])
        assert_array_equal(packconv.Convolver(k[::-1].conj(), axis=0)(x), full)


def test_a_direct_sum_has_the_same_bits_in_any_block(rng):
    for taps in 20, 160, 161, 288, 289, 3000:
        x, k = noise(rng, 4000), noise(rng, taps)
        full = packconv.convolve(x, k, method="direct")
        assert_array_equal(packconv.convolve(x, k, method="direct", block_size=37), full)


@pytest.mark.parametrize("fill", [np.finfo(float).min, 1e160, 1e30])
@pytest.mark.parametrize("scale", [1, 1e-300, 1j])
def test_a_fill_value_leaves_other_coefficients_alone(rng, fill, scale):
    x = rng.standard_normal(5000) * scale
    x[2000:2300] = x[2000]
    template = x[1000:1100].copy()
    want = packconv.correlate(x, template, "valid", normalize=True)
    x[4000], x[3000] = fill, 1e100 * scale
    got = packconv.correlate(x, template, "valid", normalize=True)
    assert got[1000] == pytest.approx(1)
    outside = np.r_[:2901, 3001:3901, 4001:4901]
    assert_allclose(got[outside], want[outside], atol=1e-9)
