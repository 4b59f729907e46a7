"""`find`: its answers, its arguments, and what it needs."""

import tracemalloc

import numpy as np
import pytest
import scipy.signal
from numpy.testing import assert_allclose, assert_array_equal
from searching import SCREENS, first_screen, heights, scipys_matches, scores
from support import noise, python, read_wav

import packconv


def planted(rng, shape=(30_000,), taps=200, dtype=float):
    """Return noise and a template, with copies of many strengths, and one at each end."""
    signal, template = noise(rng, shape, dtype), noise(rng, (*shape[:-1], taps), dtype)
    for index in 0, shape[-1] - taps, *rng.integers(shape[-1] - taps, size=20):
        signal[..., index : index + taps] += template * rng.uniform(-3, 3)
    return signal, template


def assert_matches(found, want, threshold, distance, absolute=False):
    indices = scipys_matches(heights(want, absolute), threshold, distance)
    assert len(indices)
    assert_array_equal(found["index"], indices)
    assert_allclose(found["score"], want[indices], rtol=1e-9, atol=1e-9)


@pytest.mark.parametrize("screen", SCREENS)
@pytest.mark.parametrize("normalize", [True, "cosine", False])
@pytest.mark.parametrize(("dtype", "absolute"), [(float, False), (float, True), (complex, False)])
def test_matches_are_scipys_peaks(rng, screen, normalize, dtype, absolute):
    signal, template = planted(rng, (12_000,), 100, dtype)
    want = scores(signal, template, normalize)
    for share, distance in (0.7, None), (0.1, None), (0.1, 1), (-1, 30):
        threshold = share * abs(want).max()
        with first_screen(screen) as packing:
            keywords = {"normalize": normalize, "absolute": absolute, "packing": packing}
            found = packconv.find(signal, template, threshold, distance=distance, **keywords)
        assert_matches(found, want, threshold, distance or 100, absolute)


def test_the_result_is_by_template_and_then_by_index(rng):
    signal = noise(rng, 5000)
    signal[4000:4100] = signal[100:200]
    found = packconv.find(signal, [signal[3000:3050], signal[100:200], signal[:50]], 0.9)
    assert found.dtype.names == ("template", "index", "score", "fraction")
    assert found[["template", "index"]].tolist() == [(0, 3000), (1, 100), (1, 4000), (2, 0)]
    nothing = packconv.find(signal, noise(rng, 100), 0.9)
    assert (nothing.shape, nothing.dtype) == ((0,), found.dtype)


def test_an_exact_copy_reaches_a_threshold_of_1(rng):
    signal = noise(rng, 20_000) + 1000
    found = packconv.find(signal, 3 * signal[:15_000].reshape(50, 300) - 7, 1)
    assert found["index"].tolist() == list(range(0, 15_000, 300))


def test_top_and_a_threshold_for_each_template(rng):
    signal, template = planted(rng, (300_000,), 50)
    bank = np.stack([template, -template, noise(rng, 50)])
    everything = packconv.find(signal, bank, -1)
    for top, thresholds in (None, None), (7, None), (1000, None), (3, [0.9, 0.2, 0.99]):
        found = packconv.find(signal, bank, thresholds, top=top)
        for number, least in enumerate(thresholds or [-1] * 3):
            own = everything[(everything["template"] == number) & (everything["score"] >= least)]
            best = np.sort(np.argsort(-own["score"])[: top or 1])
            assert_array_equal(found[found["template"] == number], own[best])


def test_plateaus_and_ties():
    plain = {"templates": [1], "threshold": 1, "normalize": False}
    found = packconv.find([2, 2, 0, 3, 3, 3, 0, 1, 2, 2, 2, 2], **plain)
    assert found[["index", "fraction"]].tolist() == [(0, 0.5), (4, 0), (9, 0.5)]
    assert packconv.find([0, 5, 0] * 4, distance=4, **plain)["index"].tolist() == [1, 7]


