"""``mad``, ``channels``, ``mask``, ``separation``, ``progress`` and ``measure_matches``."""

import pickle
import threading

import numpy as np
import pytest
import scipy.signal
from numpy.testing import assert_allclose, assert_array_equal
from searching import always_summed, live_roots, query_for, scores

import packconv
from packconv._search.functions import _deviations

BAND = scipy.signal.butter(4, [0.1, 0.5], "band", output="sos")


def band_noise(rng, *shape):
    return scipy.signal.sosfilt(BAND, rng.standard_normal((*shape[:-1], shape[-1] + 99)))[..., 99:]


def mad(values):
    return np.median(abs(values - np.median(values)))


@pytest.mark.parametrize("normalize", [True, "cosine", "joint", False])
@pytest.mark.parametrize("trouble", ["gaps", "hum", "steps", "mask"])
def test_sampled_deviations_are_within_three_percent(rng, normalize, trouble):
    signal, templates = (
        band_noise(rng, 3, 60_000 if normalize else 240_000),
        band_noise(rng, 2, 4, 24),
    )
    at, own = np.arange(signal.shape[1]), {"offsets": [0, 7, 30, 300], "channels": [0, 1, 2, 1]}
    if trouble == "gaps":
        signal[0, 9000:], signal[1, at % 5000 < 2000] = np.nan, 0
    elif trouble == "hum":
        signal += 9 * np.sin(at * np.pi / 8)
    elif trouble == "steps":
        signal += 1e3 * (at // 7000 % 3 == 1) * (normalize in (True, "joint"))
    else:
        own["mask"] = rng.random((4, 24)) < 0.7
    own["weights"] = [1, 2, 0.5, 1]
    query = query_for(templates, normalize=normalize, **own)
    with always_summed():
        summed = [_deviations(query, signal, divides) for divides in (False, True)]
    usual = packconv.score_mad(signal, templates, normalize=normalize, **own)
    for number, template in enumerate(templates):
        values, roots = (f(signal, template, normalize, **own) for f in (scores, live_roots))
        values, roots = values[roots > 0], roots[roots > 0]
        assert_allclose([summed[0][number], usual[number]], mad(values), 0.03)
        assert_allclose(
            [summed[1][number], _deviations(query, signal, True)[number]], mad(values / roots), 0.03
        )


@pytest.mark.parametrize("exact", [True, False])
def test_channels_that_are_down_raise_no_false_events(rng, exact):
    signal, templates = band_noise(rng, 12, 200_000), band_noise(rng, 20, 12, 100)
    usual = len(packconv.find(signal, templates, mad=5.5, exact=exact))
    signal[2:, 30_000:] = np.nan
    found = packconv.find(signal, templates, mad=5.5, exact=exact)
    assert usual > 200
    assert usual / 2 < len(found) < 1.3 * usual
    assert np.mean(found["index"] < 30_000) < 0.25


def test_a_template_with_only_dead_channels_is_named(rng):
    signal, templates = band_noise(rng, 3, 5000), band_noise(rng, 2, 2, 50)
    signal[:2, 900:950], signal[2] = 3 * templates[0], 0
    with pytest.warns(RuntimeWarning, match="template 1: every channel is in a gap") as caught:
        found = packconv.find(signal, templates, mad=7, channels=[[0, 1], [2, 2]])
    assert caught[0].filename == __file__
    assert found[["template", "index"]].tolist() == [(0, 900)]


def test_a_finder_keeps_the_new_keywords_in_its_pickle(rng, tmp_path):
    signal, templates = band_noise(rng, 5, 30_000), band_noise(rng, 9, 3, 60)
    keywords = {"channels": [4, 0, 4], "mask": np.arange(60) % 9 > 1, "separation": 500, "mad": 5}
    want = packconv.find(signal, templates, **keywords)
    assert len(want) > 10
    finder = packconv.Finder(templates, progress=lambda share: None, exact=False, **keywords)
    finder = pickle.loads(pickle.dumps(finder))
    np.save(tmp_path / "day.npy", signal)
    assert_array_equal(finder(np.load(tmp_path / "day.npy", mmap_mode="r")), want)
    lazy = pytest.importorskip("dask.array").from_array(signal, (2, 9000))
    assert_array_equal(finder(lazy), want)
    with pytest.raises(ValueError, match="call score_mad"):
        finder.process(signal)


def test_a_stream_returns_separated_matches_before_it_ends(rng):
    signal, templates = band_noise(rng, 2, 20_000), band_noise(rng, 3, 1, 30)
    finder = packconv.Finder(templates, 0.1, separation=200, channels=[1])
    early = np.concatenate([finder.process(chunk) for chunk in np.split(signal, 20, 1)])
    with pytest.raises(ValueError, match="chunk has 3 channels, but the stream has 2"):
        finder.process(np.ones((3, 9)))
    assert len(early) > 50 > 10 * len(finder.flush())


@pytest.mark.parametrize("is_lazy", [False, True])
def test_progress_rises_from_0_to_1_on_the_calling_thread(rng, monkeypatch, is_lazy):
    monkeypatch.setattr("packconv._search.bank._STRETCH", 1)
    monkeypatch.setattr("packconv._search.lazy._MIN_SAMPLES", 1)
    signal, told = band_noise(rng, 400_000), []
    templates = [signal[:50].copy(), signal[90:190].copy()]
    if is_lazy:
        signal = pytest.importorskip("dask.array").from_array(signal, 20_000)
    packconv.find(
        signal, templates, mad=8, progress=lambda x: told.append((x, threading.get_ident()))
    )
    shares, threads = zip(*told, strict=True)
    assert list(shares) == sorted(shares)
    assert (shares[0], shares[-1], set(threads)) == (0, 1, {threading.get_ident()})
    assert len(set(shares)) > 4


def test_a_bar_goes_to_standard_error(capsys):
    pytest.importorskip("tqdm")
    packconv.find([1, 5, 2, 4], [1, 2], progress=True)
    printed = capsys.readouterr()
    assert (printed.out, "100%" in printed.err) == ("", True)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        (
            {"channels": [[0, 1], [1, 3]]},
            "row 1 of template 1 is for channel 3, but signal has only 2",
        ),
        ({"channels": [[0, 1], [-1, 0]]}, "count from 0.*row 0 of template 1"),
        ({"channels": [0.0, 1.0]}, "channels must hold the indices"),
        ({"channels": [0, 1, 1]}, r"channels has shape \(3,\)"),
        ({"offsets": [[0, 0.5], [0, 0]]}, "whole numbers.*row 1 of template 0"),
        ({"weights": [1, np.nan]}, "finite.*row 1"),
        ({"mask": np.ones(9)}, "mask must hold booleans"),
        ({"mask": np.ones(8, bool)}, "mask does not broadcast"),
        ({"mask": np.arange(9) < 0}, "template 0, or its mask is all False"),
        ({"mask": np.arange(9) < 1, "channels": [0, 0]}, "row 0 of template 0 is flat"),
        ({"mad": 0}, "mad must be a positive"),
        ({"mad": True}, "mad must be a number"),
        ({"mad": [8, 8, 8]}, r"mad has shape \(3,\)"),
        ({"separation": 0}, "separation must be at least 1"),
        ({"progress": "yes"}, "progress, unless it is callable, must be"),
    ],
)
def test_errors(rng, keywords, message):
    with pytest.raises((TypeError, ValueError), match=message):
        packconv.find(rng.random((2, 99)), rng.random((2, 2, 9)), **keywords)


