"""NaN and infinity, in the outputs that they touch."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import packconv
from packconv._engine import floats


@pytest.mark.parametrize("seed", range(20))
def test_any_mixture_takes_at_most_four_more_convolutions(monkeypatch, seed):
    rng, passes, count = np.random.default_rng(seed), [], floats._count
    monkeypatch.setattr(floats, "_count", lambda masks: passes.append(1) or count(masks))
    signal, kernel = rng.standard_normal(3000), rng.standard_normal(100)
    for values in signal, kernel:
        odd = rng.choice([np.nan, np.inf, np.inf, -np.inf, -np.inf, 0], rng.integers(6))
        values[rng.integers(len(values), size=len(odd))] = odd
    with np.errstate(invalid="ignore"):
        want = sum(np.pad(tap * signal, (i, 99 - i)) for i, tap in enumerate(kernel))
    assert_allclose(packconv.convolve(signal, kernel, method="fft"), want, atol=1e-10)
    assert (not np.isfinite(want).all()) <= len(passes) <= 4
