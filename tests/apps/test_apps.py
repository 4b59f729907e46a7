"""The two applications, against plain versions of their definitions and on real data."""

import numpy as np
import pytest
import scipy.signal
from numpy.testing import assert_allclose, assert_array_equal
from support import PACKINGS, read_wav

from packconv.apps._peaks import exact_peaks
from packconv.apps.covers import similarity
from packconv.apps.mpeg7 import describe

RECORDINGS = {
    "brahms_hungarian5": (0.1909, 0, 0.4575, 0.6277),
    "vibe_ace": (0.3844, 0.0454, 0.2991, 0.6062),
    "trumpet": (-0.0486, 0, 0.9411, 0.7756),
}


def plain_score(query, reference):
    query, reference = (np.sqrt(x / x.sum(axis=0)) for x in (query, reference))
    n, traces = query.shape[1], []
    for rotation in range(12):
        rolled = np.roll(reference, -rotation, axis=0)
        full = sum(np.correlate(x, y, "full") for x, y in zip(rolled, query, strict=True))
        traces.append(np.pad(full, 800)[n - 1 : n + 1600])
    best = max(traces, key=np.max) / min(n, reference.shape[1])
    return scipy.signal.lfilter([1, -1], [1, -0.9], best - best.mean())[50:].max()


def test_similarity_follows_its_definition(rng):
    queries = [rng.random((12, n)) ** 3 for n in (1, 64, 300, 950)]
    references = [rng.random((12, n)) ** 3 for n in (2, 64, 65, 100, 1100)]
    want = [[plain_score(q, r) for r in references] for q in queries]
    assert_allclose(similarity(queries, references), want, rtol=1e-4)


def test_similarity_edges():
    assert similarity([], [np.ones((12, 5))]).shape == (0, 1)
    assert similarity([np.ones((12, 5))], []).shape == (1, 0)
    assert similarity([np.zeros((12, 5))], [np.ones((12, 5))]) == 0
    for bad in np.ones((5, 12)), -np.ones((12, 5)), np.full((12, 5), np.nan), np.ones((12, 0)):
        with pytest.raises(ValueError, match=r"references\[0\]"):
            similarity([], [bad])


@pytest.mark.parametrize(
    "keywords", [{}, {"snr_db": 20}, *({"packing": p, "levels": 8} for p in PACKINGS)], ids=str
)
@pytest.mark.slow
def test_covers80(data, keywords):
    with np.load(data / "covers80_120bpm_200hz.npz") as stored:
        songs = np.split(stored["chroma"], stored["offsets"][1:-1], axis=1)
    found = (similarity(songs[:80], songs[80:], **keywords).argmax(axis=1) == np.arange(80)).sum()
    assert abs(found - 46) <= 2 if keywords else found >= 46


def test_descriptors_follow_their_definition(rng):
    audio = np.cumsum(rng.standard_normal((140_321, 3)), axis=0) % 7 - 3.5
    audio[1000:3000, 1] = 0
    found = describe(audio, 8000, 30)
    for channel in (1, 2):
        blocks = audio[:140_160, [0, channel]].reshape(-1, 240, 2)
        blocks = blocks[blocks.any(axis=1).all(axis=1)]
        full = np.array([np.correlate(x, y, "full") for x, y in blocks.transpose(0, 2, 1)])
        lags, energies = (full.argmax(axis=1) - 239) / 8, (blocks**2).sum(axis=1)
        assert_allclose(found.relative_delay_ms[channel - 1], lags.mean())
        assert_allclose(found.median_delay_ms[channel - 1], np.median(lags))
        assert_allclose(
            found.confidence[channel - 1], full.max() ** 2 / energies.max(axis=0).prod()
        )
        want = np.mean(full[:, 239] / np.sqrt(energies.prod(axis=1)))
        assert_allclose(found.cross_channel_correlation[channel - 1], want)


