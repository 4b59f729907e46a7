"""``normalize=True``."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import noise

import packconv


def pearson(signal, template):
    windows = np.lib.stride_tricks.sliding_window_view(signal, len(template))
    x, y = windows - windows[:, :1], template - template[0]
    x, y = x - x.mean(axis=1, keepdims=True), y - y.mean()
    norms = np.linalg.norm(x, axis=1) * np.linalg.norm(y)
    return x @ y.conj() / np.where(norms == 0, 1, norms)


@pytest.mark.parametrize("taps", [1, 2, 50, 700])
@pytest.mark.parametrize("trouble", ["none", "offset", "step", "fade", "flat", "click", "complex"])
def test_normalize_is_pearson(rng, taps, trouble):
    signal, template = rng.standard_normal(9000), rng.standard_normal(taps) + 1e6
    if trouble == "offset":
        signal += 1e12
    elif trouble == "step":
        signal[3000:] += 1e10
    elif trouble == "fade":
        signal *= np.logspace(0, -60, 9000)
    elif trouble == "flat":
        signal[2000:5000] = 0.1
    elif trouble == "click":
        signal[::1500] = 1e15
    elif trouble == "complex":
        signal, template = signal + noise(rng, 9000, complex), template + noise(rng, taps, complex)
    got = packconv.correlate(signal, template, "valid", normalize=True)
    assert_allclose(got, pearson(signal, template), atol=1e-8)
    assert np.abs(got).max() <= 1 + 1e-15
    packed = packconv.correlate(signal, template, "valid", normalize=True, packing="sym")
    assert_allclose(packed, got, atol=0.05)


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
