"""Holds `find` to the definition of a match, on seeded random cases.

Where scores tie but for rounding, any two ways to sum them pick different peaks. So NumPy checks
packconv's direct sums to 1e-9, and SciPy's peaks of those sums must then be the matches exactly.
``./dev test tests/test_find_differential.py --searches 20000`` is the long run.
"""

import importlib.util
import pickle

import numpy as np
import pytest
from searching import (
    SCREENS,
    SUMMED,
    exact_scores,
    first_screen,
    heights,
    live_roots,
    matches,
    scores,
    separated,
    streamed,
)

import packconv

PARTS = 8


def pick(rng, *choices):
    return choices[rng.integers(len(choices))]


def noise(rng, shape, is_complex):
    values = rng.standard_normal(shape)
    return values + 1j * rng.standard_normal(shape) if is_complex else values


def background(rng, length, is_complex):
    white, at = noise(rng, length, is_complex), np.arange(length)
    period = int(rng.integers(2, 200))
    return pick(
        rng,
        lambda: white,
        lambda: white,
        lambda: white.cumsum(),
        lambda: np.convolve(white, np.hanning(period + 2), "full")[:length],
        lambda: np.clip(2 * np.sin(at / period), -0.9, 0.9) + 0 * white,
        lambda: np.sin(at / period) + 1e-3 * white,
        lambda: white[at // period],
        lambda: white[at % min(period, length)],
        lambda: white * (rng.random(length) < 0.02),
        lambda: np.round(white),
        lambda: white * 10.0 ** (-at / (5 * period) % 12),
        lambda: white * 10.0 ** (-at / period * pick(rng, 1, -1, 10) % 250 - 250),
    )()


def spoil(rng, row, taps):
    for _ in range(pick(rng, 0, 0, 1, 2, 6)):
        at = rng.integers(len(row))
        part = slice(at, at + pick(rng, 1, 1, taps - 1, taps, taps + 3, 3 * taps, len(row) // 3))
        if rng.random() < 0.6:
            row[part] = pick(rng, np.nan, np.inf, 0, row[at], -9999, 1e12, 1e30)
        else:
            row[part] = row[part].real * pick(rng, 1e-9, 1e-3, 1e5) + pick(rng, 0, 0, 1e6)


def plant(rng, signal, template, offsets, score):
    """Write a window whose coefficient is that score, at any loudness and perhaps at an end."""
    last = signal.shape[1] - template.shape[1] - offsets.max()
    index = pick(rng, 0, last, *rng.integers(last + 1, size=4))
    for row, taps, offset in zip(signal, template, offsets, strict=True):
        basis = np.stack([np.ones(len(taps)), taps, rng.standard_normal(len(taps))], 1)
        if len(taps) > 2:
            _, along, across = np.linalg.qr(basis)[0].T
            window = score * along * np.sign(np.vdot(along, taps)) + (1 - score**2) ** 0.5 * across
            row[index + offset :][: len(taps)] = window * pick(rng, 1e-6, 0.1, 3, 10, 1e4)


def make_case(rng):
    is_complex, channels, count = rng.random() < 0.2, pick(rng, 1, 1, 2, 3, 6), pick(rng, 1, 2, 3)
    lengths = [pick(rng, 2, 3, 9, 17, 50, 64, 65, 97, 130)] * count
    if rng.random() < 0.2:
        lengths[-1] = pick(rng, 5, 64, 260)
    offsets = rng.integers(pick(rng, 1, 1, 5, 90, 1500), size=(count, channels))
    weights = np.where(rng.random((count, channels)) < 0.5, 1, rng.random((count, channels)))
    weights[:, 1:] *= rng.random((count, channels - 1)) < 0.8
    length = max(lengths) + offsets.max() + pick(rng, 0, 1, 30, 700, 3000, 3000, 9000)
    signal = np.stack([background(rng, length, is_complex) for _ in range(channels)])
    level, templates = pick(rng, 0.3, 0.6, 0.8, 0.95), []
    for taps, own in zip(lengths, offsets, strict=True):
        at = rng.integers(length - taps - own.max() + 1)
        cut = np.stack([row[at + offset :][:taps] for row, offset in zip(signal, own, strict=True)])
        extra = noise(rng, cut.shape, is_complex) * pick(rng, 0, 0, 0.1, 10)
        is_flat = (cut + extra == (cut + extra)[:, :1]).all(1).any()
        templates.append(noise(rng, cut.shape, is_complex) if is_flat else cut + extra)
        for _ in range(pick(rng, 0, 1, 4)):
            plant(rng, signal, templates[-1], own, level + pick(rng, 1e-8, -1e-8, 1e-4, 0.04))
    for row in signal:
        spoil(rng, row, lengths[0])
    normalize = pick(rng, True, True, True, "cosine", "joint", False)
    if rng.random() < 0.2:
        with np.errstate(all="ignore"):
            signal = signal * pick(rng, 1e-25, 1e25, *[1e-200, 1e200] * bool(normalize))
    elif rng.random() < 0.3:
        signal = signal.astype("F" if is_complex else "f")
    keywords = {"normalize": normalize, "absolute": rng.random() < 0.3}
    keywords |= {"offsets": offsets, "weights": weights}
    if rng.random() < 0.3:  # some rows then lose their planted matches
        keywords["channels"] = np.where(rng.random(offsets.shape) < 0.6, range(channels), 0) * 2
        signal = np.repeat(signal, 2, 0)
    if rng.random() < 0.3:
        keywords["mask"] = [make_mask(rng, template) for template in templates]
        for template, mask in zip(templates, keywords["mask"], strict=True):
            template[~mask] = pick(rng, np.nan, 1e200, 0)
    elif len(signal) == 1 and rng.random() < 0.8:
        signal, templates = signal[0], [template[0] for template in templates]
    return signal, templates, level, keywords


def make_mask(rng, template):
    mask, taps = np.ones(template.shape, bool), template.shape[1]
    for number, (row, own) in enumerate(zip(template, mask, strict=True)):
        hole = pick(rng, slice(0), slice(taps // 2, None), slice(1, 4), rng.random(taps) < 0.5)
        own[hole] = False
        own[:] |= len(set(row[own])) < 2  # so that it is not flat
        own[:] &= not number or rng.random() < 0.9
    return mask


def own_keywords(keywords, number):
    names = keywords.keys() & {"offsets", "weights", "channels", "mask"}
    return {name: keywords[name][number] for name in names}


def check_sums(signal, templates, sums, keywords):
    normalize = keywords["normalize"]
    for number, (template, found) in enumerate(zip(templates, sums, strict=True)):
        own = own_keywords(keywords, number)
        size = 1 if normalize else scores(abs(signal), abs(template), False, **own)
        miss = abs(found - scores(signal, template, normalize, **own))
        assert (miss <= 1e-10 * size + (0 if normalize else 1e-300)).all()


def with_mad(rng, signal, templates, height, keywords, monkeypatch):
    """Return thresholds that fall in gaps. The deviations are set, so that they are known."""
    fulls = np.array([abs(pick(rng, *own[:50], own.max())) * 0.999 for own in height])
    monkeypatch.setattr("packconv._search.functions._deviations", lambda *_: fulls / 8)
    keywords["mad"] = 8
    roots = (
        live_roots(signal, template, keywords["normalize"], **own_keywords(keywords, number))
        for number, template in enumerate(templates)
    )
    return [np.maximum(full * root, 3e-308) for full, root in zip(fulls, roots, strict=True)]


def height_of(sums, normalize, absolute, **_):
    height = heights(sums, absolute)
    return np.where(height > 1 - 1e-15, 1, height) if normalize else height


def run_somehow(rng, signal, templates, keywords, monkeypatch):
    monkeypatch.setattr("packconv._search.matching._DISTANCES_OF_OVERLAP", pick(rng, 1, 2, 16))
    way, length = rng.random(), signal.shape[-1]
    if way < 0.04 and importlib.util.find_spec("dask"):
        import dask.array as da

        monkeypatch.setattr("packconv._search.lazy._MIN_SAMPLES", 1)
        lazy = da.from_array(signal, (1, pick(rng, 333, 1000, 5000))[-signal.ndim :])
        return packconv.find(lazy, templates, **keywords)
    if way < 0.3 and "mad" not in keywords:
        cuts = np.sort(rng.integers(length + 1, size=pick(rng, 1, 3, 12)))
        first, *rest = np.split(signal, cuts, -1)
        finder = packconv.Finder(templates, **keywords)
        found = np.concatenate(
            [finder.process(first), streamed(pickle.loads(pickle.dumps(finder)), rest)]
        )
        return found[np.lexsort((found["index"], found["template"]))]
    if way < 0.4 and signal.ndim == 2:
        turned = [template.T for template in templates]
        masks = {"mask": [mask.T for mask in keywords["mask"]]} if "mask" in keywords else {}
        return packconv.find(signal.T.copy(), turned, axis=0, **keywords | masks)
    return packconv.find(signal, templates, **keywords)


def check_case(seed, monkeypatch):
    rng = np.random.default_rng([22, seed])
    signal, templates, level, keywords = make_case(rng)
    sums = exact_scores(signal, templates, **keywords)
    check_sums(signal, templates, sums, keywords)
    height = [height_of(own, **keywords) for own in sums]
    thresholds = [
        pick(rng, *[level] * 4 * bool(keywords["normalize"]), 0, own.max(), pick(rng, *own[:50]))
        for own in height
    ]
    threshold = pick(rng, thresholds, thresholds, thresholds, None)
    top, distance = pick(rng, None, None, None, 1, 5), pick(rng, None, None, 1, 2, 7, 400, 10**6)
    keywords |= {"threshold": threshold, "top": top, "distance": distance}
    least, expected = threshold or [-np.inf] * len(templates), []
    if rng.random() < 0.3:
        falling = with_mad(rng, signal, templates, height, keywords, monkeypatch)
        least = list(map(np.maximum, least, falling))
    most = top or (None if threshold or "mad" in keywords else 1)
    for number, (template, own) in enumerate(zip(templates, height, strict=True)):
        indices = matches(own, least[number], distance or template.shape[-1], most)
        expected += [(number, index, own[index]) for index in indices]
    is_dense = distance and 8 * distance < max(template.shape[-1] for template in templates)
    if rng.random() < 0.3 and not is_dense and len(expected) < 500:
        keywords["separation"] = pick(rng, 1, 3, 50, 1000)
        expected = separated(expected, keywords["separation"])
    expected = [match[:2] for match in expected]
    first = None
    for screen in [*SCREENS, *SUMMED * (signal.ndim == 2)]:
        with first_screen(screen) as packing:
            keywords |= {"packing": packing, "workers": pick(rng, 1, 1, 2, 3)}
            found = run_somehow(rng, signal, templates, keywords, monkeypatch)
        assert found[["template", "index"]].tolist() == expected, screen
        values = np.array([sums[number][index] for number, index in expected])
        first = found if first is None else first
        if is_dense:
            largest = 1 if keywords["normalize"] else max(abs(own).max() for own in sums)
            assert (abs(found["score"] - values) <= 1e-9 * largest).all(), screen
        else:
            assert np.array_equal(found["score"], values), screen
            assert np.array_equal(found, first), screen
        assert (abs(found["fraction"]) <= 0.5).all()


@pytest.mark.parametrize("part", range(PARTS))
def test_matches_are_those_of_the_definition(part, request, monkeypatch):
    for seed in range(part, request.config.getoption("--searches"), PARTS):
        try:
            check_case(seed, monkeypatch)
        except Exception as error:
            error.add_note(f"in case {seed}")
            raise