@pytest.mark.parametrize("length", [6, 17, 400])
def test_exact_peaks_are_the_best_of_the_three_highest(rng, length):
    first, other = rng.standard_normal((2, 50, length))
    full = np.array([np.correlate(x, y, "full") for x, y in zip(first, other, strict=True)])
    rough = full + 2 * full.std() * rng.standard_normal(full.shape)
    kept = np.where(rough >= np.sort(rough)[:, -3, None], full, -np.inf)
    want = kept.argmax(axis=1) - (length - 1), kept.max(axis=1), full[:, length - 1]
    assert_allclose(exact_peaks(rough, first, other), want, atol=1e-12)


@pytest.mark.parametrize(
    "keywords",
    [{"mode": "same"}, {"maxlag": 20}, {"normalize": True}, {"boundary": "wrap"}, {"axis": 0}],
    ids=str,
)
def test_describe_refuses_keywords_that_would_change_the_correlation(rng, keywords):
    with pytest.raises((TypeError, ValueError), match=f"describe.*{next(iter(keywords))}"):
        describe(rng.standard_normal((8000, 2)), 8000, **keywords)


def test_describe_takes_a_packing_as_a_mode(rng):
    audio = rng.standard_normal((8000, 2))
    found = describe(audio, 8000, mode="asym2_f32", maxlag=None)
    assert_allclose(
        found.cross_channel_correlation, describe(audio, 8000).cross_channel_correlation
    )


def test_mono_needs_every_channel(rng):
    x, y = rng.standard_normal((2, 20000))
    x[:8000] = 0
    assert describe(x, 44100).is_mono
    assert describe(np.column_stack([x, 0.1 * x, np.roll(x, 4)]), 44100).is_mono
    for other in y, -x, np.roll(x, 6), 0 * x:
        assert not describe(np.column_stack([x, x, other]), 44100).is_mono


@pytest.mark.parametrize(
    ("samples", "rate", "words"),
    [
        (np.ones((10, 2)), 8000, "too short"),
        (np.ones((0, 2)), 8000, "too short"),
        (np.ones((2, 9000)), 8000, "transpose"),
        (np.zeros((9000, 2)), 8000, "silent"),
        (np.full((9000, 2), np.nan), 8000, "NaN"),
        (np.full((9000, 2), -1e200), 8000, "huge"),
        (np.ones((9000, 2)), 0, "rate"),
        (np.ones((9000, 2)), 10, "block_ms"),
    ],
)
def test_describe_refuses(samples, rate, words):
    with pytest.raises(ValueError, match=words):
        describe(samples, rate)


@pytest.mark.parametrize("name", RECORDINGS)
def test_descriptors_of_the_recordings(data, name):
    found = describe(read_wav(data / f"{name}.wav"), 44100)
    got = (
        found.relative_delay_ms,
        found.median_delay_ms,
        found.confidence,
        found.cross_channel_correlation,
    )
    assert_allclose(np.concatenate(got), RECORDINGS[name], atol=5e-5)
    assert not found.is_mono


@pytest.mark.parametrize("name", RECORDINGS)
@pytest.mark.parametrize("block_ms", [50, 100, 200])
@pytest.mark.parametrize("change", ["delayed", "mono", "silence"])
@pytest.mark.slow
def test_packing_leaves_the_descriptors_alone(data, name, block_ms, change):
    left, right = read_wav(data / f"{name}.wav").T
    other = {"delayed": np.pad(left, (37, 0))[:-37], "mono": 0.3 * left, "silence": right}[change]
    audio = np.pad(np.column_stack([left, other]), ((44100 * (change == "silence"),) * 2, (0, 0)))
    full = describe(audio, 44100, block_ms)
    assert full.is_mono == (change == "mono")
    if change == "delayed":
        assert_allclose(full.median_delay_ms, -37 / 44.1)
    for packing in PACKINGS:
        found = describe(audio, 44100, block_ms, packing=packing, levels=32)
        assert found.is_mono == full.is_mono
        assert_array_equal(found.median_delay_ms, full.median_delay_ms)
        assert_allclose(found.cross_channel_correlation, full.cross_channel_correlation, atol=1e-3)
