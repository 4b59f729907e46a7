"""``find`` over several axes, against its definition."""

import pickle
import tracemalloc

import dask.array
import numpy as np
import pytest
from imaging import KINDS, highest_neighbour, image, matches, scores
from numpy.testing import assert_allclose, assert_array_equal

import packconv
from packconv._coefficients import tiles
from packconv._search import images


@pytest.fixture
def small_tiles(monkeypatch):
    monkeypatch.setattr(tiles, "_CACHED", 64)
    monkeypatch.setattr(tiles, "tile", tiles.tile.__wrapped__)
    monkeypatch.setattr(images, "tile", tiles.tile)
    monkeypatch.setattr(images, "_BAND", 3000)
    monkeypatch.setattr(images, "BANK_BYTES", 5000)
    monkeypatch.setattr(images, "_CANDIDATES_FOR_A_MATCH", 1)


def check(found, want, absolute, threshold, distance, top):
    """Hold the matches to the definition; exactly, unless rounding could decide between windows."""
    heights = abs(want) if absolute else want
    slack, at = 1e-11 * max(abs(want).max(), 1), tuple(found["index"].T)
    assert_allclose(found["score"], want[at], rtol=0, atol=slack)
    expected = matches(heights, threshold, distance, top)
    if found["index"].tolist() == expected:
        return True
    around = highest_neighbour(heights)
    assert (heights[at] >= np.maximum(around[at], threshold) - slack).all()
    near = (abs(found["index"][:, None] - found["index"]) < distance).all(-1)
    assert near.sum() == len(found)
    least = heights[at].min() if len(found) == top else threshold
    for index in np.argwhere(heights > np.maximum(around, least) + slack):
        is_near = (abs(found["index"] - index) < distance).all(-1)
        assert heights[at][is_near].max(initial=-np.inf) >= heights[tuple(index)] - slack
    return False


@pytest.mark.parametrize("seed", range(270))
def test_against_the_definition(request, seed):
    rng, kind = np.random.default_rng(seed), KINDS[seed % len(KINDS)]
    if seed % 2:
        request.getfixturevalue("small_tiles")
    ndim, channels = rng.choice([1, 2, 2, 2, 3]), rng.choice([1, 1, 3])
    shape = rng.integers(*{1: (20, 3000), 2: (12, 110), 3: (8, 26)}[ndim], ndim)
    taps = np.maximum(
        np.minimum(rng.integers(1, 14 if ndim < 3 else 6, ndim), shape), [1] * (ndim - 1) + [4]
    )
    x = image(rng, kind, (channels, *shape))
    x = (
        x + 1j * image(rng, "noise", x.shape) * (x != 0)
        if rng.random() < 0.1 and kind != "gaps"
        else x
    )
    x = x.astype("f") if rng.random() < 0.3 and x.dtype == float else x
    corners = rng.integers(0, shape - taps + 1, (3, ndim))
    bank = np.array([x[(..., *map(slice, at, at + taps))] for at in corners])
    bank = np.nan_to_num(bank, posinf=0) + rng.standard_normal(bank.shape) * (
        1e-3 if kind != "spikes" else 1
    )
    mask = rng.random(bank.shape[rng.integers(3) :]) < 0.8 if rng.random() < 0.4 else None
    if mask is not None:
        mask[..., :3] = True
    weights = rng.choice([0.5, 1, 2], (3, channels)) * (
        [1, 0, 1] if channels == 3 and seed % 5 == 0 else 1
    )
    normalize = [True, True, "joint", "cosine", False][rng.integers(5)]
    absolute, top = rng.random() < 0.3, rng.choice([None, None, 1, 7])
    distance = [None, 1, 4, tuple(rng.integers(1, 30, ndim))][rng.integers(4)]
    threshold = None if top and seed % 3 else rng.choice([0, 0.3, 0.6, 0.9])
    order = rng.permutation(ndim + 1)  # where the channels and each axis go

    def laid_out(array):
        return np.moveaxis(array, range(-ndim - 1, 0), order - ndim - 1)

    found = packconv.find(
        laid_out(x), laid_out(bank if mask is None else np.where(mask, bank, np.nan)), threshold,
        top=top, distance=distance, normalize=normalize, absolute=absolute, weights=weights,
        mask=None if mask is None else laid_out(np.broadcast_to(mask, bank.shape)),
        axis=tuple(order[1:]), workers=1 + seed % 3,
    )  # fmt: skip
    for number, template in enumerate(bank):
        own = None if mask is None else np.broadcast_to(mask, bank.shape)[number]
        want = scores(x, template, normalize, own, weights[number])
        is_same = check(
            found[found["template"] == number], want, absolute or np.iscomplexobj(x),
            -np.inf if threshold is None else threshold, taps if distance is None else distance,
            top,
        )  # fmt: skip
        assert is_same or kind not in ("noise", "smooth", "tiled")


