"""`estimate_delay`."""

import pickle
import tracemalloc

import numpy as np
import pytest
import scipy.fft
import scipy.signal
from numpy.testing import assert_allclose, assert_array_equal
from support import noise, python, read_wav

import packconv

either_weighting = pytest.mark.parametrize("weighting", [None, "phat"])


def delayed(x, lag):
    """A circular shift of a band-limited signal."""
    moved = scipy.fft.ifft(scipy.fft.fft(x) * np.exp(-2j * np.pi * lag * scipy.fft.fftfreq(len(x))))
    return moved if x.dtype.kind == "c" else moved.real


def recorded(source, lag, heard=lambda x: x):
    """What two microphones hear while the source goes on."""
    return [heard(delayed(source, at))[2000:-2000] for at in (lag, 0)]


def in_a_room(rng, x):
    """A direct path of 1, twelve echoes of up to 0.9, and a diffuse tail."""
    response, places = np.zeros(6000), rng.integers(30, 3000, 12)
    response[places] = rng.uniform(0.45, 0.9, 12) * np.exp(-places / 2000)
    response[200:] += 0.027 * rng.standard_normal(5800) * np.exp(-np.arange(5800) / 1500)
    response[0] = 1
    return scipy.signal.fftconvolve(x, response)


@either_weighting
@pytest.mark.parametrize("dtype", "dfDFh")
@pytest.mark.parametrize("maxlag", [None, 300])
def test_white_noise_to_a_hundredth_of_a_sample(rng, weighting, dtype, maxlag):
    for lag in [0, 0.5, -0.25, *rng.uniform(-290, 290, 5)]:
        pair = [x.astype(dtype) for x in recorded(noise(rng, 20_000, "dD"[dtype in "DF"]), lag)]
        found = packconv.estimate_delay(*pair, maxlag=maxlag, weighting=weighting)
        assert abs(found.lag - lag) < 0.01
        assert 0.95 < found.score <= 1


@pytest.mark.parametrize("dtype", "dDf")
@pytest.mark.parametrize("lags_at_a_time", [2**15, 97])
@pytest.mark.parametrize("at", [-200, 0, 1234, 4500])
def test_the_score_is_the_coefficient_of_the_overlap(rng, monkeypatch, dtype, lags_at_a_time, at):
    monkeypatch.setattr("packconv._delay.overlap._LAGS", lags_at_a_time)
    monkeypatch.setattr("packconv._delay.overlap.PIECE", lags_at_a_time)
    late, early = noise(rng, 5000, dtype) + 70, noise(rng, 700, dtype) - 40
    there, here = late[max(at, 0) : at + 700], early[max(-at, 0) : 5000 - at]
    there += 2 * here + 80
    late += np.arange(5000) * (0.3 - 0.1j if dtype == "D" else 0.3)
    early -= np.arange(700) * (0.2j if dtype == "D" else 0.2)
    coefficient = np.corrcoef(*scipy.signal.detrend([there, here]))[0, 1]
    for sign, pair in (1, (late, early)), (-1, (early, late)):
        found = packconv.estimate_delay(*pair)
        assert abs(found.lag - sign * at) < 0.1
        assert abs(found.score - abs(coefficient)) < 2e-3
    assert isinstance(found.lag, float)
    assert pickle.loads(pickle.dumps(found)) == found


SLOW_SHAPES = {
    "ramp": lambda t: np.clip(t / 400, 0, 1),
    "charging": lambda t: 1 - np.exp(-np.maximum(t, 0) / 200),
    "soft step": lambda t: np.tanh(t / 30),
    "pulse on a trend": lambda t: np.exp(-(t**2) / 800) + t / 2000,
    "pulse that is cut off": lambda t: np.exp(-((t + 780) ** 2) / 800),
}


@pytest.mark.parametrize("shape", SLOW_SHAPES)
@pytest.mark.parametrize("maxlag", [None, 200])
@pytest.mark.parametrize(("deviation", "tolerance"), [(0, 0.1), (0.01, 3)])
def test_a_broad_peak_is_not_pulled_towards_lag_0(rng, shape, maxlag, deviation, tolerance):
    pair = SLOW_SHAPES[shape](np.arange(2000) - np.array([[837.3], [800]]))
    found = packconv.estimate_delay(*rng.normal(pair, deviation), maxlag=maxlag)
    assert abs(found.lag - 37.3) < tolerance


@pytest.mark.parametrize("slope", [0.02, 2])
@pytest.mark.parametrize("dtype", "df")
def test_noise_on_a_trend(rng, slope, dtype):
    x = rng.standard_normal(5037)
    pair = (np.array([x[:-37], x[37:]]) + slope * np.arange(5000)).astype(dtype)
    assert abs(packconv.estimate_delay(*pair).lag - 37) < 0.01