def test_measured_lags_and_gains_are_those_that_were_planted(rng):
    waves = np.fft.rfft(band_noise(rng, 6, 80) * np.hanning(80), 256)
    templates = np.fft.irfft(waves)[:, :80]
    lags, gains = rng.uniform(-3, 3, (40, 6)), 10 ** rng.uniform(-1, 1, (40, 6))
    gains[::2] *= -1
    turns = np.exp(-2j * np.pi * np.fft.rfftfreq(256) * (50 + lags[..., None]))
    events = gains[..., None] * np.fft.irfft(waves * turns)
    signal = np.hstack(list(events)) + 5
    found = np.zeros(40, [("template", int), ("index", int), ("score", float)])
    found["index"], found["score"] = 50 + 256 * np.arange(40), gains[:, 0]
    signal[3, 60], signal[4, 256:512] = np.nan, 2
    score, lag, gain = packconv.measure_matches(
        signal, templates, found, maxlag=4, weights=[1] * 5 + [0]
    )
    lags[0, 3] = lags[1, 4] = lags[:, 5] = np.nan
    assert_allclose(lag, lags, atol=0.02)
    for match, row in np.argwhere(~np.isnan(lags)):
        window = signal[row, found["index"][match] + round(lag[match, row]) :][:80]
        assert score[match, row] == pytest.approx(np.corrcoef(window, templates[row])[0, 1])
        assert gain[match, row] == pytest.approx(np.polyfit(templates[row], window, 1)[0])
    assert_array_equal(np.isnan([score, gain]), np.isnan([lags, lags]))


@pytest.mark.parametrize("is_complex", [False, True])
@pytest.mark.parametrize("maxlag", [0, 3])
def test_measured_rows_make_up_the_score(rng, is_complex, maxlag):
    signal = band_noise(rng, 4, 3000) * (np.exp(1j * np.arange(3000)) if is_complex else 1)
    templates = [signal[[3, 3, 1], :40].T.copy(), signal[[3, 3, 1], -25:].T.copy()]
    keywords = {"channels": [3, 3, 1], "offsets": [[0, 0, 9], [0, 0, 0]], "axis": 0}
    keywords["mask"] = [np.arange(len(one))[:, None] % 7 != [1, 2, 9] for one in templates]
    found = packconv.find(signal.T, templates, top=5, **keywords)
    assert {0, 2975} <= set(found["index"])
    measured = packconv.measure_matches(signal.T, templates, found, maxlag=maxlag, **keywords)
    assert abs(measured.lag).max() <= maxlag
    if maxlag:
        assert (abs(measured.score).mean(1) >= abs(found["score"]) - 1e-9).all()
    else:
        assert_allclose(measured.score.mean(1), found["score"])
    lazy = pytest.importorskip("dask.array").from_array(signal.T, 700)
    assert_array_equal(
        packconv.measure_matches(lazy, templates, found, maxlag=maxlag, **keywords), measured
    )
    assert packconv.measure_matches(signal.T, templates, found[:0], **keywords).lag.shape == (0, 3)
    with pytest.raises(ValueError, match="no such window"):
        packconv.measure_matches(signal.T[:-1], templates, found, **keywords)
    with pytest.raises(TypeError, match="what find returns"):
        packconv.measure_matches(signal.T, templates, found["index"], **keywords)


def test_the_sample_does_not_depend_on_dask_s_chunks(rng):
    signal, templates = band_noise(rng, 3, 300_000), band_noise(rng, 2, 3, 24)
    lazy = pytest.importorskip("dask.array").from_array(signal, (1, 100_001))
    with always_summed():
        assert_allclose(*(packconv.score_mad(x, templates) for x in (lazy, signal)), 1e-5)