def test_copies_tie_and_the_first_wins(rng):
    x = np.tile(rng.integers(0, 256, (50, 70), np.uint8), (8, 8))
    found = packconv.find(x, x[3:23, 5:25], 1, axis=(0, 1), distance=(51, 70))
    assert found["index"].tolist() == [
        [i, j] for i in range(3, 400, 100) for j in range(5, 560, 70)
    ]
    assert packconv.find(x, x[3:23, 5:25], axis=(1, 0))["index"].tolist() == [[5, 3]]


def test_fractions_and_ragged_templates_and_separation():
    y, x = np.mgrid[:80, :90]

    def blob(row, column):
        return np.exp(-((y - row) ** 2 + (x - column) ** 2) / 18)

    templates = [blob(10, 10)[:21, :21], blob(10, 9)[:21, :19]]
    found = packconv.find(blob(40.3, 50.8), templates, 0.99, axis=(0, 1))
    assert_allclose(found["index"] + found["fraction"], [[30.3, 40.8], [30.3, 41.8]], atol=0.02)
    best = packconv.find(blob(40.3, 50.8), templates, 0.99, axis=(0, 1), separation=2)
    assert_array_equal(best, found[[found["score"].argmax()]])
    assert not packconv.find(blob(10, 10), templates[0], axis=(0, 1))["fraction"].any()


@pytest.mark.parametrize("scale", [1e-310, 1e-200, 1e-30, 1e30, 1e200, 3e307])
def test_any_scale(rng, scale):
    x = rng.standard_normal((60, 70))
    for normalize in True, "cosine":
        found = packconv.find(
            scale * x, scale * x[7:17, 9:19], 0.99, axis=(0, 1), normalize=normalize
        )
        assert found["index"].tolist() == [[7, 9]]
    if 1e-300 < scale < 1e300:
        found = packconv.find(x / scale, scale * x[7:17, 9:19], axis=(0, 1), normalize=False)
        assert_allclose(found["score"], (x[7:17, 9:19] ** 2).sum())


def test_a_finder_other_arrays_channels_and_progress(rng):
    x, shares = rng.standard_normal((60, 70, 3)), []
    template = x[7:17, 9:19, [2, 0]]
    finder = packconv.Finder(template, 0.9, axis=(0, 1), channels=[2, 0], progress=shares.append)
    for signal in x, x.astype(">f4"), x.astype("e"), dask.array.from_array(x, 25):
        assert finder(signal)["index"].tolist() == [[7, 9]]
    assert (shares[0], shares[-1]) == (0, 1)
    assert_array_equal(pickle.loads(pickle.dumps(finder))(x), finder(x))
    assert finder.flush()["index"].shape == (0, 2)
    with pytest.raises(ValueError, match="whole image"):
        finder.process(x)


def test_memory_does_not_grow_with_the_image(rng):
    peaks = []
    for side in 500, 2000:
        x = rng.integers(0, 256, (side, side), np.uint8)
        tracemalloc.start()
        assert len(packconv.find(x, x[:20, :20], 0.5, axis=(0, 1), workers=1)) == 1
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < peaks[0] + 1e6


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"exact": False}, "exact=False cannot.*omit"),
        ({"mad": 8}, "mad cannot.*threshold"),
        ({"offsets": 1}, "offsets cannot"),
        ({"axis": (0, 0)}, "different axes"),
        ({"axis": (0, 2)}, "different axes"),
        ({"axis": ()}, "axis is empty"),
        ({"distance": (1, 2, 3)}, "one for each"),
        ({"signal": np.ones((2, 2, 9, 9))}, "one image at a time"),
        ({"signal": np.ones((2, 9))}, "template 0 spans"),
        ({"templates": np.ones((3, 3))}, "flat"),
        ({"templates": np.ones(3)}, "signal's axes"),
        ({"templates": np.ones((3, 0))}, "empty"),
        ({"mask": np.ones((2, 2), bool)}, "mask does not broadcast"),
    ],
)
def test_bad_input(change, message):
    with pytest.raises(ValueError, match=message):
        packconv.find(**{"signal": np.eye(9), "templates": np.eye(3), "axis": (0, 1)} | change)


def test_what_needs_a_row_says_so():
    with pytest.raises(ValueError, match="call correlate"):
        packconv.score_mad(np.eye(9), np.eye(3), axis=(0, 1))
    with pytest.raises(TypeError, match="call convolve"):
        packconv.Convolver(np.eye(3), axis=(0, 1))