@pytest.mark.parametrize("slopes", [(-4, 4), (4, 4), (0, 40), (3000, -500)], ids=str)
@pytest.mark.parametrize("maxlag", [None, 100])
@pytest.mark.parametrize("dtype", "df")
def test_drifts_do_not_move_a_broad_peak(rng, slopes, maxlag, dtype):
    w = np.convolve(rng.standard_normal(5100), np.ones(20) / 20**0.5, "same")
    pair = np.array([w[:5000], w[7:5007]]) + np.outer(slopes, np.linspace(0, 1, 5000))
    assert_allclose(packconv.estimate_delay(*pair.astype(dtype), maxlag=maxlag), (7, 1), atol=2e-3)


def test_a_smooth_curve_is_found_though_its_line_takes_most_of_it(rng):
    curves = rng.standard_normal((100, 220)).cumsum(1).cumsum(1)
    assert np.mean(abs(packconv.estimate_delay(curves[:, :200], curves[:, 20:]).lag - 20) < 1) > 0.9


@pytest.mark.parametrize("length", [3, 40])
def test_a_clip_that_is_a_straight_line_is_found_by_its_slope(rng, length):
    x = rng.standard_normal(60) * (length > 3)
    x = np.r_[x, np.arange(length) + 1, x]
    assert abs(packconv.estimate_delay(x, np.arange(length)).lag - 60) < 1


@pytest.mark.parametrize(
    ("spike", "dtype"), [(1e10, "d"), (-1e10, "f"), (3e38, "f"), (1e20, "D"), (1e200, "d")]
)
@pytest.mark.parametrize("place", [0, 4990, 70_000])
def test_one_huge_sample_does_not_win(rng, spike, dtype, place):
    y = noise(rng, 100_000, dtype)
    z = y.copy()
    z[place] = spike
    lag, score = packconv.estimate_delay(z, y[5000:7000])
    assert_allclose((lag, score), (5000, 1), atol=0.05 if place == 4990 else 0.01)


def test_float32_gives_the_lag_of_float64(rng):
    """Its own rounding would move the broad peaks, and choose another cycle of the tone."""
    t = np.arange(50_000) - np.array([[37.3], [0]])
    for shape in np.exp(-(((t - 25_000) / 3000) ** 2)), np.sin(t / 900), np.sin(t / 30):
        pair = shape.astype("f")
        want = packconv.estimate_delay(*pair.astype("d"), maxlag=900)
        assert_allclose(packconv.estimate_delay(*pair, maxlag=900), want, atol=1e-3)


@either_weighting
@pytest.mark.parametrize("dtype", "dD")
def test_absolute_false_passes_over_an_inverted_copy(rng, weighting, dtype):
    x = noise(rng, 9000, dtype)
    late = 0.4 * np.roll(x, 20) - np.roll(x, 270)
    assert abs(packconv.estimate_delay(late, x, weighting=weighting).lag - 270) < 0.1
    lag, score = packconv.estimate_delay(late, x, weighting=weighting, absolute=False)
    assert abs(lag - 20) < 0.1
    assert score > 0.1


def test_absolute_false_keeps_a_narrow_band_in_phase(rng):
    sos = scipy.signal.butter(4, [2, 8], "band", fs=100, output="sos")
    source, *noises = scipy.signal.sosfilt(sos, rng.standard_normal((3, 300, 700)))[..., -300:]
    pair = source + 1.3 * np.array(noises)
    for absolute in True, False:
        lags = packconv.estimate_delay(*pair, maxlag=15, absolute=absolute).lag
        signs = [np.roll(b, round(lag)) @ a for a, b, lag in zip(*pair, lags, strict=True)]
        assert (np.mean(np.less(signs, 0)) > 0.02) == absolute


def test_no_positive_peak_gives_nan():
    wave = np.sin(np.arange(900) / 40)
    assert_array_equal(packconv.estimate_delay(-wave, wave, maxlag=5, absolute=False), (np.nan, 0))


