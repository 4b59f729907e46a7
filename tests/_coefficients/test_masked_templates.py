"""``correlate(mask=)``."""

import numpy as np
import pytest
from numpy.lib.stride_tricks import sliding_window_view
from numpy.testing import assert_allclose
from searching import scores
from support import noise

import packconv


def by_definition(signal, template, normalize, mask):
    windows = sliding_window_view(signal, template.shape[-1], -1)
    has_nan = (~np.isfinite(windows) & mask[:, None]).any(-1)
    if normalize == "joint":
        return np.where(has_nan.any(0), np.nan, scores(signal, template, normalize, mask=mask))
    rows = [scores(x, k, normalize, mask=m) for x, k, m in zip(signal, template, mask, strict=True)]
    return np.where(has_nan, np.nan, rows)


@pytest.mark.parametrize("normalize", [True, "cosine", "joint"])
@pytest.mark.parametrize("dtype", "dD")
@pytest.mark.parametrize("scale", [1, 1e-200, 1e200])
def test_masked_coefficients(rng, normalize, dtype, scale):
    signal, template = noise(rng, (3, 3000), dtype) * scale, noise(rng, (3, 150), dtype)
    mask = rng.random(template.shape) < [[0.5], [0.9], [2]]
    mask[0, 100:], template[~mask] = False, np.nan
    signal[0, 500:] += 1e9 * scale
    signal[:, 1000:1300], signal[1, 1500], signal[0, 2000], signal[1, 2500] = (
        0,
        1e30,
        np.nan,
        np.inf,
    )
    keywords = {"axis": 1, "normalize": normalize, "mask": mask}
    keywords["sum_axis"] = 0 if normalize == "joint" else None
    want = by_definition(signal, template, normalize, mask)
    assert_allclose(packconv.correlate(signal, template, "valid", **keywords), want, atol=1e-8)
    swapped = packconv.correlate(template, signal, "valid", **keywords)
    assert_allclose(swapped[..., ::-1].conj(), want, atol=1e-8)


def test_ends_types_and_dask(rng):
    signal, template, mask = noise(rng, 500, "f"), noise(rng, 20, "h"), np.arange(20) % 3 > 0
    got = packconv.correlate(signal, template, normalize=True, mask=mask)
    assert got.dtype == np.float32
    assert_allclose(got, scores(np.pad(signal, 19), template, mask=mask), atol=1e-6)
    lazy = pytest.importorskip("dask.array").from_array(signal, 90)
    assert_allclose(packconv.correlate(lazy, template, normalize=True, mask=mask), got, atol=1e-6)
    assert not packconv.correlate(signal, template, normalize=True, mask=np.arange(20) == 3).any()
    spoiled = np.r_[np.nan, np.nan, template[2:]]
    assert np.isnan(packconv.correlate(signal, spoiled, normalize=True, mask=mask)).all()


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"mask": [True] * 3}, "mask needs normalize"),
        ({"mask": [1, 0, 1], "normalize": True}, "must hold booleans"),
        ({"mask": [True] * 9, "normalize": True}, "does not broadcast to the template, in2"),
    ],
)
def test_errors(keywords, message):
    with pytest.raises((TypeError, ValueError), match=message):
        packconv.correlate(np.ones(9), np.ones(3), **keywords)
