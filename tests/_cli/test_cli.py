"""The command line, on files as people have them."""

import json
import re
import sys

import numpy as np
import pytest
import scipy.signal
from numpy.testing import assert_allclose
from support import RATE, python, refused, snr

from packconv._cli import _parser

soundfile = pytest.importorskip("soundfile")

ENCODINGS = [
    ("wav", "WAV", "PCM_U8"),
    ("wav", "WAV", "PCM_16"),
    ("WAV", "WAV", "PCM_24"),
    ("wav", "WAV", "PCM_32"),
    ("wav", "WAV", "FLOAT"),
    ("wav", "WAVEX", "PCM_24"),
    ("wav", "RF64", "PCM_16"),
    ("aiff", "AIFF", "PCM_16"),
    ("Flac", "FLAC", "PCM_24"),
    ("ogg", "OGG", "VORBIS"),
    ("MP3", "MP3", "MPEG_LAYER_III"),
]


@pytest.mark.parametrize(("extension", "kind", "subtype"), ENCODINGS)
def test_every_encoding(cli, stereo, tmp_path, extension, kind, subtype):
    path = tmp_path / f"déjà vu.{extension}"
    soundfile.write(path, stereo, RATE, subtype, format=kind)
    assert cli("filter", path, "taps.txt", "ça va.WAV")[::2] == (0, "")
    want = scipy.signal.convolve(soundfile.read(path)[0], [[0.25], [0.5], [-0.125]])
    assert_allclose(soundfile.read("ça va.WAV")[0], want, atol=1e-6)
    (found,) = json.loads(cli("channels", "--json", path)[1])
    assert_allclose(found["median_delay_ms"], [-11000 / RATE])
    assert not found["is_mono"]

    whole = path.read_bytes()
    for kept in len(whole) // 2, 30, 0:
        path.write_bytes(whole[:kept])
        refused(cli("filter", path, "taps.txt", "cut.wav"), "déjà vu")
        refused(cli("channels", path), "déjà vu")
    assert not [*tmp_path.glob("cut*"), *tmp_path.glob(".*")]


def test_a_wav_file_that_came_through_a_pipe(cli, stereo, tmp_path):
    raw = bytearray((tmp_path / "in.wav").read_bytes())
    at = raw.index(b"data") + 4
    raw[4:8] = raw[at : at + 4] = b"\xff" * 4
    (tmp_path / "in.wav").write_bytes(raw)
    assert (
        json.loads(cli("filter", "--json", "in.wav", "taps.txt", "o.wav")[1])["frames"]
        == len(stereo) + 2
    )


@pytest.mark.parametrize(("inputs", "responses"), [(2, 1), (2, 2), (1, 2)])
def test_a_long_file_through_a_recorded_response(cli, rng, inputs, responses):
    audio, room = (
        rng.uniform(-0.1, 0.1, (600_000, inputs)),
        rng.uniform(-0.01, 0.01, (9000, responses)),
    )
    soundfile.write("in.wav", audio, RATE, "DOUBLE")
    soundfile.write("room.wav", room, RATE, "DOUBLE")
    want = scipy.signal.fftconvolve(audio, room, axes=0)
    for options, floor in [((), 280), (("--snr-db", 40), 40)]:
        assert cli("filter", "in.wav", "room.wav", "o.wav", "--subtype", "double", *options)[0] == 0
        assert snr(soundfile.read("o.wav")[0], want) >= floor


@pytest.mark.parametrize("name", ["o.flac", "o.ogg", "o.mp3"])
def test_clipping_is_never_silent(cli, stereo, tmp_path, name):
    (tmp_path / "taps.txt").write_text("40")
    (tmp_path / name).write_text("precious")
    refused(cli("filter", "in.wav", "taps.txt", name), "clip", "--normalize")
    assert (tmp_path / name).read_text() == "precious"
    assert json.loads(cli("filter", "--json", "--normalize", "in.wav", "taps.txt", name)[1])[
        "peak_dbfs"
    ] == pytest.approx(-1)
    assert soundfile.read(name)[0].shape == stereo.shape
    assert "dBFS" in cli("filter", "in.wav", "taps.txt", "o.wav")[2]
    assert_allclose(soundfile.read("o.wav")[0], 40 * stereo, atol=1e-5)


def test_filter_refuses(cli, stereo, tmp_path):
    soundfile.write("three.wav", np.ones((9, 3)) / 9, RATE)
    soundfile.write("silent.wav", 0 * stereo, RATE)
    soundfile.write("none.wav", stereo[:0], RATE)
    soundfile.write("nan.wav", stereo * np.nan, RATE, "FLOAT")
    (tmp_path / "link.wav").symlink_to("in.wav")
    before = sorted(tmp_path.iterdir())
    refused(cli("filter", "in.wav", "three.wav", "o.wav"), "channels")
    refused(cli("filter", "in.wav", "taps.txt", "link.wav"), "one of the inputs")
    refused(cli("filter", "in.wav", "taps.txt", "o.doc"), "extension")
    refused(cli("filter", "in.wav", "taps.txt", "no/o.wav"), "folder")
    refused(cli("filter", "in.wav", "taps.txt", "o.flac", "--subtype", "float"), "PCM_24")
    refused(cli("filter", "three.wav", "taps.txt", "o.mp3"), "could not be written")
    for name, words in [
        ("silent", "silent"),
        ("none", "no samples"),
        ("nan", "NaN"),
        ("gone", "no such"),
    ]:
        refused(cli("filter", f"{name}.wav", "taps.txt", "o.wav"), words)
        refused(cli("channels", f"{name}.wav"), words)
    refused(cli("channels", "three.wav"), "too short")
    assert sorted(tmp_path.iterdir()) == before


