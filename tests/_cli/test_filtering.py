"""The flags of ``packconv filter``, and the responses that it takes."""

import io
import json
import sys
from pathlib import Path

import numpy as np
import pytest
import scipy.signal
from numpy.testing import assert_allclose
from support import RATE, refused

soundfile = pytest.importorskip("soundfile")


def filtered(cli, *arguments):
    status, out, err = cli("filter", "--json", *arguments[:2], "o.wav", *arguments[2:])
    assert status == 0, err
    return soundfile.read("o.wav")[0], json.loads(out), err


def test_mix_gain_and_tail(cli, stereo):
    wet = scipy.signal.convolve(stereo, [[0.25], [0.5], [-0.125]])
    got, found, _ = filtered(cli, "in.wav", "taps.txt", "--mix", 0.3, "--gain", -6, "--no-tail")
    assert_allclose(got, (0.3 * wet[:-2] + 0.7 * stereo) * 10 ** (-6 / 20), atol=1e-6)
    assert (found["gain_db"], found["taps"]) == (pytest.approx(-6), 3)
    released = {"file", "frames", "channels", "rate", "subtype", "peak_dbfs", "gain_db"}
    assert released <= found.keys()
    assert filtered(cli, "in.wav", "taps.txt", "--normalize", "--gain", -5)[1][
        "peak_dbfs"
    ] == pytest.approx(-6)
    assert cli("filter", "in.wav", "taps.txt", "o.wav")[1].endswith(", 3 taps\n")


@pytest.mark.parametrize("flag", ["--mix=1.5", "--mix=nan", "--gain=inf", "--column=0"])
def test_bad_values_name_their_flag(cli, capfd, flag):
    with pytest.raises(SystemExit, match="2"):
        cli("filter", "a", "b", "c", flag)
    assert f"argument {flag.partition('=')[0]}" in capfd.readouterr().err


def test_four_channels_on_stereo_are_true_stereo(cli, stereo, rng):
    soundfile.write("hall.wav", hall := rng.uniform(-0.02, 0.02, (500, 4)), RATE, "DOUBLE")
    paths = [np.convolve(stereo[:, i // 2], hall[:, i]) for i in range(4)]
    wet = np.column_stack([paths[0] + paths[2], paths[1] + paths[3]])
    got = filtered(cli, "in.wav", "hall.wav", "--mix", 0.75)[0]
    assert_allclose(got, 0.75 * wet + 0.25 * np.pad(stereo, [(0, 499), (0, 0)]), atol=1e-6)


@pytest.mark.parametrize("rate", [8000, 44100, 48000, 22051])
@pytest.mark.parametrize("taps", [[0.5], [0.5, 0.2, -0.1, *[0] * 300, 0.1]], ids=len)
def test_a_response_at_another_rate_keeps_its_gain_and_its_timing(cli, stereo, rate, taps):
    t = np.arange(RATE)[:, None] / RATE
    pitches = np.array([300, 3000])
    soundfile.write("tones.wav", np.cos(2 * np.pi * t * pitches), RATE, "FLOAT")
    soundfile.write("hall.wav", taps, rate, "FLOAT")
    got, found, err = filtered(cli, "tones.wav", "hall.wav", "--mix", 0.5)
    gains = 0.5 + 0.5 * scipy.signal.freqz(taps, worN=pitches, fs=rate)[1]
    want = (gains * np.exp(2j * np.pi * t * pitches)).real
    assert_allclose(got[2000:20_000], want[2000:20_000], atol=1e-3)
    assert (found["taps"], len(got)) == (len(taps), RATE + -(-len(taps) * RATE // rate) - 1)
    assert f"resampled from {rate} Hz to {RATE} Hz" in err
    assert len(filtered(cli, "tones.wav", "hall.wav", "--no-tail")[0]) == RATE


def test_rates_that_text_states_or_implies(cli, stereo):
    Path("rew.txt").write_text("2.083E-5 // Sample interval (seconds)\n* Data start\n0.5\n")
    assert "resampled from 48007" in filtered(cli, "in.wav", "rew.txt")[2]
    Path("rew.txt").write_text("4.535E-5 // Sample interval (seconds)\n* Data start\n0.5\n")
    assert filtered(cli, "in.wav", "rew.txt")[2] == ""
    Path("a.csv").write_text(f"time,h\n0,0.5\n{1 / 48000},0.1\n")
    assert "48000 Hz" in filtered(cli, "in.wav", "a.csv")[2]
    soundfile.write("slow.wav", [0.5], 1)
    refused(cli("filter", "in.wav", "slow.wav", "o.wav"), "too far")


def test_a_pipe_can_be_normalized_and_can_be_the_kernel(cli, stereo, monkeypatch):
    def pipe(raw):
        monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(raw)))

    pipe(Path("in.wav").read_bytes())
    assert_allclose(
        filtered(cli, "-", "one.txt", "--normalize")[0],
        stereo / abs(stereo).max() * 10**-0.05,
        atol=1e-6,
    )
    soundfile.write("half.wav", [0.5], RATE)
    pipe(Path("half.wav").read_bytes())
    assert_allclose(filtered(cli, "in.wav", "-")[0], stereo / 2, atol=1e-6)
    pipe(b"")
    refused(cli("filter", "-", "one.txt", "o.wav"), "standard input is empty")
    refused(cli("filter", "-", "-", "o.wav"), "both")
    refused(cli("filter", "in.wav", "half.wav", "o.wav", "--column", 1), "omit --column")
