"""Audio is read to its true end and written whole, or refused."""

import io
import itertools
import json
import os
import signal
import struct
import subprocess
import sys
import time
import tracemalloc
import types
from functools import partial
from pathlib import Path

import numpy as np
import pytest
from media import decoded, encoded
from numpy.testing import assert_allclose, assert_array_equal
from support import RATE, refused, snr

from packconv._cli.audio import encoding, wav, writing

soundfile = pytest.importorskip("soundfile")
pytest.importorskip("av")

# What PyAV deprecates, it soon removes.
pytestmark = pytest.mark.filterwarnings("error::DeprecationWarning", "error::FutureWarning")

COMMAND = [sys.executable, "-m", "packconv"]
VBR = {"flags": "qscale", "global_quality": "236"}


@pytest.fixture
def music(rng, stereo):
    """Fourteen seconds, loud and then faint, so that a bit rate says little of the length."""
    t = np.arange(14 * RATE)[:, None] / RATE
    return 0.3 * np.sin(2 * np.pi * t * [440, 660]) + rng.normal(0, 0.1, (len(t), 2)) * (t < 1)


def by_libsndfile(audio, kind, subtype=None, rate=RATE, endian=None):
    soundfile.write(file := io.BytesIO(), audio, rate, subtype, endian, kind)
    return file.getvalue()


def from_sox(audio):
    """AIFF through a pipe."""
    raw = bytearray(by_libsndfile(audio, "AIFF"))
    for name, skip, size in (
        (b"FORM", 4, 0x7F00002E),
        (b"COMM", 10, 0x1FC00000),
        (b"SSND", 4, 0x7F000008),
    ):
        struct.pack_into(">I", raw, raw.index(name) + skip, size)
    return bytes(raw)


def with_tags(raw, size=3000):
    at, tags = raw.index(b"data"), b"INFO" + (b"ICMT\x0c\0\0\0a long story" * (size // 20))
    body = raw[8:at] + b"LIST" + struct.pack("<I", len(tags)) + tags + raw[at:]
    return b"RIFF" + struct.pack("<I", len(body)) + body


def id3(body, footer=False):
    rest = b"\4\0" + bytes([16 * footer, *(len(body) >> shift & 127 for shift in (21, 14, 7, 0))])
    return b"ID3" + rest + body + (b"3DI" + rest) * footer


def ape(body):
    return b"APETAGEX" + struct.pack("<II16x", 2000, len(body)) + body


ID3_V1 = b"TAG" + b"x" * 125


def with_picture(mp3, rng):
    """Some of its bytes decode as loud sound."""
    picture = rng.bytes(300) + encoded(rng.uniform(-0.9, 0.9, (RATE, 2)), "mp3", "libmp3lame")
    return id3(picture) + mp3


MAKERS = {
    "piped.mp3": lambda x: encoded(x, "mp3", "libmp3lame", pipe=True, **VBR),
    "vbr.mp3": lambda x: encoded(x, "mp3", "libmp3lame", **VBR),
    "32k.mp3": lambda x: encoded(x, "mp3", "libmp3lame", bits=32000),
    "own.mp3": lambda x: by_libsndfile(x, "MP3"),
    "joined.mp3": lambda x: b"".join(encoded(y, "mp3", "libmp3lame") for y in np.split(x, 2)),
    "joined.ogg": lambda x: b"".join(by_libsndfile(y, "OGG") for y in np.split(x, 2)),
    "piped.flac": lambda x: encoded(x, "flac", "flac", pipe=True),
    "piped.aiff": from_sox,
    "piped.wav": lambda x: encoded(x, "wav", "pcm_s24le", pipe=True),
    "piped.caf": lambda x: encoded(x, "caf", "pcm_s16le", pipe=True),
    "aac.m4a": lambda x: encoded(x, "ipod", "aac"),
    "alac.m4a": lambda x: encoded(x, "ipod", "alac"),
    "opus.webm": lambda x: encoded(x, "webm", "libopus", rate=48000),
    "flac.oga": lambda x: encoded(x, "ogg", "flac"),
    "tags.wav": lambda x: with_tags(by_libsndfile(x, "WAV")),
    "ulaw.au": lambda x: by_libsndfile(x, "AU", "ULAW"),
    "pcm.w64": lambda x: by_libsndfile(x, "W64"),
}
UNSTATED = ["piped.mp3", "joined.mp3", "piped.aiff", "piped.wav", "piped.caf"]


@pytest.mark.parametrize("name", MAKERS)
def test_read_as_ffmpeg_decodes_it(cli, music, monkeypatch, name):
    Path(name).write_bytes(raw := MAKERS[name](music))
    assert cli("filter", name, "one.txt", "o.wav")[::2] == (0, "")
    got = soundfile.read("o.wav")[0]
    assert len(music) <= len(got) < len(music) + 5000
    if name == "joined.ogg":  # FFmpeg would pad the join
        links = [soundfile.read(io.BytesIO(by_libsndfile(x, "OGG")))[0] for x in np.split(music, 2)]
        assert_allclose(got, np.concatenate(links), atol=1e-6)
    else:
        assert_allclose(got, decoded(name)[0], atol=1e-6)
    tone = got[2 * RATE : 6 * RATE, 0], got[-2 * RATE : -RATE // 2, 0]
    assert max(abs(np.diff(part, 2)).max() for part in tone) < 0.08  # no click

    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(raw)))
    assert cli("filter", "-", "one.txt", "piped_out.wav")[0] == 0
    assert_array_equal(soundfile.read("piped_out.wav")[0], got)


@pytest.mark.parametrize("name", [name for name in MAKERS if name not in UNSTATED])
def test_a_cut_is_refused(cli, music, monkeypatch, name):
    raw = MAKERS[name](music)
    for kept in len(raw) // 2 + 3, len(raw) * 9 // 10:
        Path(name).write_bytes(raw[:kept])
        refused(cli("filter", name, "one.txt", "o.wav"), name, "truncated")
        monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(raw[:kept])))
        refused(cli("filter", "-", "one.txt", "o.wav"), "standard input", "truncated")
    assert not [*Path().glob("o.*"), *Path().glob(".*")]


