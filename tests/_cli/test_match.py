"""``packconv match``."""

import hashlib
import json

import numpy as np
import pytest
from media import encoded
from support import RATE

from packconv._cli import features
from packconv._cli.ranking import leads

pytestmark = pytest.mark.slow

soundfile = pytest.importorskip("soundfile")
librosa = pytest.importorskip("librosa")


def tune(seed, beat_seconds=0.5, shift=0, beats=slice(0, 48)):
    """A plucked chord on every beat."""
    t = np.arange(int(beat_seconds * RATE)) / RATE
    notes = np.random.default_rng(seed).integers(-7, 10, (48, 2))[beats] + shift
    waves = np.sin(2 * np.pi * 220 * 2 ** (notes[..., None] / 12) * t).sum(axis=1)
    return (0.3 * waves * np.exp(-6 * t / beat_seconds)).ravel()


def test_match_ranks_caches_and_skips(cli, tmp_path, monkeypatch):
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

    entries = list((tmp_path / "cache").rglob("*.npz"))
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
    excerpt = librosa.load(data / f"{name}.wav", sr=RATE, offset=8, duration=15)[0]
    excerpt = librosa.effects.pitch_shift(excerpt, sr=RATE, n_steps=shift)
    soundfile.write("query.wav", librosa.effects.time_stretch(excerpt, rate=speed), RATE)
    best = json.loads(cli("match", "--json", "query.wav", data)[1])[0]
    assert (best["file"], best["key_shift"]) == (str(data / f"{name}.wav"), shift)


def test_every_recording_is_matched_or_reported(cli, tmp_path):
    (tmp_path / "songs").mkdir()
    (tmp_path / "elsewhere").mkdir()
    (tmp_path / "songs/link").symlink_to(tmp_path / "elsewhere")
    (tmp_path / "songs/loop").symlink_to(tmp_path / "songs")
    for seed in range(7):
        soundfile.write(f"elsewhere/{seed}.wav", tune(seed, beats=slice(30)), RATE)
    for name, seed in ("a.m4a", 7), ("no extension", 8), (".hidden.m4a", 9):
        (tmp_path / "songs" / name).write_bytes(encoded(tune(seed)[:, None], "ipod", "aac"))
    (tmp_path / "songs/cut.bak").write_bytes((tmp_path / "elsewhere/0.wav").read_bytes()[:9999])
    (tmp_path / "songs/cover.jpg").write_bytes(bytes(range(256)))
    soundfile.write("query.wav", tune(7, beats=slice(5, 40)), RATE)
    status, out, err = cli("match", "--json", "query.wav", "songs")
    ranking = json.loads(out)
    assert (status, len(ranking), ranking[0]["file"]) == (0, 9, "songs/a.m4a")
    assert [name in err for name in ("cut.bak", ".hidden.m4a")] == [True] * err.count("\n")
    assert ranking[0]["lead"] > 6 > ranking[1]["lead"]
    assert json.loads(cli("match", "--json", "--top", 2, "query.wav", "songs")[1]) == ranking[:2]
    assert len(cli("match", "--top", 1, "query.wav", "songs")[1].splitlines()) == 2


def test_a_lead_needs_enough_others():
    assert np.isnan(leads([0.9, 0.1, 0.2])).all()
    assert leads([0.2] * 9) == [0] * 9


def test_the_cache_keeps_versions_apart(cli, tmp_path, monkeypatch):
    (tmp_path / "songs").mkdir()
    soundfile.write("songs/a.wav", tune(1), RATE)
    soundfile.write("query.wav", tune(1, beats=slice(8, 40)), RATE)
    want = cli("match", "query.wav", "songs")

    # As features-v1 holds them, but of a recording that was read only in part.
    old = tmp_path / "old/features-v1"
    old.mkdir(parents=True)
    digest = hashlib.sha256((tmp_path / "songs/a.wav").read_bytes()).hexdigest()
    np.savez(old / f"{digest}.npz", chroma=np.ones((12, 9), "f"), times=np.arange(9.0))
    stored = (old / f"{digest}.npz").read_bytes()
    assert cli("match", "query.wav", "songs", "--cache", "old") == want
    assert (old / f"{digest}.npz").read_bytes() == stored

    made, extract = [], features._extract
    monkeypatch.setattr(features, "_extract", lambda path: made.append(path) or extract(path))
    monkeypatch.setattr(librosa, "__version__", "0.0")
    assert cli("match", "query.wav", "songs") == cli("match", "query.wav", "songs") == want
    assert len(made) == 2
