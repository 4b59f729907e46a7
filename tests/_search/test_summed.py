"""The summed screen, and ``exact=False``."""

import pickle
import tracemalloc

import numpy as np
import pytest
import scipy.signal
from numpy.testing import assert_allclose, assert_array_equal
from searching import SUMMED, always_summed, first_screen, matches, scores, shares, streamed

import packconv
from packconv._backends import isa
from packconv._search import summing

STAGE = 4  # the summed screen's place in `shares`


def network(seed, channels=12, count=20, length=40_000, taps=64, moveout=200):
    """Band-limited noise with events of many sizes, and small ones just after large ones."""
    rng = np.random.default_rng(seed)
    band = scipy.signal.butter(2, [0.1, 0.6], "band", output="sos")
    signal = scipy.signal.sosfilt(band, rng.standard_normal((channels, length)))
    signal *= 10 ** rng.uniform(-2, 2, (channels, 1))
    templates = scipy.signal.sosfilt(band, rng.standard_normal((count, channels, taps)))
    offsets = rng.integers(moveout, size=(count, channels))
    levels = signal.std(1, keepdims=True) * 2
    for start in rng.integers(length - 3 * taps - moveout, size=length // 400):
        number = rng.integers(count)
        for delay, size in (0, 10 ** rng.uniform(-0.7, 1.5)), (taps + 2, rng.uniform(0.3, 1)):
            places = start + delay + offsets[number, :, None] + np.arange(taps)
            signal[np.arange(channels)[:, None], places] += size * levels * templates[number]
    return signal.astype("f"), templates, offsets


def expected(signal, templates, offsets, threshold, normalize=True):
    found = []
    for number, pair in enumerate(zip(templates, offsets, strict=True)):
        own = scores(signal, pair[0], normalize, pair[1])
        found += [(number, index) for index in matches(own, threshold, templates.shape[-1])]
    return found


@pytest.mark.parametrize("screen", SUMMED)
@pytest.mark.parametrize(
    ("normalize", "threshold"), [(True, 0.3), ("cosine", 0.3), ("joint", 0.3), (False, 3e3)]
)
def test_events_beside_gaps_spikes_and_dead_channels(screen, normalize, threshold):
    signal, templates, offsets = network(1, count=3, length=9000)
    signal[0, 2000:2600], signal[1], signal[2, 5000:], signal[3, 4000] = np.nan, 0, 7, 1e30
    signal[4] += 1e4
    keywords = {"offsets": offsets, "normalize": normalize}
    with first_screen(screen) as packing:
        found = packconv.find(signal, templates, threshold, packing=packing, **keywords)
        assert shares(signal, templates, threshold, packing=packing, **keywords)[STAGE] == 1
    want = expected(signal, templates, offsets, threshold, normalize)
    assert len(want) > 5
    assert found[["template", "index"]].tolist() == want


@pytest.mark.parametrize("screen", SUMMED)
@pytest.mark.parametrize("seed", range(4))
def test_the_proved_slack_is_needed_whole(screen, seed):
    """The template is along what companding takes from a small event just after a large one."""
    rng, taps = np.random.default_rng(seed), 32
    row = rng.standard_normal(3000)
    row[1500 - taps : 1500] *= 100
    windows = np.lib.stride_tricks.sliding_window_view(row, taps)
    gains = 1 / (windows.std(1) * np.sqrt(taps))
    lost = windows[1500] * (gains[1500] - np.convolve(gains, np.ones(taps) / taps)[1500:][:taps])
    signal, template = np.tile(row, (4, 1)), np.tile(lost, (4, 1))
    threshold = np.corrcoef(lost, windows[1500])[0, 1] - 1e-9
    with first_screen(screen) as packing:
        assert 1500 in packconv.find(signal, template, threshold, packing=packing)["index"]
        assert shares(signal, template, threshold, packing=packing)[STAGE] == 1


@pytest.mark.parametrize("rows", [2, 100])
def test_packed_sums_do_not_overflow_on_one_tone(rows):
    tone = np.cos(np.pi * 100.5 / 256 * np.arange(3000)) + 1e-3 * np.cos(np.arange(3000) ** 2)
    signal, template = np.tile(tone, (rows, 1)), np.tile(tone[700:828], (rows, 1))
    with always_summed():
        assert packconv.find(signal, template, 1)["index"].tolist() == [700]
        assert shares(signal, template, 1)[STAGE] == 1


def test_the_screen_is_chosen_for_a_network_and_dropped_when_it_fails():
    signal, templates, offsets = network(2, length=100_000)
    assert shares(signal, templates, 0.6, offsets=offsets)[STAGE] == 1
    assert shares(signal, templates, 0.2, offsets=offsets, exact=False)[STAGE] == 1
    assert shares(signal, templates, 0.01, offsets=offsets)[STAGE] == 0


@pytest.mark.parametrize("moveout", [200, 9000])
def test_an_inexact_search_gives_true_matches_and_misses_few(moveout):
    signal, templates, offsets = network(3, moveout=moveout)
    keywords = {"threshold": 0.17, "offsets": offsets, "distance": 20}
    every = packconv.find(signal, templates, **keywords)
    with always_summed():
        found = packconv.find(signal, templates, exact=False, **keywords)
        assert shares(signal, templates, exact=False, **keywords)[STAGE] == 1
    assert len(every) > 250
    assert len(set(every.tolist()) - set(found.tolist())) <= len(every) // 200
    peaks = packconv.find(signal, templates, **keywords | {"distance": 9})
    assert len(set(found.tolist()) - set(peaks.tolist())) == 0


def test_what_is_missed_depends_on_no_thread_and_no_instruction(monkeypatch):
    monkeypatch.setattr(summing, "SLACK_FACTOR", 0.01)  # so that some are missed
    signal, templates, offsets = network(4, length=150_000)
    keywords = {"threshold": 0.15, "offsets": offsets, "exact": False}
    found = [packconv.find(signal, templates, workers=n, **keywords) for n in (1, 2, 5)]
    monkeypatch.setattr(isa, "HAS_VNNI", False)
    found.append(packconv.find(signal, templates, **keywords))
    every = packconv.find(signal, templates, **keywords | {"exact": True})
    assert 0.8 * len(every) < len(found[0]) < len(every)
    for other in found[1:]:
        assert_array_equal(other, found[0])
    assert (found[0]["score"] >= 0.15).all()
    first = found[0][found[0]["template"] == 0]
    assert_allclose(first["score"], scores(signal, templates[0], True, offsets[0])[first["index"]])


def test_an_inexact_finder_streams_and_pickles():
    signal, templates, offsets = network(5)
    finder = pickle.loads(
        pickle.dumps(packconv.Finder(templates, 0.4, offsets=offsets, exact=False))
    )
    assert finder._query.keywords.exact is False
    want = packconv.find(signal, templates, 0.4, offsets=offsets)
    assert_array_equal(streamed(finder, np.split(signal, [10, 300, 20_000], 1)), want)
    assert_array_equal(finder(signal.astype(">f4")), want)


def test_memory_does_not_grow_with_the_signal():
    signal, templates, offsets = network(6)
    peaks = []
    for repeats in 4, 16:
        longer = np.tile(signal, repeats)
        tracemalloc.start()
        packconv.Finder(templates, 0.9, offsets=offsets, exact=False, workers=1)(longer)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 1.1 * peaks[0]


def test_a_joint_template_may_have_a_flat_channel_but_not_only_those():
    signal = np.random.default_rng(0).standard_normal((2, 500))
    template = np.stack([signal[0, 100:150], np.ones(50)])
    (match,) = packconv.find(signal, template, normalize="joint")
    assert match["index"] == 100
    assert match["score"] == pytest.approx(scores(signal, template, "joint")[100])
    with pytest.raises(ValueError, match="is flat"):
        packconv.find(signal, template, normalize="joint", weights=[0, 1])
    with pytest.raises(TypeError, match="exact must be True or False"):
        packconv.find(signal, signal[:, :9], exact="no")
