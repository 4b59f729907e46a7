"""`Finder`: streams, pickles and threads. And `score_mad`."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from searching import scores, streamed
from support import noise, read_wav

import packconv
from packconv._search import matching
from packconv._search.matching import joined


@pytest.mark.parametrize("keywords", [{"threshold": 0.1}, {"top": 3}, {}], ids=str)
@pytest.mark.parametrize("chunk", [1, 97, 5000, 150_000])
def test_a_stream_gives_the_matches_of_the_whole(rng, keywords, chunk):
    signal = noise(rng, (min(400 * chunk, 400_000), 2), "f")
    bank = [noise(rng, (taps, 2)) for taps in (30, 80, 30)]
    keywords |= {"offsets": [[0, 9], [40, 0], [3, 3]], "axis": 0}
    finder = packconv.Finder(bank, **keywords)
    chunks = [signal[:0], *np.split(signal, range(chunk, len(signal), chunk)), signal[:0]]
    for _ in range(2):
        assert_array_equal(streamed(finder, chunks), packconv.find(signal, bank, **keywords))
    assert_array_equal(finder(signal), packconv.find(signal, bank, **keywords))


@pytest.mark.parametrize("top", [10**9, 3000])
def test_a_large_top_does_not_copy_every_match_for_every_chunk(rng, monkeypatch, top):
    signal, templates, copied = noise(rng, 400_000), noise(rng, (2, 32)), []

    def counting(parts):
        copied.append(sum(len(part.records) for part in parts))
        return joined(parts)

    want = packconv.find(signal, templates, 0.2)
    monkeypatch.setattr(matching, "joined", counting)
    got = streamed(packconv.Finder(templates, 0.2, top=top), np.split(signal, 400))
    for template in 0, 1:
        ours, every = (found[found["template"] == template] for found in (got, want))
        assert_array_equal(ours, every[np.sort(np.argsort(-every["score"])[:top])])
    assert len(got) < sum(copied) < 20 * len(want)


def test_a_match_is_returned_once_it_is_settled(rng):
    signal = noise(rng, 1000)
    finder = packconv.Finder(signal[300:400], 0.9, distance=50)
    times = [end for end in range(1, 1001) if len(finder.process(signal[end - 1 : end]))]
    assert times == [300 + 50 + 100]


@pytest.mark.parametrize("fill", [0, np.nan, [1, 2, 4]], ids=str)
def test_a_stream_keeps_little(rng, fill):
    finder = packconv.Finder(noise(rng, 100), -1)
    for _ in range(20):
        finder.process(np.resize(fill, 30_000))
    assert len(pickle.dumps(finder)) < 5000


def test_a_finder_copies_its_arguments_and_a_stream_its_chunks(rng):
    signal = noise(rng, 200_000)
    template, thresholds, first = signal[99_950:100_050].copy(), np.array([0.9]), signal[:100_000]
    finder = packconv.Finder(template, thresholds)
    template[:], thresholds[:] = 1, 2
    assert not len(finder.process(first))
    first[:] = 0
    assert finder.process(signal[100_000:])["index"].tolist() == [99_950]


def test_a_refused_chunk_loses_nothing(rng):
    signal = noise(rng, 2000)
    finder = packconv.Finder(signal[950:1050], 0.9)
    finder.process(signal[:1000])
    for chunk, message in [
        (signal + 1j, "chunk is complex"),
        (signal[None], "chunk is 2-D"),
        (["a"], "chunk must hold numbers"),
        (3.0, "chunk has shape"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            finder.process(chunk)
    assert not len(finder(signal[:500]))
    assert finder.process(signal[1000:])["index"].tolist() == [950]


def test_short_and_empty_streams_have_no_matches(rng):
    finder = packconv.Finder(noise(rng, (3, 2, 100)))
    assert finder.flush().dtype.names == ("template", "index", "score", "fraction")
    assert not len(streamed(finder, [noise(rng, (2, 99))]))


def test_the_signal_says_what_2d_templates_are(rng):
    signal = noise(rng, (2, 3000))
    finder = packconv.Finder(signal[:, 500:600], 0.9)
    assert finder(signal)[["template", "index"]].tolist() == [(0, 500)]
    assert finder(signal[1])[["template", "index"]].tolist() == [(1, 500)]
    with pytest.raises(ValueError, match="template 1 is flat"):
        packconv.Finder([[1, 2, 3], [1, 1, 1]])


def test_threads_share_a_finder(rng):
    signals, bank = noise(rng, (8, 30_000)), noise(rng, (20, 150))
    signals[::2, ::3000] = 1e20
    want = [packconv.find(signal, bank, 0.27) for signal in signals]
    for _ in range(5):
        with ThreadPoolExecutor(8) as pool:
            found = list(pool.map(packconv.Finder(bank, 0.27), signals))
        assert_array_equal(np.concatenate(found), np.concatenate(want))


def peaks(counts, *rows):
    index, height = np.array(rows, int).reshape(-1, 2).T
    fields = {
        "index": index,
        "height": 1.0 * height,
        "score": height + 0j,
        "fraction": 0.0 * height,
    }
    return {"counts": np.array(counts), **fields}


def test_a_version_1_pickle_loads():
    """It has taken [0, 9, 0, 0, 0, 0, 4, 0, 5, 5, 5]."""
    keywords = {"threshold": np.array(1.0), "top": 3, "distance": 3, "normalize": False}
    keywords |= {"absolute": False, "offsets": None, "weights": None, "axis": -1}
    keywords |= {"packing": None, "backend": "auto", "workers": None}
    search = {"position": 10, "waiting": peaks([0]), "plateaus": peaks([1], (8, 5))}
    search["matches"] = peaks([2], (1, 9), (6, 4))
    stream = {"ndim": 1, "values": np.array([[5.0, 5.0]]), "origin": 9, "searches": [search]}
    state = {"version": 1, "templates": np.array([1]), "keywords": keywords, "stream": stream}
    live = packconv.Finder([1], **keywords)
    live.process([0, 9, 0, 0, 0, 0, 4, 0, 5, 5, 5])
    np.testing.assert_equal(live.__getstate__()["stream"], stream)
    finder = packconv.Finder.__new__(packconv.Finder)
    finder.__setstate__(state)
    assert streamed(finder, [[5, 5, 0]])[["index", "score"]].tolist() == [(1, 9), (6, 4), (10, 5)]
    with pytest.raises(ValueError, match="upgrade"):
        finder.__setstate__(state | {"version": 99})


def mad(values):
    return np.median(abs(values - np.median(values.real) - 1j * np.median(values.imag)))


def dense_scores(signal, template, normalize=True):
    return packconv.correlate(signal, template, "valid", normalize=normalize)


@pytest.mark.parametrize("normalize", [True, "cosine", False])
@pytest.mark.parametrize("kind", ["noise", "complex", "bursts", "tone"])
def test_score_mad_is_within_3_percent(rng, normalize, kind):
    signal, bank = noise(rng, 2**20, complex if kind == "complex" else float), noise(rng, (2, 64))
    if kind == "bursts":
        signal *= np.repeat(np.exp(rng.normal(0, 2, 256)), 4096)
    elif kind == "tone":  # whose period is the sample's stride
        signal = 0.01 * signal + np.sin(np.arange(2**20) * np.pi / 15.5)
    found = packconv.score_mad(signal, bank, normalize=normalize)
    assert_allclose(found, [mad(dense_scores(signal, taps, normalize)) for taps in bank], rtol=0.03)
    assert_array_equal(packconv.score_mad(signal, bank, normalize=normalize, workers=3), found)


@pytest.mark.parametrize("fill", [np.nan, 0, 7])
@pytest.mark.parametrize("kept", [200, 20_000, 600_000])
def test_score_mad_leaves_gaps_out(rng, fill, kept):
    signal, template = np.full(2**20, float(fill)), noise(rng, 50)
    signal[1000 : 1000 + kept] = noise(rng, kept)
    values = dense_scores(signal, template)
    want = mad(values[np.isfinite(values) & (values != 0)])
    assert packconv.score_mad(signal, template) == pytest.approx(want, rel=0.03)
    assert np.isnan(packconv.score_mad(signal[-5000:], template))


def test_score_mad_of_channels_is_exact_on_a_short_signal(rng):
    signal, bank = noise(rng, (3, 9000)), [noise(rng, (3, taps)) for taps in (40, 300, 40)]
    signal[1] = np.nan
    keywords = {"offsets": [0, 7, 900], "weights": [1, 1, 3]}
    want = [mad(scores(signal, taps, True, *map(np.array, keywords.values()))) for taps in bank]
    assert_allclose(packconv.score_mad(signal, bank, **keywords), want, rtol=1e-9)


@pytest.mark.parametrize("name", ["brahms_hungarian5", "vibe_ace", "trumpet", "speech_198"])
@pytest.mark.parametrize("normalize", [True, False])
def test_score_mad_of_recordings(data, name, normalize):
    signal = read_wav(data / f"{name}.wav")[:, 0]
    bank = signal[30_000:34_000].reshape(5, -1)
    want = [mad(dense_scores(signal, taps, normalize)) for taps in bank]
    assert_allclose(packconv.score_mad(signal, bank, normalize=normalize), want, rtol=0.03)
