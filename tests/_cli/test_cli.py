"""The command line, on files as people have them."""

import json
import sys

import numpy as np
import pytest
import scipy.signal
from numpy.testing import assert_allclose, assert_array_equal
from support import python, snr

from packconv._cli import features, main

soundfile = pytest.importorskip("soundfile")

RATE = 22050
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


@pytest.fixture
def cli(capfd, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))

    def run(*arguments):
        return (main(list(map(str, arguments))), *capfd.readouterr())

    return run


@pytest.fixture
def stereo(rng, tmp_path):
    """Three seconds in in.wav, with the right channel 11 frames late; and taps.txt."""
    left = scipy.signal.lfilter([0.05], [1, -0.8], rng.standard_normal(3 * RATE))
    audio = np.column_stack([left, np.roll(left, 11)])
    soundfile.write(tmp_path / "in.wav", audio, RATE, "DOUBLE")
    (tmp_path / "taps.txt").write_text("0.25\n0.5\n-0.125\n")
    return audio


def refused(result, *words):
    status, out, err = result
    assert (status, out, err.count("\n")) == (1, "", 1), err
    assert all(word in err for word in words), err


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


@pytest.mark.parametrize(
    "raw",
    [
        b"\xef\xbb\xbf0.25\r\n0.5\r\n-0.125\r\n",
        "coefficient\r\n.25\r\n\r\n5e-1\r\n\N{MINUS SIGN}0.125".encode("utf-16"),
        "Filtre passe-bas à 3 points\n0.25,0.5,-0.125\n".encode("cp1252"),
        b'h0,h1,h2\n"0.25","0.5","-0.125"',
        b"# 44100 Hz\n0.25 0.5\t-0.125 // three\n",
        b"[0.25 0.5\n -0.125]",
        b"0.25, 0.5,\n-0.125\n",
        b"0,25;0,5;-0,125\r",
    ],
)
def test_taps_as_people_write_them(cli, stereo, tmp_path, raw):
    (tmp_path / "other.csv").write_bytes(raw)
    assert (
        cli("filter", "in.wav", "taps.txt", "a.wav")[0]
        == cli("filter", "in.wav", "other.csv", "b.wav")[0]
        == 0
    )
    assert_array_equal(soundfile.read("a.wav")[0], soundfile.read("b.wav")[0])


@pytest.mark.parametrize(
    ("raw", "words"),
    [
        (b"0,25\n0,5\n", "decimal"),
        (b"0,25 0,5", "decimal"),
        (b"0,0.25\n1,0.5\n", "columns"),
        (b"[[1, 2],\n[3, 4]]", "columns"),
        (b"0.25\n0.5x\n", "line 2"),
        (b"0.25x\n0.5\n", "line 1"),
        (b"nan\n0.5\n", "line 1"),
        (b"h = [0.25, 0.5,\n0.25]", "line 1"),
        (b"tap\nn/a\n0.5\n", "line 2: a tap is missing"),
        (b"0.5\n#DIV/0!\n0.5\n", "line 2: a tap is missing"),
        (b'0.5\n""\n0.5\n', "line 2: a tap is missing"),
        (b"0.5,,0.25", "a tap is missing"),
        (b"taps\n", "no taps"),
        (b"0 0 0", "silent"),
        (b"\0\1\2", "neither"),
    ],
)
def test_unclear_taps_are_refused(cli, stereo, tmp_path, raw, words):
    (tmp_path / "taps.txt").write_bytes(raw)
    refused(cli("filter", "in.wav", "taps.txt", "o.wav"), "taps.txt", words)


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
    soundfile.write("48k.wav", stereo, 48000)
    soundfile.write("three.wav", np.ones((9, 3)) / 9, RATE)
    soundfile.write("silent.wav", 0 * stereo, RATE)
    soundfile.write("none.wav", stereo[:0], RATE)
    soundfile.write("nan.wav", stereo * np.nan, RATE, "FLOAT")
    (tmp_path / "link.wav").symlink_to("in.wav")
    before = sorted(tmp_path.iterdir())
    refused(cli("filter", "in.wav", "48k.wav", "o.wav"), "22050", "48000")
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
    (tmp_path / "cut.wav").write_bytes((tmp_path / "in.wav").read_bytes()[:90000])
    refused(cli("demo", "cut.wav"), "cut.wav")
    refused(cli("demo", "taps.txt"), "taps.txt")


def test_runs_as_a_module():
    assert 'mode="asym3"' in python("-m", "packconv", "demo").stdout
    assert "--snr-db" in python("-m", "packconv", "match", "--help").stdout
    assert "not a number" in python("-m", "packconv", "demo", "--snr-db", "nan").stderr


def tune(seed, beat_seconds=0.5, shift=0, beats=slice(0, 48)):
    """A plucked chord on every beat."""
    t = np.arange(int(beat_seconds * RATE)) / RATE
    notes = np.random.default_rng(seed).integers(-7, 10, (48, 2))[beats] + shift
    waves = np.sin(2 * np.pi * 220 * 2 ** (notes[..., None] / 12) * t).sum(axis=1)
    return (0.3 * waves * np.exp(-6 * t / beat_seconds)).ravel()


def test_match_ranks_caches_and_skips(cli, tmp_path, monkeypatch):
    pytest.importorskip("librosa")
    folder = tmp_path / "songs" / "old"
    folder.mkdir(parents=True)
    for seed, name in enumerate(["a.wav", "b é.FLAC", "c.ogg"]):
        soundfile.write(folder / name, tune(seed), RATE)
    (folder / "broken.mp3").write_text("not audio")
    (folder / "notes.txt").write_text("not even named as audio")
    soundfile.write(folder / "query.wav", tune(1, 0.45, -3, slice(12, 40)), RATE)
    arguments = "match", "--json", folder / "query.wav", "songs"
    status, out, err = cli(*arguments)
    ranking = json.loads(out)
    assert (status, len(ranking), err.count("\n")) == (0, 3, 1)
    assert "broken.mp3" in err
    assert ranking[0]["file"].endswith("b é.FLAC")
    assert (ranking[0]["key_shift"], ranking[0]["offset_seconds"]) == (
        -3,
        pytest.approx(6, abs=0.3),
    )

    entries = list((tmp_path / "cache/packconv/features-v1").iterdir())
    assert len(entries) == 4
    entries[0].write_bytes(entries[0].read_bytes()[:100])
    assert cli(*arguments)[1] == out
    (folder / "broken.mp3").unlink()
    monkeypatch.setattr(features, "_extract", None)
    assert cli(*arguments)[1] == out


@pytest.mark.parametrize(
    ("name", "shift", "speed"), [("brahms_hungarian5", 2, 1.1), ("vibe_ace", -3, 0.9)]
)
def test_match_finds_the_source_of_an_altered_excerpt(cli, data, name, shift, speed):
    librosa = pytest.importorskip("librosa")
    excerpt = librosa.load(data / f"{name}.wav", sr=RATE, offset=8, duration=15)[0]
    excerpt = librosa.effects.pitch_shift(excerpt, sr=RATE, n_steps=shift)
    soundfile.write("query.wav", librosa.effects.time_stretch(excerpt, rate=speed), RATE)
    best = json.loads(cli("match", "--json", "query.wav", data)[1])[0]
    assert (best["file"], best["key_shift"]) == (str(data / f"{name}.wav"), shift)