@either_weighting
@pytest.mark.parametrize("band", [(0.29, 0.42), (0, 0.1), (0.7, 1), (0.02, 0.05)], ids=str)
@pytest.mark.parametrize("dtype", "dfD")
@pytest.mark.parametrize("maxlag", [None, 200])
def test_only_the_band_counts(rng, weighting, band, dtype, maxlag):
    inside = abs(2 * abs(scipy.fft.fftfreq(50_000)) - np.mean(band)) <= np.ptp(band) / 2
    spectra = scipy.fft.fft(noise(rng, (2, 50_000), dtype)) * [inside, 100 * ~inside]
    bird, others = (x if dtype == "D" else x.real for x in scipy.fft.ifft(spectra))
    pair = (np.add(recorded(bird, 31.4), recorded(others, -80)) + 5000).astype(dtype)
    keywords = {"weighting": weighting, "maxlag": maxlag}
    assert abs(packconv.estimate_delay(*pair, **keywords).lag + 80) < 1
    lag, score = packconv.estimate_delay(*pair, band=band, **keywords)
    assert abs(lag - 31.4) < 0.05
    assert score > 0.8


def test_a_band_of_short_rows_with_some_unusable(rng):
    x = noise(rng, 400)
    rows = np.array([x[:300], x[:300] * np.nan, np.ones(300), x[:300] * 1e305])
    lags, _ = packconv.estimate_delay(rows, x[12:212], band=np.array([0.04, 0.16]))
    assert_allclose(lags, [12, np.nan, np.nan, 12], atol=0.02)
    assert packconv.estimate_delay(x, x[9:], band=(0, 1)) == packconv.estimate_delay(x, x[9:])


@pytest.mark.parametrize("dtype", "df")
@pytest.mark.parametrize("gain", [1, -3])
def test_a_quiet_clip_is_found_among_loud_passages(rng, dtype, gain):
    levels = np.repeat([1, 0, 0.01, 1], 10_000)
    x = (levels * scipy.signal.lfilter([1], [1, -1.8, 0.82], noise(rng, 40_000))).astype(dtype)
    assert_allclose(packconv.estimate_delay(x, gain * x[25_000:25_300]), (25_000, 1), atol=0.01)


@pytest.mark.parametrize("keywords", [{}, {"packing": "asym2_f32"}], ids=str)
@pytest.mark.parametrize("dtype", "df")
def test_errors_in_a_silence_make_no_match(rng, keywords, dtype):
    x = noise(rng, 8000) * np.repeat([1, 1e-17, 1, 1e-4], 2000)
    clip = x[500:700] + noise(rng, 200) / 2
    assert (
        abs(packconv.estimate_delay(x.astype(dtype), clip.astype(dtype), **keywords).lag - 500) < 1
    )


@pytest.mark.parametrize("length", [200, 20_000])
@pytest.mark.parametrize("period", [2.7, 7.1, 50, 61.7])
def test_a_tone_gets_the_nearest_cycle(length, period):
    pair = np.sin(2 * np.pi * (np.arange(length) / period - np.array([[1 / 8], [0]])))
    assert abs(packconv.estimate_delay(*pair).lag - period / 8) < 0.01


def test_a_few_samples_at_an_end_make_no_match(rng):
    found = packconv.estimate_delay(noise(rng, (20, 3000)), 0.5 ** np.arange(300))
    assert found.score.max() < 0.5


@either_weighting
@pytest.mark.parametrize("band", [0.02, 0.125, [0.2, 0.3], [0.4, 0.8]], ids=str)
@pytest.mark.parametrize("dtype", "df")
def test_empty_bands_do_not_become_noise(rng, weighting, band, dtype):
    taps = scipy.signal.firwin(1601, band, window=("kaiser", 20), pass_zero=np.ndim(band) == 0)
    for lag in rng.uniform(-200, 200, 3):
        source = scipy.signal.fftconvolve(noise(rng, 40_000), taps)
        pair = [x.astype(dtype) for x in recorded(source, lag)]
        found = packconv.estimate_delay(*pair, maxlag=1000, weighting=weighting)
        assert abs(found.lag - lag) < 0.1
        assert found.score > 0.7


def test_bands_of_unrelated_noise_do_not_move_phat(rng):
    source = scipy.signal.fftconvolve(noise(rng, 60_000), scipy.signal.firwin(401, 0.2))
    for lag in rng.uniform(-200, 200, 5):
        pair = recorded(source, lag, lambda x: x + 0.01 * noise(rng, len(x)))
        assert abs(packconv.estimate_delay(*pair, weighting="phat").lag - lag) < 0.05


def humming(rng, db, dtype):
    source = noise(rng, 30_000)
    hum = 2**0.5 * source.std() * 10 ** (db / 20) * np.sin(np.arange(len(source)) / 50)
    return recorded(source, 77.3, lambda x: (x + hum).astype(dtype))