def test_channels_goes_on_after_a_bad_file(cli, stereo):
    soundfile.write("twin.wav", stereo[:, [0, 0]], RATE)
    status, out, err = cli("channels", "in.wav", "gone.wav", "twin.wav", "--snr-db", 30)
    assert (status, err.count("\n")) == (1, 1)
    assert [line.split()[:2] for line in out.splitlines()[1:]] == [
        ["in.wav", "stereo"],
        ["twin.wav", "mono"],
    ]


def test_a_missing_extra_gets_a_hint(cli, stereo, monkeypatch):
    monkeypatch.setitem(sys.modules, "librosa", None)
    refused(cli("match", "in.wav", "."), "pip install librosa")
    monkeypatch.setitem(sys.modules, "soundfile", None)
    refused(cli("channels", "in.wav"), "pip install soundfile")


@pytest.mark.parametrize("with_soundfile", [True, False])
def test_demo(cli, stereo, tmp_path, monkeypatch, with_soundfile):
    if not with_soundfile:
        monkeypatch.setitem(sys.modules, "soundfile", None)
    rows = {row["method"]: row["snr_db"] for row in json.loads(cli("demo", "--json", "in.wav")[1])}
    assert rows["full precision"] > 250 > rows["snr_db=40"] > rows['mode="sym"'] > 30
    assert "find: 8 matches of 8 excerpts" in cli("demo", "in.wav")[1]
    (tmp_path / "cut.wav").write_bytes((tmp_path / "in.wav").read_bytes()[:90000])
    refused(cli("demo", "cut.wav"), "cut.wav")
    refused(cli("demo", "taps.txt"), "taps.txt")


@pytest.mark.slow
def test_runs_as_a_module():
    assert 'mode="asym3"' in python("-m", "packconv", "demo").stdout
    assert "not a number" in python("-m", "packconv", "demo", "--snr-db", "nan").stderr


@pytest.mark.parametrize(
    ("command", "words"),
    [
        ("demo", "Msamples/s"),
        ("filter", "dBFS"),
        ("find", "inverted"),
        ("channels", "milliseconds"),
        ("match", "semitones"),
        ("run", "deep"),
    ],
)
def test_help_has_an_example_that_parses(capsys, command, words):
    with pytest.raises(SystemExit, match="0"):
        _parser().parse_args([command, "--help"])
    text = capsys.readouterr().out
    assert words in text
    examples = re.findall(r"packconv ([^|\n]*)", text.partition("example")[2])
    assert [_parser().parse_args(example.split()).run for example in examples]


@pytest.mark.parametrize(
    ("second", "words"),
    [
        (lambda x: np.roll(x, 11), []),
        (lambda x: 0 * x, ["channel 2 is silent"]),
        (lambda x: -np.roll(x, 22), ["inverted, at a delay of -1.00 ms"]),
        (lambda x: np.roll(x, 2205), ["delay of -100.0 ms, which may lie beyond"]),
        (lambda x: -np.roll(x, -2205), ["inverted", "--block-ms 1000"]),
        (lambda x: x[::-1], ["unrelated, or its delay lies beyond"]),
    ],
)
def test_channels_says_what_its_numbers_cannot(cli, stereo, second, words):
    soundfile.write("two.wav", np.column_stack([stereo[:, 0], second(stereo[:, 0])]), RATE)
    status, out, err = cli("channels", "two.wav")
    notes = json.loads(cli("channels", "--json", "two.wav")[1])[0]["notes"]
    assert (status, err, "nan" in out) == (0, "", False)
    assert all(word in note and note in out for word, note in zip(words, notes, strict=True))
    if "--block-ms 1000" in out:
        (wider,) = json.loads(cli("channels", "--json", "--block-ms", 1000, "two.wav")[1])
        assert "beyond" not in str(wider["notes"])


def test_channels_says_when_a_low_note_hides_a_delay(cli, stereo, rng):
    bass = scipy.signal.sosfilt(
        scipy.signal.butter(2, [95, 105], "band", fs=RATE, output="sos"), rng.normal(size=10 * RATE)
    )
    soundfile.write("two.wav", np.column_stack([bass, np.roll(bass, 441)]), RATE)
    (found,) = json.loads(cli("channels", "--json", "two.wav")[1])
    assert found["median_delay_ms"] != [-20]
    assert "-20.0 ms" in found["notes"][0]


def test_channels_with_the_first_silent(cli, stereo):
    soundfile.write("two.wav", stereo * [0, 1], RATE)
    assert "channel 1 is silent" in cli("channels", "two.wav")[1]