@pytest.mark.parametrize("name", ["vbr.mp3", "joined.ogg", "piped.flac", "aac.m4a", "opus.webm"])
def test_a_hole_is_refused(cli, music, name):
    raw = bytearray(MAKERS[name](music))
    raw[len(raw) // 3 : len(raw) // 3 + 2000] = bytes(2000)
    Path(name).write_bytes(raw)
    refused(cli("filter", name, "one.txt", "o.wav"), "damaged")


def test_ogg_that_is_cut_between_pages_is_refused(cli, music):
    raw = by_libsndfile(music, "OGG")
    Path("a.ogg").write_bytes(raw[: raw.index(b"OggS", len(raw) // 2)])
    refused(cli("filter", "a.ogg", "one.txt", "o.wav"), "truncated")


@pytest.mark.slow
def test_a_second_recording_is_not_taken_for_junk(cli, music):
    m4a, wave = MAKERS["aac.m4a"](music), by_libsndfile(music, "WAV")
    at = wave.index(b"data") + 4
    short = wave[:at] + struct.pack("<I", 4000) + wave[at + 4 : at + 4004]
    for name, raw in [
        ("a.m4a", m4a + m4a),
        ("a.wma", 2 * encoded(music, "asf", "wmav2", bits=64000)),
        ("a.wma", encoded(music, "asf", "wmav2", bits=64000) + encoded(music, "adts", "aac")),
        ("a.mp3", MAKERS["piped.mp3"](music) + bytes(range(250)) * 400),
        ("a.wav", short + b"loud" + wave[at + 4004 :]),  # which looks like a chunk's name
        ("a.wav", short + bytes(200_000) + wave[at + 4004 :]),
    ]:
        Path(name).write_bytes(raw)
        refused(cli("filter", name, "one.txt", "o.wav"), name)


JOINABLE = {
    **{name: MAKERS[name] for name in MAKERS if name.startswith(("piped", "vbr", "aac", "opus"))},
    **{f"a.{kind}": partial(by_libsndfile, kind=kind) for kind in ("WAV", "AIFF", "AU", "W64")},
    **{f"a.{kind}": partial(by_libsndfile, kind=kind) for kind in ("VOC", "NIST", "IRCAM")},
    "a.ogg": partial(by_libsndfile, kind="OGG"),
    "piped.au": lambda x: encoded(x, "au", "pcm_s16be", pipe=True),
    "a.tta": lambda x: encoded(x, "tta", "tta"),
    "a.wma": lambda x: encoded(x, "asf", "wmav2", bits=64000),
    "a.avi": lambda x: encoded(x, "avi", "pcm_s16le"),
    "a.flv": lambda x: encoded(x, "flv", "aac"),
}


@pytest.mark.parametrize("name", JOINABLE)
@pytest.mark.slow
def test_joined_files_are_read_whole_or_refused(cli, stereo, name):
    """Only files of one format can be read on, with nothing of the second header as samples."""
    first = JOINABLE[name](stereo[:RATE])
    for other, make in JOINABLE.items():
        Path(name).write_bytes(first + make(stereo[:RATE]))
        result = cli("filter", "--json", name, "one.txt", "o.wav")
        if result[0] or Path(name).suffix != Path(other).suffix:
            refused(result, name)
        else:
            found = json.loads(result[1])
            assert 2 * RATE <= found["frames"] < 2.3 * RATE, other
            assert found["peak_dbfs"] < -6, other


@pytest.mark.parametrize("frames", [4000, RATE, 3 * RATE])
@pytest.mark.parametrize("kind", ["opus libopus", "webm libopus", "flac flac"])
def test_a_chain_is_its_links_one_after_another(cli, stereo, kind, frames):
    """FFmpeg alone clicks where Opus is joined, and loses frames of short links."""
    pieces = stereo[:frames], stereo[-frames:]
    links = [encoded(x, *kind.split(), rate=48000) for x in pieces]
    for name, raw in zip("ab", links, strict=True):
        Path(name).write_bytes(raw)
    Path("c").write_bytes(links[0] + links[0] + links[1])
    assert cli("filter", "c", "one.txt", "o.wav")[::2] == (0, "")
    want = np.concatenate([decoded(name)[0] for name in "aab"])
    assert_allclose(soundfile.read("o.wav")[0], want, atol=1e-6)
    Path("c").write_bytes(links[0] + encoded(pieces[1][:, :1], *kind.split(), rate=48000))
    refused(cli("filter", "c", "one.txt", "o.wav"), "midway")


@pytest.mark.parametrize("name", ["a.WAV", "a.AIFF", "a.AU", "a.W64", "piped.flac", "aac.m4a"])
def test_tags_at_the_end_are_neither_sound_nor_damage(cli, stereo, rng, name):
    raw, picture = JOINABLE[name](stereo), rng.bytes(2**17)
    Path(name).write_bytes(raw)
    assert cli("filter", name, "one.txt", "want.wav")[0] == 0
    for tags in ID3_V1, id3(picture), ape(picture):
        Path(name).write_bytes(raw + tags)
        assert cli("filter", name, "one.txt", "o.wav")[::2] == (0, "")
        assert Path("o.wav").read_bytes() == Path("want.wav").read_bytes()


TAGGABLE = {
    **{name: JOINABLE[name] for name in ("a.WAV", "a.AIFF", "a.AU", "a.W64", "a.ogg", "aac.m4a")},
    **{name: MAKERS[name] for name in ("piped.wav", "piped.flac", "vbr.mp3", "opus.webm")},
    **{name: MAKERS[name] for name in ("own.mp3", "piped.mp3")},
    "a.opus": lambda x: encoded(x, "opus", "libopus", rate=48000),
    "ulaw.wav": partial(by_libsndfile, kind="WAV", subtype="ULAW"),
    "a.caf": partial(by_libsndfile, kind="CAF"),
    "little.au": partial(by_libsndfile, kind="AU", endian="LITTLE"),
}


def from_file_and_pipe(cli, monkeypatch, raw):
    Path("a").write_bytes(raw)
    yield cli("filter", "a", "one.txt", "o.wav")
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(raw)))
    yield cli("filter", "-", "one.txt", "o.wav")


@pytest.mark.parametrize("name", TAGGABLE)
def test_tags_at_the_start_are_passed_over(cli, stereo, rng, monkeypatch, name):
    Path(name).write_bytes(raw := TAGGABLE[name](stereo))
    assert cli("filter", name, "one.txt", "want.wav")[0] == 0
    others = ape(bytes(48)), ID3_V1, id3(b"") + ID3_V1, id3(bytes(9)) + ape(rng.bytes(2**17))
    id3s = id3(bytes(101)), id3(b"") + id3(rng.bytes(2**17)), id3(bytes(30), footer=True)
    for tags in *others, *id3s:
        for result in from_file_and_pipe(cli, monkeypatch, tags + raw):
            assert result[::2] == (0, "")
            assert_array_equal(soundfile.read("o.wav")[0], soundfile.read("want.wav")[0])
    if name not in UNSTATED:
        for result in from_file_and_pipe(cli, monkeypatch, tags + raw[: len(raw) // 2]):
            refused(result, "truncated")
    for result in from_file_and_pipe(cli, monkeypatch, tags + raw + TAGGABLE["a.AIFF"](stereo)):
        refused(result)


@pytest.mark.parametrize("name", ["a.ogg", "a.opus", "piped.flac", "opus.webm"])
def test_tags_between_and_after_joined_files_are_passed_over(cli, stereo, rng, name):
    first, second = map(TAGGABLE[name], (stereo[:RATE], stereo[-RATE:]))
    Path("a").write_bytes(first + second)
    assert cli("filter", "a", "one.txt", "want.wav")[0] == 0
    for tags in ID3_V1, id3(bytes(101)), ape(bytes(48)), ID3_V1 + id3(rng.bytes(2**17)):
        Path("a").write_bytes(first + tags + second + tags)
        assert cli("filter", "a", "one.txt", "o.wav")[::2] == (0, "")
        assert_array_equal(soundfile.read("o.wav")[0], soundfile.read("want.wav")[0])


@pytest.mark.parametrize("frames", [3000, RATE])
@pytest.mark.parametrize("channels", [1, 2, 3, 7])
def test_vorbis_on_one_page_is_read_to_its_end(cli, stereo, frames, channels):
    tones = 0.3 * np.sin(np.outer(np.arange(frames), np.arange(1, channels + 1) / 20))
    for copies in 2, 1:
        Path("a.ogg").write_bytes(by_libsndfile(tones, "OGG") * copies)
        assert cli("filter", "a.ogg", "one.txt", "o.wav")[::2] == (0, "")
        got = soundfile.read("o.wav", always_2d=True)[0]
        assert len(got) == copies * frames
    assert_allclose(got[:2000], decoded("a.ogg")[0][:2000], atol=1e-6)  # in FFmpeg's order
    assert snr(np.sort(got[-200:]), np.sort(tones[-200:])) > 15


def test_sound_with_no_header_after_ogg_is_not_dropped(cli, music):
    Path("a").write_bytes(by_libsndfile(music, "OGG") + encoded(music, "ac3", "ac3", rate=48000))
    refused(cli("filter", "a", "one.txt", "o.wav"), "damaged")


def test_a_picture_after_an_old_tag_is_not_damage(cli, stereo, rng):
    Path("a.mp3").write_bytes(raw := MAKERS["piped.mp3"](stereo))
    Path("b.mp3").write_bytes(raw + ID3_V1 + id3(rng.bytes(2**17)))
    assert cli("filter", "b.mp3", "one.txt", "o.wav")[::2] == (0, "")
    assert_allclose(soundfile.read("o.wav")[0], decoded("a.mp3")[0], atol=1e-6)


@pytest.mark.parametrize("kind", ["WAV PCM_16", "WAV ULAW", "RF64 FLOAT", "W64 PCM_16", "AU ULAW"])
def test_what_follows_no_samples_is_not_played(cli, stereo, monkeypatch, kind):
    raw, info = by_libsndfile(stereo[:0], *kind.split()), b"INFO" + b"ICMT\4\0\0\0Hush" * 99
    endings = [id3(info), b"TAG" + b"x" * 125]
    if kind.startswith("W64"):
        endings += [b"list" + bytes(12) + struct.pack("<Q", 24 + len(info)) + info]
    elif not kind.startswith("AU"):
        endings += [name + struct.pack("<I", len(info)) + info for name in (b"LIST", b"iXML")]
    for ending in endings:
        for result in from_file_and_pipe(cli, monkeypatch, raw + ending):
            refused(result, "holds no samples")


@pytest.mark.parametrize(("kind", "layout"), [("AIFF", ">4sI"), ("CAF", ">4sQ")])
def test_a_chunk_of_no_samples_may_have_a_size(cli, stereo, monkeypatch, kind, layout):
    raw = by_libsndfile(stereo[:0], kind) + struct.pack(layout, b"ANNO", 400) + b"Hush" * 100
    for result in from_file_and_pipe(cli, monkeypatch, raw):
        refused(result, "holds no samples")


@pytest.mark.parametrize("start", [b"", b"loud"])
@pytest.mark.parametrize("frames", [1, 3, RATE])
def test_samples_after_a_size_of_zero_are_all_read(cli, stereo, monkeypatch, start, frames):
    """A recorder that is stopped short leaves that."""
    samples = start + (20000 * stereo[:frames] - 3000).astype("<i2").tobytes()
    for result in from_file_and_pipe(cli, monkeypatch, by_libsndfile(stereo[:0], "WAV") + samples):
        assert result[::2] == (0, "")
        assert soundfile.read("o.wav")[0].ravel().tolist() == [
            sample / 2**15 for sample in np.frombuffer(samples, "<i2")
        ]


@pytest.mark.parametrize("kind", ["flac flac", "mp3 libmp3lame", "ipod aac", "matroska flac"])
def test_tags_need_not_be_utf8(cli, stereo, kind):
    raw = encoded(stereo, *kind.split(), pipe=kind.startswith("matroska"))
    assert b"Lavf" in raw
    Path("a").write_bytes(raw.replace(b"Lavf", b"L\xe4vf"))
    assert cli("filter", "a", "one.txt", "o.wav")[::2] == (0, "")
    assert soundfile.info("o.wav").frames >= len(stereo)


@pytest.mark.slow
def test_a_stream_that_begins_midway_is_refused(cli, music, rng):
    """Noise after FLV reads as new streams, and as a place before the file's start."""
    for _ in range(8):
        Path("a.flv").write_bytes(
            JOINABLE["a.flv"](music) + rng.bytes(2**16) + MAKERS["tags.wav"](music)
        )
        refused(cli("filter", "a.flv", "one.txt", "o.wav"), "a.flv")


def test_a_second_header_in_a_pipe_is_seen_across_blocks(cli, stereo, monkeypatch):
    raw = encoded(stereo[: wav.BLOCK_FRAMES - 1], "wav", "pcm_s16le", pipe=True)
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(raw + raw)))
    refused(cli("filter", "-", "one.txt", "o.wav"), "joined")


def test_sound_that_a_header_leaves_out_is_not_dropped(cli, music):
    raw = by_libsndfile(music, "WAV")
    at = raw.index(b"data") + 4
    for data, words in (
        (raw + raw, "joined"),
        (raw[:at] + struct.pack("<I", 4000) + raw[at + 4 :], "holds more"),
    ):
        Path("a.wav").write_bytes(data)
        refused(cli("filter", "a.wav", "one.txt", "o.wav"), words)
    for data in (
        raw + b"TAG" + bytes(125),
        raw + b"LIST\4\0\0\0INFO",
        raw[:at] + bytes(4) + raw[at + 4 :],
    ):
        Path("a.wav").write_bytes(data)
        assert f" {len(music)} frames" in cli("filter", "a.wav", "one.txt", "o.wav")[1]
    Path("a.ogg").write_bytes(by_libsndfile(music, "OGG") + by_libsndfile(music[:, 0], "OGG"))
    refused(cli("filter", "a.ogg", "one.txt", "o.wav"), "midway")


def test_a_picture_between_joined_mp3_files_is_not_sound(cli, music, rng):
    mp3 = encoded(music[RATE : 3 * RATE], "mp3", "libmp3lame", pipe=True)
    Path("a.mp3").write_bytes(mp3 + with_picture(mp3, rng))
    found = json.loads(cli("filter", "--json", "a.mp3", "one.txt", "o.wav")[1])
    assert (found["frames"], found["peak_dbfs"]) == (
        pytest.approx(4 * RATE, abs=4000),
        pytest.approx(-10, abs=2),
    )


@pytest.mark.parametrize("seed", range(6))
def test_a_picture_leaves_nothing_in_the_decoder(cli, stereo, seed):
    """An MP3 frame overlaps the one before, so it is not enough to drop what a picture gives."""
    mp3, outputs = encoded(stereo[:RATE], "mp3", "libmp3lame", pipe=True), []
    pictured = with_picture(mp3, np.random.default_rng(seed))
    for second in pictured, id3(bytes(len(pictured) - len(mp3) - 10)) + mp3:
        Path("a.mp3").write_bytes(mp3 + second)
        assert cli("filter", "a.mp3", "one.txt", "o.wav")[::2] == (0, "")
        outputs.append(soundfile.read("o.wav")[0])
    assert_array_equal(*outputs)


def test_formats_that_only_libsndfile_knows(cli, stereo, monkeypatch):
    soundfile.write("a.mat", stereo, RATE, "DOUBLE", format="MAT5")
    soundfile.write("a.aiff", stereo, RATE, "DOUBLE")
    soundfile.write("a.mp3", stereo, RATE)
    for name in "a.mat", "a.aiff":
        assert cli("filter", name, "one.txt", "o.wav")[0] == 0
        assert_allclose(soundfile.read("o.wav")[0], stereo, atol=1e-6)
        monkeypatch.setitem(sys.modules, "av", None)
    refused(cli("filter", "a.mp3", "one.txt", "o.wav"), "pip install av")


def test_a_playlist_opens_no_other_file(cli, stereo):
    Path("list.mp3").write_text("ffconcat version 1.0\nfile in.wav\n")
    refused(cli("filter", "list.mp3", "one.txt", "o.wav"), "not audio")


@pytest.mark.parametrize("layout", ["3.0", "quad", "5.0", "5.1", "6.1", "7.1"])
@pytest.mark.parametrize("extension", ["wav", "ogg", "opus", "flac"])
def test_each_channel_keeps_its_speaker(cli, stereo, layout, extension):
    channels = pytest.importorskip("av").AudioLayout(layout).nb_channels
    pitches = 40 + 10 * np.arange(channels)  # low enough for a subwoofer
    tones = 0.2 * np.sin(2 * np.pi * np.arange(RATE)[:, None] / RATE * pitches)
    Path("a.wav").write_bytes(encoded(tones, "wav", "pcm_s16le", layout=layout))
    assert cli("filter", "a.wav", "one.txt", f"b.{extension}")[0] == 0
    assert cli("filter", f"b.{extension}", "one.txt", "c.wav")[0] == 0
    for name in f"b.{extension}", "c.wav":
        samples, rate, found = decoded(name)
        assert found.removesuffix("(side)") == layout
        assert_array_equal(abs(np.fft.rfft(samples, rate, 0)).argmax(0), pitches)


def test_a_layout_that_the_format_lacks(cli, stereo):
    Path("a.wav").write_bytes(encoded(stereo[:, [0, 1, 0]], "wav", "pcm_s16le", layout="2.1"))
    refused(cli("filter", "a.wav", "one.txt", "o.ogg"), "FL+FR+LFE", ".wav")
    assert cli("filter", "a.wav", "one.txt", "o.wav")[0] == 0
    assert decoded("o.wav")[2] == "2.1"


@pytest.mark.parametrize("name", ["o.opus", "o.aifc", "o.rf64", "o.wavex", "o.caf", "o.w64"])
def test_other_outputs(cli, music, name):
    soundfile.write("a.wav", music[RATE:], RATE, "FLOAT")
    status, out, err = cli("filter", "--json", "a.wav", "one.txt", name)
    (got, rate), found = soundfile.read(name), json.loads(out)
    assert (status, "resampled" in err) == (0, name == "o.opus")
    assert (len(got), rate) == (found["frames"], found["rate"]) == (13 * rate, rate)
    assert snr(got, 0.3 * np.sin(2 * np.pi * np.arange(len(got))[:, None] / rate * [440, 660])) > 20


@pytest.mark.parametrize(
    ("rate", "frames"), [(44100, 44101), (44100, 1), (96000, 50001), (7919, 9000), (48000, 9000)]
)
def test_opus_has_the_frames_that_are_reported_and_no_delay(cli, stereo, rate, frames):
    def swell(t):
        return 0.5 * np.sin(np.pi * (t * rate + 0.5) / frames) ** 2 * np.cos(2 * np.pi * 1000 * t)

    soundfile.write("a.wav", swell(np.arange(frames) / rate), rate, "FLOAT")
    found = json.loads(cli("filter", "--json", "a.wav", "one.txt", "o.opus")[1])
    got, stored = soundfile.read("o.opus")
    assert len(got) == found["frames"] == -(-frames * stored // rate)
    assert frames == 1 or snr(got, swell(np.arange(len(got)) / stored)) > 25


def test_opus_folds_no_ultrasound_down(cli, stereo):
    t = np.arange(96000) / 96000
    soundfile.write("a.wav", np.hanning(len(t)) * np.sin(2 * np.pi * 29000 * t), 96000, "FLOAT")
    assert cli("filter", "--gain", -1, "a.wav", "one.txt", "o.opus")[0] == 0
    assert abs(soundfile.read("o.opus")[0]).max() < 1e-4


@pytest.mark.slow
def test_opus_from_a_very_low_rate_needs_little_memory(cli, stereo):
    soundfile.write("a.wav", np.full(3000, 0.1), 10, "FLOAT")
    tracemalloc.start()
    status = cli("filter", "a.wav", "one.txt", "o.opus")[0]
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert (status, soundfile.info("o.opus").duration) == (0, 300)
    assert peak < 45e6  # designing the filter takes 34 MB, and the whole result would add 58


@pytest.mark.parametrize("subtype", wav.SUBTYPES)
def test_wav_is_written_as_libsndfile_writes_it(cli, stereo, subtype):
    soundfile.write("a.wav", odd := stereo[:1001, 0], RATE, "DOUBLE")
    assert cli("filter", "a.wav", "one.txt", "o.wav", "--subtype", subtype)[0] == 0
    assert soundfile.info("o.wav").subtype == subtype
    want = soundfile.read(io.BytesIO(by_libsndfile(odd, "WAV", subtype)))[0]
    assert_array_equal(soundfile.read("o.wav")[0], want)
    assert_array_equal(decoded("o.wav")[0][:, 0], want)


@pytest.mark.parametrize("subtype", ["PCM_U8", "PCM_24"])
@pytest.mark.parametrize("frames", [1000, 1001])
def test_a_piped_wav_is_as_long_as_its_header_says(cli, stereo, monkeypatch, subtype, frames):
    def piped(name):
        with monkeypatch.context() as patch:
            patch.setattr(sys, "stdout", out := io.TextIOWrapper(io.BytesIO()))
            assert cli("filter", name, "one.txt", "-", "--subtype", subtype)[0] == 0
        return out.buffer.getvalue()

    soundfile.write("a.wav", stereo[:frames, 0], RATE)
    assert cli("filter", "a.wav", "one.txt", "o.wav", "--subtype", subtype)[0] == 0
    raw = piped("a.wav")
    assert len(raw) == 8 + int.from_bytes(raw[4:8], "little")
    assert raw == Path("o.wav").read_bytes()
    # Where no length is stated, a pad byte would be taken for a sample.
    Path("b.wav").write_bytes(MAKERS["piped.wav"](stereo[:frames, :1]))
    assert len(piped("b.wav").partition(b"data")[2]) == 4 + frames * wav.SUBTYPES[subtype][1]


def test_wav_of_unknown_length_becomes_rf64_when_it_must(tmp_path):
    with (tmp_path / "a.wav").open("wb") as file:
        writer = wav.WavWriter(file, "WAV", "PCM_16", RATE, 2, 0, None)
        writer._written = 2**30 + 5
        file.truncate(file.seek(4 * writer._written, 1))  # a hole, which takes no room
        writer.close()
    found = soundfile.info(tmp_path / "a.wav")
    assert (found.format, found.frames) == ("RF64", 2**30 + 5)


def test_what_a_format_cannot_hold_is_refused_before_the_work(cli, stereo, monkeypatch):
    with open("long.wav", "wb") as file:
        wav.WavWriter(file, "WAV", "PCM_16", RATE, 2, 0, 600_000_000)
        file.truncate(file.tell() + 4 * 600_000_000)
    soundfile.write("fast.wav", stereo, 700_001)
    before = sorted(Path().iterdir())
    refused(cli("filter", "long.wav", "one.txt", "o.aiff"), "4 GB", ".wav")
    refused(cli("filter", "in.wav", "one.txt", "o.sd2"), "extension")
    for name in "o.ogg", "o.mp3", "o.xi":
        refused(cli("filter", "fast.wav", "one.txt", name), "700001 Hz")
    monkeypatch.setattr(encoding.Encoding, "max_bytes", 100_000)
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(MAKERS["piped.wav"](stereo))))
    refused(cli("filter", "-", "one.txt", "o.aiff"), "4 GB")  # of a length that was not known
    assert sorted(Path().iterdir()) == before


def test_a_length_that_is_only_a_guess_refuses_nothing(cli, stereo):
    Path("a.aiff").write_bytes(from_sox(stereo))
    assert cli("filter", "a.aiff", "one.txt", "o.aiff", "--subtype", "double")[0] == 0


def test_a_read_only_output_stays(cli, stereo):
    Path("o.wav").write_text("precious")
    Path("o.wav").chmod(0o444)
    refused(cli("filter", "in.wav", "one.txt", "o.wav"), "read-only")
    assert Path("o.wav").read_text() == "precious"


@pytest.mark.parametrize("name", ["o.wav", "o.flac", "o.ogg", "o.mp3", "o.opus"])
def test_a_full_disk_is_named(cli, stereo, name):
    resource = pytest.importorskip("resource")
    soundfile.write("a.wav", stereo, 48000)
    before, limits = sorted(Path().iterdir()), resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (8000, limits[1]))
    try:
        result = cli("filter", "a.wav", "one.txt", name)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    refused(result, name, "too large", "make room")
    assert sorted(Path().iterdir()) == before


