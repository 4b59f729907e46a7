"""``packconv find``."""

import json
import subprocess
import sys

import numpy as np
import pytest
import scipy.signal
from support import RATE, refused

soundfile = pytest.importorskip("soundfile")


@pytest.fixture
def jingle(stereo):
    """in.wav holds jingle.wav at 0.5 s, and at 2 s inverted and under noise."""
    clip = stereo[RATE // 2 :][:4000].copy()
    stereo[2 * RATE :][:4000] -= 2 * clip
    return clip, stereo


def write(name, samples, rate=RATE):
    soundfile.write(name, samples, rate, "DOUBLE")


def found(cli, *arguments):
    status, out, err = cli("find", *arguments, "--json")
    assert (status, err) == (0, "")
    return [(one["clip"], one["seconds"], round(one["score"], 1)) for one in json.loads(out)]


def test_occurrences_in_order_of_time(cli, jingle):
    clip, recording = jingle
    write("in.wav", recording), write("a.wav", clip), write("b.wav", recording[RATE:][:900].mean(1))
    want = [("a.wav", 0.5, 1), ("b.wav", 1, 1), ("a.wav", 2, -0.9)]
    assert found(cli, "a.wav", "b.wav", "a.wav", "in.wav") == want
    assert found(cli, "a.wav", "b.wav", "in.wav", "--top", 1) == want[:2]
    assert found(cli, "a.wav", "in.wav", "--threshold", 0.95) == want[:1]
    assert cli("find", "b.wav", "in.wav")[1].split()[-3:] == ["b.wav", "1.000", "1.000"]


def test_another_rate_and_many_pieces(cli, jingle, monkeypatch):
    monkeypatch.setattr("packconv._cli.finding._PIECE", 3001)
    clip, recording = jingle
    write("in.wav", recording)
    write("fast.wav", scipy.signal.resample_poly(clip, 320, 147), 48_000)
    assert found(cli, "fast.wav", "in.wav") == [("fast.wav", 0.5, 1), ("fast.wav", 2, -0.9)]


@pytest.mark.parametrize("gains", [[1, 0], [0, 1], [1, -1], [0, 1, 1]], ids=str)
def test_dead_and_inverted_channels(cli, stereo, gains):
    write("in.wav", np.outer(stereo[:, 0], gains))
    write("mono.wav", stereo[RATE:][:999, 0]), write("both.wav", stereo[RATE:][:999, [0, 0]])
    assert found(cli, "both.wav", "mono.wav", "in.wav") == [("both.wav", 1, 1), ("mono.wav", 1, 1)]


def test_each_copy_in_a_loop_that_is_shorter_than_the_clip(cli, stereo):
    write("loop.wav", np.tile(stereo[:2000], (9, 1))), write("clip.wav", stereo[:2010])
    assert len(found(cli, "clip.wav", "loop.wav")) == 9


@pytest.mark.parametrize("channels", [[0, 1], [0], [1, 1]], ids=str)
def test_a_stretch_whose_channels_cancel(cli, rng, channels):
    recording = 0.1 * rng.standard_normal((96_000, 1)) * [1, 1]
    recording[24_000:32_000, 1] *= -1
    write("in.wav", recording, 16_000), write("a.wav", recording[24_000:32_000, channels], 16_000)
    assert found(cli, "a.wav", "in.wav") == [("a.wav", 1.5, 1 - 2 * channels[0])]


@pytest.mark.parametrize("flags", [[], ["--top", 1]], ids=str)
@pytest.mark.parametrize(
    ("start", "length"),
    [(7010, 3000), (8500, 3000), (-1, 3000), (-1500, 3000), (900, 10_000), (-7000, 19_000)],
)
def test_a_clip_may_overhang(cli, rng, start, length, flags):
    sound = scipy.signal.lfilter([0.02], [1, -0.95], rng.standard_normal((30_000, 2)), 0)
    write("in.wav", sound[10_000:20_000]), write("a.wav", sound[10_000 + start :][:length])
    assert found(cli, "a.wav", "in.wav", *flags) == [("a.wav", start / RATE, 1)]


@pytest.mark.parametrize("start", [8501, -1501])
def test_less_than_half_a_clip_is_no_match(cli, rng, start):
    sound = rng.standard_normal(30_000)
    write("in.wav", sound[10_000:20_000]), write("a.wav", sound[10_000 + start :][:3000])
    assert found(cli, "a.wav", "in.wav") == []


@pytest.fixture
def short_limits(monkeypatch):
    monkeypatch.setattr("packconv._cli.finding._MAX_TEMPLATE_FRAMES", 9000)
    monkeypatch.setattr("packconv._cli.clips._EXCERPT", 1024)


@pytest.mark.parametrize("factor", [1, 2])
@pytest.mark.parametrize(
    ("start", "length", "frames"),
    [
        *[(5000, 20_000, 60_000), (28_000, 60_000, 60_000), (-28_000, 60_000, 60_000)],
        *[(-40_000, 90_000, 700), (-70_000, 90_000, 30_000), (10_000, 90_000, 30_000)],
    ],
)
def test_two_long_recordings_align(cli, rng, short_limits, start, length, frames, factor):
    sound = scipy.signal.lfilter([0.02], [1, -0.95], rng.standard_normal((200_000, 2)), 0)
    sound[np.arange(200_000) % 8192 > 5000] = 0
    first = 8192 * 10
    clip = scipy.signal.resample_poly(sound[first + start :][:length], factor, 1)
    write("in.wav", sound[first:][:frames]), write("a.wav", clip, RATE * factor)
    write("b.wav", rng.standard_normal(length))
    assert found(cli, "a.wav", "b.wav", "in.wav") == [("a.wav", start / RATE, 1)]


def test_a_long_clip_under_noise_twice_and_on_another_clock(cli, rng, short_limits):
    sound = scipy.signal.resample(rng.standard_normal(20_000), 200_000)
    slower = np.interp(np.arange(200_000) * (1 - 1e-4), np.arange(200_000), sound)
    recording = np.r_[np.zeros(777), slower, -sound] + 0.5 * rng.standard_normal(400_777)
    write("in.wav", recording), write("a.wav", sound)
    (_, first, score), second = found(cli, "a.wav", "in.wav")
    assert (abs(first * RATE - 777) < 3, score, second) == (
        True,
        0.9,
        ("a.wav", 200_777 / RATE, -0.9),
    )


def test_no_match_is_said(cli, stereo, rng):
    write("other.wav", rng.standard_normal(4000))
    status, out, _ = cli("find", "other.wav", "in.wav")
    assert (status, out.partition(";")[0]) == (0, "other.wav: no score reaches 0.7")
    assert found(cli, "other.wav", "in.wav") == []


def test_a_bad_clip_is_refused_and_the_rest_are_found(cli, stereo):
    write("good.wav", stereo[:4000]), write("flat.wav", np.full(4000, 0.5))
    write("odd.wav", stereo[:4000], 1_000_003)
    write("flat-slow.wav", np.full(4000, 0.5), 8000), write("blip.wav", [0.5, 0.1], 8 * RATE)
    faults = {"flat.wav": "never changes", "flat-slow.wav": "never changes"}
    faults |= {"odd.wav": "resample", "blip.wav": "too short", "taps.txt": "", "missing.wav": ""}
    for name, fault in faults.items():
        status, out, err = cli("find", name, "good.wav", "in.wav", "--json")
        assert (status, [one["clip"] for one in json.loads(out)]) == (1, ["good.wav"])
        assert name in err
        assert fault in err
    refused(cli("find", "good.wav", "missing.wav"), "missing.wav")


def test_closed_standard_streams(stereo, tmp_path):
    write(tmp_path / "clip.wav", stereo[RATE:][:999])

    def closing(number):
        command = f'"$0" -m packconv find --json clip.wav missing.wav in.wav {number}>&-'
        arguments = ["sh", "-c", command, sys.executable]
        return subprocess.run(arguments, cwd=tmp_path, capture_output=True, text=True, check=False)

    assert [one["seconds"] for one in json.loads(closing(2).stdout)] == [1]
    done = closing(1)
    refused((done.returncode, done.stdout, done.stderr), "standard output is closed")
