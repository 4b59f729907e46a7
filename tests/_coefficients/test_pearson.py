"""``normalize=True`` and ``"cosine"``."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from random_cases import float_row
from support import noise, rowwise

import packconv


def pearson(signal, template, normalize=True):
    x, y = np.lib.stride_tricks.sliding_window_view(signal, len(template)), template
    if normalize != "cosine":
        x, y = x - x[:, :1], y - y[0]
        x, y = x - x.mean(axis=1, keepdims=True), y - y.mean()
    norms = np.linalg.norm(x, axis=1) * np.linalg.norm(y)
    return x @ y.conj() / np.where(norms == 0, 1, norms)


@pytest.mark.parametrize("taps", [1, 2, 50, 700])
@pytest.mark.parametrize("trouble", ["none", "offset", "step", "fade", "flat", "click", "complex"])
@pytest.mark.parametrize("normalize", [True, "cosine"])
def test_normalize_is_pearson(rng, taps, trouble, normalize):
    signal, template = rng.standard_normal(9000), rng.standard_normal(taps) + 1e6
    if trouble == "offset":
        signal += 1e12
    elif trouble == "step":
        signal[3000:] += 1e10
    elif trouble == "fade":
        signal *= np.logspace(0, -60, 9000)
    elif trouble == "flat":
        signal[2000:5000], signal[6000:8000] = 0.1, 0
    elif trouble == "click":
        signal[::1500] = 1e15
    elif trouble == "complex":
        signal, template = signal + noise(rng, 9000, complex), template + noise(rng, taps, complex)
    got = packconv.correlate(signal, template, "valid", normalize=normalize)
    assert_allclose(got, pearson(signal, template, normalize), atol=1e-8)
    assert np.abs(got).max() <= 1 + 1e-15
    packed = packconv.correlate(signal, template, "valid", normalize=normalize, packing="sym")
    assert_allclose(packed, got, atol=0.05)


@pytest.mark.parametrize("dtype", ["f", "d", "F"])
def test_a_bank_of_cosines_with_gaps_and_silence(rng, dtype):
    signal, bank = noise(rng, 9000, dtype) + 3, noise(rng, (5, 120), dtype)
    signal[1000], signal[3000], signal[5000:6000], bank[1], bank[2] = np.nan, np.inf, 0, 1, 0
    got = packconv.correlate(signal, bank, axis=-1, normalize="cosine")
    wide = np.pad(signal, 119).astype(np.result_type(dtype, float))
    with np.errstate(invalid="ignore"):
        want = np.array([pearson(wide, taps.astype(wide.dtype), "cosine") for taps in bank])
    assert got.dtype == dtype
    assert_allclose(got, want, atol=1e-7 if dtype in "fF" else 1e-10)
    assert not got[:, 5119:6000].any()


def test_normalize_modes_scales_rows_and_nan(rng):
    signal, template = rng.standard_normal((3, 500)), rng.standard_normal((3, 20))
    signal[1, 200] = np.nan
    want = np.array([pearson(np.pad(x, 19), y) for x, y in zip(signal, template, strict=True)])
    assert_allclose(
        packconv.correlate(signal * 1e200, template * 1e-200, axis=1, normalize=True), want
    )
    assert_allclose(packconv.correlate(template[0], signal[0], normalize=True), want[0, ::-1])
    assert_allclose(
        packconv.correlate(signal[0], template[0], "same", normalize=True), want[0, 9:-10]
    )


def exact_pearson(signal, template, places):
    """In long double, with each window at its own scale."""
    wide = np.result_type(signal, np.longdouble)
    windows = np.lib.stride_tricks.sliding_window_view(signal, len(template))[places].astype(wide)
    peaks = np.abs(windows).max(axis=1, keepdims=True)
    windows = windows * np.ldexp(np.longdouble(1), -np.frexp(peaks)[1])
    x, y = windows - windows[:, :1], template.astype(wide) - template[0]
    x, y = x - x.mean(axis=1, keepdims=True), y - y.mean()
    norms = np.sqrt((np.abs(x) ** 2).sum(axis=1) * (np.abs(y) ** 2).sum())
    return x @ y.conj() / np.where(norms == 0, 1, norms)


@pytest.mark.parametrize("seed", range(150))
def test_any_signal_keeps_nine_digits(seed):
    rng = np.random.default_rng(seed)
    taps = int(2 ** rng.uniform(1, 12))
    length = taps + int(2 ** rng.uniform(0, 16))
    signal, template = float_row(rng, length, 140), rng.standard_normal(taps) + 100
    if seed % 3 == 0:
        signal = signal + 1j * float_row(rng, length, 140)
        template = template + 1j * rng.standard_normal(taps)
    if seed % 5 == 0:
        signal[rng.integers(length, size=2)] = np.nan, np.inf
    keywords = [{}, {"method": "fft"}, {"backend": "scipy_fft"}, {"block_size": taps + 99}][
        seed % 4
    ]
    got = packconv.correlate(signal, template, "valid", normalize=True, workers=1, **keywords)
    places = rng.integers(len(got), size=300)
    with np.errstate(invalid="ignore"):
        want = exact_pearson(signal, template, places).astype(got.dtype)
    assert_array_equal(np.isnan(got[places]), np.isnan(want))
    assert np.nanmax(np.abs(got[places] - want), initial=0) < 1e-9
    threaded = packconv.correlate(signal, template, "valid", normalize=True, workers=3, **keywords)
    assert_array_equal(threaded, got)


def test_a_template_that_is_flat_or_not_finite(rng):
    signal = np.r_[noise(rng, 50), np.ones(50)]
    assert not packconv.correlate(signal, np.full(9, 0.1), normalize=True).any()
    for bad in np.nan, np.inf:
        got = packconv.correlate(signal, [1, bad, 2], "valid", normalize=True)
        assert np.isnan(got[:50]).all()
        assert not got[50:].any()


@pytest.mark.parametrize("packing", ["sym", "none"])
def test_explain_covers_every_coefficient(rng, packing):
    signal, template = noise(rng, (2, 50_000)), noise(rng, 300)
    report = packconv.explain(signal, template, packing, axis=1, normalize=True)
    assert sum(block.stop - block.start for block in report.blocks) == report.result.size
    assert min(block.snr_db for block in report.blocks) > 30


@pytest.mark.parametrize("period", [7, 101])
def test_windows_that_hover_at_the_threshold_are_redone_together(rng, period):
    """A window holds 20 or 21 of the pulses, and only the first kind is too quiet."""
    taps, handed = 20 * period + period // 2, []
    pulses = (np.arange(3 * taps) % period == 0).astype(float)
    signal, template = pulses.copy(), rng.standard_normal(taps)
    signal[1] = 1e5 * np.sqrt(20.5 * (1 - 1 / period))
    packconv.register_backend(
        "rowwise", lambda blocks, kernel: handed.append(blocks.size) or rowwise(blocks, kernel)
    )
    packconv.correlate(pulses, template, "valid", normalize=True, backend="rowwise")
    usual, handed[:] = sum(handed), []
    got = packconv.correlate(signal, template, "valid", normalize=True, backend="rowwise")
    assert usual < sum(handed) < 4 * usual  # neither a window at a time, nor a few
    assert_allclose(got[::13], exact_pearson(signal, template, slice(None, None, 13)), atol=1e-9)


def test_a_packing_leaves_blocks_with_quiet_windows_to_full_precision(rng):
    signal, template = noise(rng, 100_000), noise(rng, 300)
    signal[50_000:51_000] *= 1e-3
    report = packconv.explain(signal, template, "valid", packing="sym", normalize=True)
    (block,) = (block for block in report.blocks if block.start <= 50_300 < block.stop)
    assert (block.scheme, report.blocks[0].scheme) == ("full precision", "sym")
    want = packconv.correlate(signal, template, "valid", normalize=True)
    assert_allclose(*(x[block.start : block.stop] for x in (report.result, want)), atol=1e-9)