@pytest.mark.parametrize("ending", [signal.SIGHUP, signal.SIGTERM])
def test_a_signal_leaves_no_part(cli, stereo, ending):
    before = sorted(Path().iterdir())
    arguments = [*COMMAND, "filter", "-", "one.txt", "o.wav"]
    reset = {"preexec_fn": lambda: signal.signal(ending, signal.SIG_DFL)}
    with subprocess.Popen(arguments, stdin=subprocess.PIPE, **reset) as process:
        process.stdin.write(MAKERS["piped.wav"](stereo))
        process.stdin.flush()
        while process.poll() is None and not list(Path().glob(".*.part")):
            time.sleep(0.01)
        process.send_signal(ending)
        assert process.wait(60) == 128 + ending
    assert sorted(Path().iterdir()) == before


def test_a_pipe_flows_before_its_input_ends(cli, music):
    Path("a.wav").write_bytes(raw := MAKERS["piped.wav"](music))
    read, write = os.pipe()
    arguments = [*COMMAND, "filter", "-", "taps.txt", "-", "--json"]
    with subprocess.Popen(arguments, stdin=read, stdout=-1, stderr=-1) as process:
        os.close(read)
        feeder = subprocess.Popen(["cat", "a.wav"], stdout=write)
        early = process.stdout.read(len(raw) // 2)
        os.close(write)
        Path("o.wav").write_bytes(early + process.stdout.read())
        assert json.load(process.stderr)["frames"] == len(music) + 2
    assert (process.returncode, feeder.wait()) == (0, 0)
    want = np.stack([np.convolve(x, [0.25, 0.5, -0.125]) for x in music.T], 1)
    assert_allclose(decoded("o.wav")[0], want, atol=1e-6)


@pytest.mark.parametrize("name", ["piped.mp3", "piped.wav"])
@pytest.mark.slow
def test_memory_does_not_grow_with_the_length(cli, music, monkeypatch, name):
    peaks = []
    for times in 1, 1, 10:  # the first has the imports
        Path(name).write_bytes(MAKERS[name](np.tile(music, (times, 1))))
        with open(name) as pipe:
            monkeypatch.setattr(sys, "stdin", pipe)
            tracemalloc.start()
            assert cli("filter", "-", "taps.txt", "o.wav")[0] == 0
            peaks.append(tracemalloc.get_traced_memory()[1])
            tracemalloc.stop()
    assert peaks[2] < 1.2 * peaks[1]


@pytest.mark.parametrize("name", ["o.wav", "o.flac", "o.opus"])
@pytest.mark.parametrize("calls", [1, 4])
def test_ctrl_c_is_not_lost_inside_a_codec(cli, stereo, monkeypatch, name, calls):
    """A codec in C calls back into Python for its bytes, and drops what that raises."""
    counter = itertools.count(1)

    def interrupting(method):
        def interrupt_and_call(self, data):
            if next(counter) == calls:
                signal.raise_signal(signal.SIGINT)
            return method(self, data)

        return interrupt_and_call

    class Bytes(io.BytesIO):
        readinto = interrupting(io.BytesIO.readinto)

    if name == "o.wav":
        monkeypatch.setattr(wav, "io", types.SimpleNamespace(BytesIO=Bytes))
    else:
        monkeypatch.setattr(writing._WatchedFile, "write", interrupting(writing._WatchedFile.write))
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    result = cli("filter", "in.wav", "one.txt", name)
    signal.signal(signal.SIGINT, previous)
    assert (result[0], Path(name).exists()) == (130, False)