@pytest.mark.parametrize("length", [9, 20_001])
def test_a_plateau_of_magnitudes_has_its_middles_phase(length):
    signal = np.pad(np.resize([1, 1j, -1, -1j, -1j], length), 3)
    (found,) = packconv.find(signal, [1], 0.5, normalize=False)
    assert (found["index"], found["score"]) == (3 + length // 2, signal[3 + length // 2])


@pytest.mark.parametrize("sign", [1, -1, 1j])
def test_the_fraction_finds_a_delay_between_samples(sign):
    def pulse(at):
        return np.sinc(at / 12) * np.cos(at / 3)

    for delay in -0.4, -0.1, 0, 0.25:
        signal = sign * pulse(np.arange(-1000, 1000) - delay)
        (found,) = packconv.find(signal, pulse(np.arange(-100, 101)), absolute=True)
        assert found["index"] + found["fraction"] == pytest.approx(900 + delay, abs=0.01)
        assert found["score"] == pytest.approx(sign, abs=0.02)


def test_a_carrier_matches_under_cosine(rng):
    signal = 0.1 * noise(rng, 5000, complex)
    signal[2000:2100] += 2j * abs(signal).max()
    (found,) = packconv.find(signal, np.ones(100), 0.9, normalize="cosine")
    assert (found["index"], round(np.angle(found["score"], deg=True), -1)) == (2000, 90)


def test_channels_with_moveouts_weights_and_gaps(rng):
    signal, bank = noise(rng, (4, 20_000)), noise(rng, (3, 4, 100))
    offsets, weights = rng.integers(3000, size=(3, 4)), rng.uniform(0.5, 2, (3, 4))
    for channel, offset in enumerate(offsets[1]):
        signal[channel, 7000 + offset :][:100] = bank[1, channel]
    signal[2, 6000:12_000], signal[0, 15_000:] = np.nan, 0
    bank[0, 3], weights[0, 3] = np.nan, 0
    found = packconv.find(
        signal.T, bank.swapaxes(1, 2), 0.15, offsets=offsets, weights=weights, axis=0
    )
    for number, own in enumerate(zip(bank, offsets, weights, strict=True)):
        want = scores(signal, own[0], True, *own[1:])
        assert_matches(found[found["template"] == number], want, 0.15, 100)
    best = found[found["score"].argmax()]
    assert best["index"] == 7000
    assert best["score"] == pytest.approx(1 - weights[1, 2] / weights[1].sum())


@pytest.mark.parametrize("dtype", ["?", "u1", "i2", ">i4", "u8", "e", "f", ">f8", "g", "F", "G"])
def test_every_type_and_stride(rng, dtype):
    signal = rng.random(12_000) < 0.5 if dtype == "?" else rng.integers(100, size=12_000)
    signal = signal.astype(dtype)[::-2]
    signal.flags.writeable = False
    wide = signal.astype(complex if signal.dtype.kind == "c" else float)
    for template in signal[500:600], wide[500:600] + 1j * wide[:100]:
        want = packconv.find(
            wide, template.astype(np.result_type(wide, template.flat[0].item())), top=4
        )
        assert_array_equal(packconv.find(signal, template, top=4), want)
        assert 500 in want["index"]


@pytest.mark.parametrize("scale", [5e-324 * 2**20, 1e-160, 1e160, 1.7e308 / 2**20])
@pytest.mark.parametrize("normalize", [True, "cosine"])
def test_the_scale_does_not_matter(rng, scale, normalize):
    signal, template = (np.round(100 * x) for x in planted(rng, (6000,), 64))
    want = packconv.find(signal, template, 0.3, normalize=normalize)
    found = packconv.find(signal * scale, template * scale, 0.3, normalize=normalize)
    assert_array_equal(found["index"], want["index"])
    assert_allclose(found["score"], want["score"], atol=1e-12)


def test_every_backend_gives_the_same(rng, backend):
    for dtype in float, complex:
        signal, template = planted(rng, (2, 6000), 70, dtype)
        signal[1, 3000] = 1e20
        want = packconv.find(signal, template, 0.2, offsets=[5, 0])
        assert_array_equal(
            packconv.find(signal, template, 0.2, offsets=[5, 0], backend=backend), want
        )


def test_a_registered_core_is_used_and_may_be_inexact_or_fail(rng):
    signal, template = planted(rng, (20_000,), 600)
    calls = []

    def single(rows, kernel):
        calls.append(len(rows))
        return scipy.signal.fftconvolve(rows.astype("f"), kernel.astype("f")[None], "valid")

    packconv.register_backend("rowwise", single)
    want = packconv.find(signal, template, 0.05)
    with packconv.set_backend("rowwise"):
        assert_array_equal(packconv.find(signal, template, 0.05), want)
    assert calls
    packconv.register_backend("rowwise", lambda rows, kernel: 1 / 0)
    with pytest.raises(RuntimeError, match="'rowwise' failed"):
        packconv.find(signal, template, backend="rowwise")


@pytest.mark.parametrize(("count", "threshold"), [(1, -1), (3, 0.3), (70, 0.3), (300, 0.4)])
def test_workers_change_nothing(rng, count, threshold):
    signal, bank = noise(rng, 2_000_000 // (count + 9)), noise(rng, (count, 60))
    signal[len(signal) // 3 : -len(signal) // 3] = 0
    want = packconv.find(signal, bank, threshold, workers=1)
    assert len(want) > 5
    for workers in 2, 5:
        assert_array_equal(packconv.find(signal, bank, threshold, workers=workers), want)


@pytest.mark.parametrize("name", ["brahms_hungarian5", "vibe_ace", "trumpet", "speech_198"])
def test_recordings(data, name):
    signal = read_wav(data / f"{name}.wav")[:60_000, 0]
    for taps in 64, 256:
        template = signal[30_000:][:taps]
        assert_matches(packconv.find(signal, template, 0.8), scores(signal, template), 0.8, taps)


def test_the_detections_of_obspy():
    obspy = pytest.importorskip("obspy")
    from obspy.signal.cross_correlation import correlation_detector

    stream = obspy.read().filter("highpass", freq=5)
    start, rate = stream[0].stats.starttime, stream[0].stats.sampling_rate
    signal = np.stack([trace.data for trace in stream])
    for seconds, threshold, apart, moveouts in (10, 0.5, 10, [0, 0, 0]), (1, 0.2, 1, [0, 30, 75]):
        picks = [start + 4.73 + moveout / rate for moveout in moveouts]
        template = obspy.Stream(
            [t.slice(p, p + seconds) for t, p in zip(stream, picks, strict=True)]
        )
        want, _ = correlation_detector(stream, template, threshold, apart)
        taps = np.stack([trace.data for trace in template])
        found = packconv.find(signal, taps, threshold, distance=apart * rate, offsets=moveouts)
        assert [start + index / rate for index in found["index"]] == [one["time"] for one in want]
        assert_allclose(found["score"], [one["similarity"] for one in want], atol=1e-9)
    assert len(want) > 5


ROW, PAIR = np.arange(50.0) % 7, np.arange(100.0).reshape(2, 50) % 7


@pytest.mark.parametrize(
    ("signal", "templates", "keywords", "message"),
    [
        (ROW, [1, 1, 1], {}, "templates: template 0 is flat"),
        (ROW, [[1, 2], [0, 0]], {"normalize": False}, "templates: template 1 is flat"),
        (ROW, [[1, 2], [1, 2, np.nan]], {}, "templates: template 1 holds NaN"),
        (PAIR, [[1, 2], [3, 3]], {}, "channel 1 of template 0 is flat.*weight of 0"),
        (ROW[:5], ROW, {}, "templates: template 0 spans 50 samples, but signal has only 5"),
        (PAIR, PAIR, {"offsets": [0, 1]}, "spans 51 samples with its offsets"),
        ([], [1, 2], {}, "signal has only 0"),
        (ROW, [], {}, "templates is empty"),
        (ROW, ROW[:9, None], {}, "templates has one sample.*ravel"),
        (ROW, {"a": [1, 2]}, {}, "templates must be an array or a list, not dict"),
        (ROW, [1, 2], {"threshold": 1.0000001}, "threshold is 1.0000001"),
        (PAIR, PAIR[:, :9], {"offsets": [0, np.nan]}, "offsets holds NaN"),
        (ROW, 3, {}, "templates has shape"),
        (ROW, None, {}, "templates must be an array"),
        (ROW, ["a", "b"], {}, r"templates\[0\] must hold numbers"),
        (ROW, [[1, 2], PAIR], {}, r"templates\[1\] has shape"),
        (PAIR, ROW, {}, "templates has shape"),
        (PAIR.T, PAIR[:, :9], {}, "signal has 50 channels.*axis=-1"),
        (PAIR.T, np.ones((9, 2)), {}, r"has 50 channels.*axis=0 for.*axis=\(0, 1\) for an image"),
        (PAIR, [PAIR[:, :9], PAIR[:1, :5]], {}, r"templates\[1\] has 1 channels"),
        (PAIR[None], PAIR, {}, "signal has shape"),
        (ROW.astype(object), [1, 2], {}, "signal holds Python objects"),
        (np.ma.masked_less(ROW, 1), [1, 2], {}, "signal is masked"),
        (ROW, [1, 2], {"axis": 1}, "axis=1 is not an axis of signal"),
        (ROW, [1, 2], {"threshold": 1.5}, "threshold is 1.5, but no normalized score"),
        (ROW, [1, 2], {"threshold": np.inf, "normalize": False}, "threshold is infinite"),
        (ROW, [1, 2], {"threshold": np.nan}, "threshold is NaN"),
        (ROW, [1, 2], {"threshold": 1j}, "threshold must hold real"),
        (ROW, [1, 2], {"threshold": True}, "threshold must be a score"),
        (ROW, [1, 2], {"threshold": [0.1, 0.2]}, "threshold has shape"),
        (ROW, [1, 2], {"top": 0}, "top must be at least 1"),
        (ROW, [1, 2], {"top": 1.5}, "top must be an integer"),
        (ROW, [1, 2], {"distance": 0}, "distance must be at least 1"),
        (ROW, [1, 2], {"distance": np.nan}, "distance must be at least 1"),
        (ROW, [1, 2], {"distance": "far"}, "distance must be a number"),
        (
            ROW,
            [1, 2],
            {"normalize": "overlap"},
            "normalize must be True, False, 'cosine' or 'joint'",
        ),
        (ROW, [1, 2], {"absolute": "yes"}, "absolute must be True or False"),
        (ROW, [1, 2], {"packing": "asym4"}, "packing must be one of"),
        (ROW, [1, 2], {"workers": 0}, "workers must be positive"),
        (PAIR, PAIR[:, :9], {"offsets": [0, -1]}, "offsets must not be negative"),
        (PAIR, PAIR[:, :9], {"offsets": [0, 0.5]}, "offsets must be whole"),
        (PAIR, PAIR[:, :9], {"offsets": [0, np.inf]}, "offsets must be under"),
        (PAIR, PAIR[:, :9], {"offsets": [0, 1, 2]}, "offsets has shape"),
        (PAIR, PAIR[:, :9], {"weights": [1, -1]}, "weights must be finite and not negative"),
        (PAIR, PAIR[:, :9], {"weights": [0, 0]}, "weights are all 0"),
    ],
)
def test_bad_input_is_named(signal, templates, keywords, message):
    with pytest.raises((TypeError, ValueError), match=message):
        packconv.find(signal, templates, **keywords)


def peak_megabytes(call):
    tracemalloc.start()
    try:
        call()
        return tracemalloc.get_traced_memory()[1] / 1e6
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(("dtype", "keywords"), [("i2", {"threshold": 0.7}), (">i2", {"top": 3})])
def test_memory_does_not_grow_with_a_memmap(rng, tmp_path, dtype, keywords):
    rng.integers(-999, 999, 2**23, "i2").astype(dtype).tofile(tmp_path / "signal")
    signal = np.memmap(tmp_path / "signal", dtype, "r")
    bank = signal[-2000:].reshape(2, -1)
    assert peak_megabytes(lambda: packconv.find(signal, bank, workers=1, **keywords)) < 10
    assert packconv.find(signal, bank)["index"].tolist() == [2**23 - 2000, 2**23 - 1000]


@pytest.mark.slow
def test_twenty_clips_in_an_hour_need_under_100_mb(rng):
    hour = rng.integers(-999, 999, 3600 * 16_000, "i2")
    clips, found = hour[: 20 * 16_000].reshape(20, -1), []
    assert peak_megabytes(lambda: found.extend(packconv.find(hour, clips, 0.7, workers=2))) < 100
    assert [match["index"] for match in found] == list(range(0, 20 * 16_000, 16_000))


@pytest.mark.slow
@pytest.mark.parametrize("keywords", ["workers=1", "workers=2", "backend='native_direct'"])
def test_ctrl_c_stops_a_search_that_would_take_hours(keywords):
    """Every window of a ramp ties with the next, so all must be summed."""
    code = f"""import os, signal, threading, numpy as np, packconv
signal.signal(signal.SIGINT, signal.default_int_handler)
ramp, bank = np.arange(2.0**22) / 3, np.random.default_rng(0).standard_normal((32, 2**16))
signal.alarm(120)
threading.Timer(1, os.kill, [os.getpid(), signal.SIGINT]).start()
try:
    packconv.find(ramp, bank, -1, {keywords})
except KeyboardInterrupt:
    print(packconv.find(bank[0], bank[0, 9:99])["index"])"""
    assert python("-c", code).stdout == "[9]\n"


def test_frames_of_stereo_are_not_silently_read_as_templates_of_two_samples(rng):
    stereo = rng.standard_normal((3000, 2))
    for search in packconv.find, lambda x, clip: packconv.Finder(clip, 0.9).process(x):
        with pytest.warns(RuntimeWarning, match="200 templates of 2 samples.*mix") as caught:
            search(stereo[:, 0], stereo[500:700])
        assert [warning.filename for warning in caught] == [__file__]
    assert packconv.Finder(stereo[500:700], axis=0)(stereo)["index"] == [500]
    assert len(packconv.find(stereo[:, 0], stereo[500:700], normalize=False)) == 200