@pytest.mark.parametrize(("db", "dtype"), [(40, "f"), (40, "d"), (70, "d")])
def test_phat_hears_through_hum(rng, db, dtype):
    pair = humming(rng, db, dtype)
    assert abs(packconv.estimate_delay(*pair, maxlag=500).lag - 77.3) > 50
    assert abs(packconv.estimate_delay(*pair, maxlag=500, weighting="phat").lag - 77.3) < 0.01


@pytest.mark.parametrize(("db", "dtype"), [(80, "f"), (120, "d")])
def test_phat_scores_low_if_hum_drowns_the_source(rng, db, dtype):
    pair = humming(rng, db, dtype)
    assert packconv.estimate_delay(*pair, maxlag=500, weighting="phat").score < 0.1


def room_errors(rng, source, weighting):
    lags = rng.uniform(-200, 200, 5)
    pairs = [recorded(source, lag, lambda x: in_a_room(rng, x)) for lag in lags]
    found = packconv.estimate_delay(*np.swapaxes(pairs, 0, 1), maxlag=4000, weighting=weighting)
    return abs(found.lag - lags)


def test_phat_hears_through_echoes(rng):
    bursts = noise(rng, 80_000) * (np.arange(80_000) % 8000 < 5000)
    source = scipy.signal.lfilter([1], [1, -1.8, 0.82], bursts)
    assert room_errors(rng, source, None).max() > 1
    assert room_errors(rng, source, "phat").max() < 0.1


def test_phat_hears_speech_through_echoes(rng, data):
    speech = read_wav(data / "speech_198.wav")[:, 0]
    assert room_errors(rng, speech, "phat").max() < 0.1


SHAPES = {
    "clipped": lambda x: x.clip(-20, 20),
    "stepped": lambda x: np.repeat(x[::200], 200),
    "sparse": lambda x: x * (x > 127),
    "gappy": lambda x: x * (np.arange(len(x)) % 9000 < 1000),
    "on an offset": lambda x: x + 1e9,
    "huge": lambda x: x * 1e305,
    "tiny": lambda x: x * 1e-305,
    "boolean": lambda x: x > 0,
    "unsigned": lambda x: (x + 128).astype(np.uint8),
}


@either_weighting
@pytest.mark.parametrize("shape", SHAPES)
def test_whole_delays_of_odd_signals(rng, weighting, shape):
    x = SHAPES[shape](noise(rng, 40_000))
    found = packconv.estimate_delay(x[:-123], x[123:], maxlag=400, weighting=weighting)
    assert abs(found.lag - 123) < 0.05
    assert found.score > 0.75


@either_weighting
@pytest.mark.parametrize(("gain", "baseline"), [(1, 0), (-1, 0), (1j, 0), (0.01, 50)])
def test_a_pulse(weighting, gain, baseline):
    early, late = (np.exp(-((np.arange(400) - at) ** 2) / 8) for at in (150, 190.3))
    found = packconv.estimate_delay(gain * late + baseline, early + baseline, weighting=weighting)
    assert abs(found.lag - 40.3) < 0.02
    assert found.score > 0.9


@either_weighting
@pytest.mark.parametrize("maxlag", [None, 500])
def test_unrelated_signals_score_low(rng, weighting, maxlag):
    pair = noise(rng, (2, 8, 20_000)) + 1000
    assert packconv.estimate_delay(*pair, maxlag=maxlag, weighting=weighting).score.max() < 0.25


@either_weighting
@pytest.mark.parametrize("dtype", "dfD")
def test_rows_that_have_no_delay_give_nan(rng, weighting, dtype):
    early = noise(rng, 3000, dtype)
    rows = np.tile(np.roll(early, 9), (7, 1))
    rows[1], rows[2], rows[3, 50], rows[4, -1], rows[5, 0] = 0, 0.1, np.nan, np.inf, -np.inf
    before = rows.copy()
    for sign, pair in (1, (rows, early)), (-1, (early, rows)):
        lag, score = packconv.estimate_delay(*pair, maxlag=20, weighting=weighting)
        assert_allclose(sign * lag, [9, *[np.nan] * 5, 9], atol=0.01)
        assert_array_equal(score[1:-1], 0)
    assert_array_equal(rows, before)


@either_weighting
def test_signals_that_never_meet_within_maxlag_score_nothing(rng, weighting):
    late, early = np.zeros((2, 30_000))
    late[20_000:20_100] = early[5000:5100] = noise(rng, 100)
    found = packconv.estimate_delay(late, early, maxlag=100, weighting=weighting)
    assert found.score < 1e-3


@either_weighting
@pytest.mark.parametrize("maxlag", [0, 1, 30])
def test_the_lag_is_within_maxlag(rng, weighting, maxlag):
    pair = recorded(noise(rng, 9000), maxlag + 0.3)
    assert packconv.estimate_delay(*pair, maxlag=maxlag, weighting=weighting).lag == maxlag


