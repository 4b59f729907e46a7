"""Where the paper cannot be followed as printed; docs/paper.md tells why."""

import numpy as np
import pytest
import scipy.signal
from numpy.testing import assert_allclose, assert_array_equal
from support import PACKINGS, noise, snr

import packconv


def textbook_sym(signal, kernel, base, convolve=np.convolve, as_printed=False):
    """Symmetric packing with nothing to guard it."""
    signal, kernel = (np.pad(np.asarray(x, float), (0, len(x) % 2)) for x in (signal, kernel))
    low, high = (kernel[0::2], kernel[1::2]) if as_printed else (kernel[1::2], kernel[0::2])
    packed = np.append(convolve(signal[0::2] * base + signal[1::2], high * base + low), 0)
    top = np.rint(packed / base**2)
    middle = np.rint((packed - top * base**2) / base)
    bottom = np.rint(packed - top * base**2 - middle * base)
    return np.column_stack([top + np.roll(bottom, 1), middle]).ravel()


def test_equation_5_has_its_phases_swapped():
    signal, kernel, want = [1, 2, 3, 4], [5, 6, 7], [5, 16, 34, 52, 45, 28]
    assert_array_equal(textbook_sym(signal, kernel, 256, as_printed=True)[:4], [6, 17, 28, 46])
    assert_allclose(packconv.convolve(signal, kernel, "sym", levels=(4, 7)), want, rtol=1e-15)


def test_equation_6_is_one_short():
    """With a base of 2R, a slot of R and one of -R leave the same remainder."""
    base = 2 * 8
    assert 1 * base - 8 == 0 * base + 8
    signal, kernel = np.repeat([2, -2, 2, 2, -2, -2], 4), np.array([2, 2])  # R = 8
    for packing in PACKINGS:
        got = packconv.convolve(signal, kernel, packing, levels=2)
        assert_array_equal(got, np.convolve(signal, kernel))


def test_the_papers_levels_are_unsafe_on_one_sided_input(rng):
    signal, kernel = rng.integers(26, 33, 20000), rng.integers(26, 33, 4410)
    want = np.convolve(signal, kernel)
    unguarded = textbook_sym(signal, kernel, 2.0**24, scipy.signal.fftconvolve)
    assert snr(unguarded[: len(want)], want) < 40
    report = packconv.explain(signal, kernel, "sym", levels=32, block_size=len(want))
    assert_array_equal(np.rint(report.result), want)
    assert "not safe to pack" in report.blocks[0].note


def test_table_1s_bound_does_not_make_an_fft_core_exact(rng):
    signal, kernel = rng.integers(9, 12, 20000), rng.integers(9, 12, 800)  # R_max = 96800
    want = np.convolve(signal, kernel)
    unguarded = textbook_sym(signal, kernel, 2.0**18, scipy.signal.fftconvolve)
    assert np.mean(unguarded[: len(want)] != want) > 0.05
    report = packconv.explain(signal, kernel, "sym", levels=11, backend="scipy_fft")
    assert np.abs(report.result - want).max() <= min(b.unpacking_error for b in report.blocks)


def test_the_model_cannot_keep_a_promise():
    tone, low_pass = np.sin(2.0 * np.arange(20000)), scipy.signal.firwin(255, 0.1)
    want = np.convolve(tone, low_pass, "valid")
    quantized = packconv.convolve(tone, low_pass, "valid", levels=127)
    assert packconv.predict_snr(tone, low_pass, levels=127) > snr(quantized, want) + 30
    assert snr(packconv.convolve(tone, low_pass, "valid", snr_db=30), want) >= 30


def test_the_model_gives_the_papers_figures(rng):
    assert packconv.predict_snr(levels=16) == pytest.approx(27.1, abs=0.05)
    assert packconv.predict_snr(levels=256) == pytest.approx(51.2, abs=0.05)
    signal, kernel = noise(rng, 10**5), noise(rng, 8000)
    assert packconv.predict_snr(signal, kernel, levels=16) == pytest.approx(27.1, abs=0.1)


def test_one_measurement_calibrates_the_model(rng):
    signal, kernel = rng.normal(3, 1, 30000), rng.normal(3, 1, 200)
    want = np.convolve(signal, kernel)
    coarse, fine = (snr(packconv.convolve(signal, kernel, levels=q), want) for q in (8, 64))
    assert packconv.predict_snr(signal, kernel, levels=8, measured=(8, coarse)) == pytest.approx(
        coarse
    )
    calibrated = packconv.predict_snr(signal, kernel, levels=64, measured=(8, coarse))
    assert calibrated - coarse == pytest.approx(18.1, abs=0.1)
    assert fine > coarse
