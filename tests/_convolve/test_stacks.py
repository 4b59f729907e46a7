"""``axis`` as a tuple, with ``sum_axis``, ``mask`` and coefficients."""

from functools import partial

import numpy as np
import pytest
import scipy.signal
from imaging import KINDS, image, scores
from numpy.testing import assert_allclose, assert_array_equal
from support import MODES, assert_same, noise

import packconv

#: The axes before the convolved ones, of in1 and of in2.
OTHERS = [((), (6,)), ((6,), ()), ((7,), (7,)), ((2, 1), (3,)), ((3,), (2, 3)), ((1,), (1, 5))]


def each(function, in1, in2, ndim):
    shape = np.broadcast_shapes(in1.shape[:-ndim], in2.shape[:-ndim])
    in1, in2 = (np.broadcast_to(x, shape + x.shape[-ndim:]) for x in (in1, in2))
    results = np.array([function(in1[i], in2[i]) for i in np.ndindex(shape)])
    return results.reshape(shape + results.shape[1:])


@pytest.mark.parametrize("seed", range(150))
def test_plain_sums(seed):
    rng, ndim = np.random.default_rng(seed), 2 + (seed % 7 == 0)
    sides = rng.integers(4, 30 if ndim == 2 else 9, ndim), rng.integers(1, 5, ndim)
    dtype, mode, name = (
        rng.choice(list("ddfDl")),
        rng.choice(MODES),
        rng.choice(["convolve", "correlate"]),
    )
    others = OTHERS[seed % len(OTHERS)]
    in1, in2 = (
        noise(rng, (*a, *b), dtype)
        for a, b in zip(others, sides[:: rng.choice([1, 1, -1])], strict=True)
    )
    if dtype == "d" and seed % 4 == 0:
        signal = max(in1, in2, key=lambda x: np.prod(x.shape[-ndim:]))
        signal.flat[signal.size // 2] = np.nan
    want = each(lambda a, b: getattr(scipy.signal, name)(a, b, mode, "direct"), in1, in2, ndim)
    function, axes = getattr(packconv, name), tuple(range(-ndim, 0))
    same = partial(assert_array_equal, strict=True) if dtype == "l" else assert_same
    same(function(in1, in2, mode, axis=axes), want)
    total, out = (
        want.sum(-ndim - 1),
        np.empty(want.shape[: -ndim - 1] + want.shape[-ndim:], want.dtype),
    )
    assert function(in1, in2, mode, axis=axes[::-1], sum_axis=-ndim - 1, out=out) is out
    same(out, total)
    first, second = (np.moveaxis(x[(None,) * (want.ndim - x.ndim)], 0, -1) for x in (in1, in2))
    got = function(first, second, mode, axis=tuple(axis - 1 + want.ndim for axis in axes))
    same(got, np.moveaxis(want, 0, -1))


@pytest.mark.parametrize(
    "keywords",
    [
        {"maxlag": 3},
        {"boundary": "reflect"},
        {"normalize": True},
        {"snr_db": 200},
        {"packing": "sym", "levels": 20},
    ],
    ids=str,
)
@pytest.mark.parametrize("mode", MODES)
def test_keywords_act_as_on_one_image(rng, keywords, mode):
    in1, in2 = noise(rng, (6, 20, 24)), noise(rng, (6, 5, 6))
    want = each(lambda a, b: packconv.correlate(a, b, mode, **keywords), in1, in2, 2)
    assert_same(packconv.correlate(in1, in2, mode, axis=(1, 2), **keywords), want)


def test_windows_of_zeros_stay_zero_in_a_stack(rng):
    areas = abs(noise(rng, (20, 40, 40))) * (np.arange(40) < 10)
    sums = packconv.convolve(areas, abs(noise(rng, (20, 20, 20))), "valid", axis=(1, 2))
    assert sums[..., :10].all()
    assert not sums[..., 10:].any()


@pytest.mark.parametrize("seed", range(180))
def test_coefficients(seed):
    rng, ndim, kind = np.random.default_rng(seed), 2 + (seed % 5 == 0), KINDS[seed % len(KINDS)]
    shape = rng.integers(*((14, 60 if seed % 4 else 260) if ndim == 2 else (6, 20)), ndim)
    taps, channels = (
        rng.integers([1] * (ndim - 1) + [3], 12 if ndim == 2 else 5),
        rng.choice([1, 2]),
    )
    first, second = [((), ()), ((), (3,)), ((2,), ()), ((2,), (2,))][rng.integers(4)]
    x = image(rng, kind, (np.prod([*first, channels]), *shape)).reshape(*first, channels, *shape)
    t = noise(rng, (*second, channels, *taps), rng.choice(list("dddD")))
    mask = rng.random(t.shape[rng.integers(3) :]) < 0.7 if seed % 3 else None
    normalize, mode = (
        [True, "cosine", "joint"][rng.integers(3)],
        rng.choice(["valid", "valid", "full"]),
    )
    marked = t if mask is None else np.where(mask, t, np.nan)
    pads = [(0, 0), *((n - 1, n - 1) if mode == "full" else (0, 0) for n in taps)]

    def define(signal, template):
        counts = ~np.isnan(template)
        live = counts.reshape(channels, -1).any(1).sum()
        mean = scores(np.pad(signal, pads), template, normalize, counts, gap=np.nan)
        return mean if normalize == "joint" else live * mean

    got = packconv.correlate(
        x, marked, mode, axis=tuple(range(-ndim, 0)), sum_axis=-ndim - 1, normalize=normalize,
        mask=mask, workers=1 + seed % 2,
    )  # fmt: skip
    assert_allclose(got, each(define, x, marked, ndim + 1), rtol=0, atol=1e-9)


def test_a_mask_needs_no_axis_and_either_input_may_be_the_template(rng):
    x, mask = image(rng, "flat", (1, 150, 170)), rng.random((15, 16)) < 0.6
    template = x[:, 5:20, 7:23]
    want = scores(x, template, True, mask)
    got = packconv.correlate(x[0], template[0], "valid", normalize=True, mask=mask)
    assert_allclose(got, want, rtol=0, atol=1e-9)
    assert_array_equal(got == 0, want == 0)
    assert 1 - 1e-12 < got.max() <= 1
    swapped = packconv.correlate(template[0], x[0], "valid", normalize=True, mask=mask, dtype="e")
    assert_allclose(swapped, want[::-1, ::-1], atol=1e-3)


def test_flat_templates_score_zero_and_those_with_nan_score_nan(rng):
    bank = np.array([np.ones((3, 3)), np.eye(3), np.full((3, 3), np.nan)])
    got = packconv.correlate(np.eye(9), bank, "valid", axis=(-2, -1), normalize=True)
    assert not got[0].any()
    assert got[1].max() == pytest.approx(1)
    assert np.isnan(got[2]).all()


def test_one_axis_in_a_tuple_an_empty_stack_and_fftconvolve(rng):
    x, k = noise(rng, (3, 20, 9)), noise(rng, (3, 4, 1))
    assert_array_equal(packconv.convolve(x, k, axis=(1,)), packconv.convolve(x, k, axis=1))
    assert packconv.convolve(x[:0], k[0], axis=(1, 2)).shape == (0, 23, 9)
    assert_same(packconv.fftconvolve(x, k[0], axis=(1, 2)), scipy.signal.fftconvolve(x, k[:1]))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"axis": (1, -2)}, "different axes"),
        ({"axis": (0, 1)}, "in2 of shape.*lacks"),
        ({"in2": np.ones((3, 2, 2))}, "must match or have length 1"),
        ({"in2": np.ones((0, 2))}, "in2 cannot be empty"),
        ({"sum_axis": 1}, "sum_axis=1"),
        ({"sum_axis": 0, "out": np.ones(3)}, "out has shape"),
        ({"normalize": "joint"}, "needs sum_axis"),
        ({"normalize": "overlap"}, "one axis"),
        ({"in2": np.ones((2, 2), object)}, "float64"),
    ],
)
def test_bad_input(change, message):
    with pytest.raises(ValueError, match=message):
        packconv.correlate(**{"in1": np.ones((2, 5, 5)), "in2": np.eye(2), "axis": (1, 2)} | change)