@either_weighting
def test_the_shortest_signals(rng, weighting):
    for lengths in np.ndindex(4, 4):
        first, second = (noise(rng, length + 1) for length in lengths)
        lag, score = packconv.estimate_delay(first, second, weighting=weighting)
        assert np.isnan(lag) == (0 in lengths) == (score == 0)
        assert np.isnan(lag) or -len(second) < lag < len(first)


@either_weighting
def test_rows_broadcast_along_any_axis(rng, weighting):
    source, lags = noise(rng, 2000), rng.integers(-40, 40, 45)
    rows = np.column_stack([np.roll(source, lag) for lag in lags])
    found = packconv.estimate_delay(
        rows[:, :, None], rows[:, None, :3], axis=0, weighting=weighting
    )
    assert_allclose(found.lag, lags[:, None] - lags[:3], atol=0.02)
    found = packconv.estimate_delay(source[:1500], rows, axis=0, weighting=weighting)
    assert_allclose(found.lag, -lags, atol=0.02)
    assert packconv.estimate_delay(rows[:, :0], source, axis=0).score.shape == (0,)


@either_weighting
def test_maxlag_bounds_the_memory(rng, weighting):
    early = rng.integers(0, 256, 2**22, np.uint8)
    late = np.roll(early, 3999)
    tracemalloc.start()
    found = packconv.estimate_delay(late, early, maxlag=4000, weighting=weighting)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert_allclose(found, (3999, 1), atol=0.01)
    assert peak < 16e6  # a copy of one input as floats has 33 MB


@pytest.mark.slow
def test_every_lag_of_long_inputs_in_little_memory(rng):
    x = rng.standard_normal(2_000_000, np.float32)
    late = np.roll(x, 687)
    tracemalloc.start()
    found = packconv.estimate_delay(late, x)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert_allclose(found, (687, 1), atol=1e-3)
    assert peak < 16 * x.nbytes  # scipy.signal.correlate takes 8 times


@pytest.mark.slow
@either_weighting
def test_ctrl_c_stops_a_call_that_would_take_hours(weighting):
    code = f"""import os, signal, threading, numpy as np, packconv
signal.signal(signal.SIGINT, signal.default_int_handler)
x = np.broadcast_to(np.float16(1), 10**12)
signal.alarm(30)
threading.Timer(0.3, os.kill, [os.getpid(), signal.SIGINT]).start()
try:
    packconv.estimate_delay(x, x, maxlag=10, weighting={weighting!r})
except KeyboardInterrupt:
    print("stopped")"""
    assert python("-c", code).stdout == "stopped\n"


@pytest.mark.parametrize("keywords", [{"snr_db": 40}, {"packing": "sym"}], ids=str)
def test_accuracy_keywords(rng, backend, keywords):
    pair = recorded(noise(rng, 7000), 12.4)
    found = packconv.estimate_delay(*pair, maxlag=50, backend=backend, **keywords)
    assert abs(found.lag - 12.4) < 0.02


@pytest.mark.parametrize(
    ("keywords", "error", "message"),
    [
        ({"maxlag": -1}, ValueError, "maxlag"),
        ({"maxlag": 1.5}, TypeError, "maxlag"),
        ({"weighting": "scot"}, ValueError, "weighting must be None or 'phat'"),
        ({"absolute": "no"}, TypeError, "absolute"),
        ({"band": 0.3}, TypeError, "band must be two numbers"),
        ({"band": (None, 0.3)}, TypeError, "band must be two numbers"),
        ({"band": (7000, 10_000)}, ValueError, "band.*half the sample rate"),
        ({"band": (0.3, np.nan)}, ValueError, "band must have"),
        ({"band": (0.3, 0.31)}, ValueError, "band is too narrow.*at least 14"),
        ({"axis": 2}, ValueError, "axis"),
        ({"in1": []}, ValueError, "in1 cannot be empty"),
        ({"in1": 3.0}, ValueError, "in1"),
        ({"in1": np.ones((3, 9))}, ValueError, "incompatible shapes"),
        ({"in2": np.ma.masked_less([1.0, 2], 2)}, TypeError, "in2 is masked.*mean"),
        ({"in2": np.ones(9, object)}, TypeError, "in2 holds object"),
        ({"mode": "same"}, TypeError, "mode"),
    ],
)
def test_errors_name_the_argument(keywords, error, message):
    with pytest.raises(error, match=message):
        packconv.estimate_delay(**{"in1": np.eye(2, 9), "in2": np.eye(2, 9)} | keywords)
