"""Beat-synchronous chroma of a recording, from librosa, with a cache.

An entry is named for the SHA-256 of the recording's bytes, in folders named for ``VERSION`` and for
librosa's. Raise the first whenever the features change. Entries of version 1 do not say which
librosa made them, and some are of recordings that were read in part, so they are left alone.
"""

import hashlib
import math
import os
import warnings
import zipfile
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import numpy as np

from packconv._cli.audio import AudioFile
from packconv._cli.console import UserError
from packconv._cli.files import check_readable, written_whole
from packconv._extras import require
from packconv._types import Array

VERSION = 2

_RATE, _HOP, _WINDOW = 16000, 256, 4096
_MIN_BEATS = 4
_MIN_SECONDS = 2


class Features(NamedTuple):
    chroma: Array  # (12, beats), raw magnitudes
    times: Array  # when each beat begins, in seconds


def default_cache() -> Path:
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "packconv")


def _extract(path: Path) -> Features:
    with AudioFile(path) as audio:
        mono = np.concatenate([x.mean(axis=1, dtype=np.float32) for x in audio.pieces(2**18)])
    if len(mono) < _MIN_SECONDS * audio.rate:
        raise UserError(f"{path} is too short to match: it needs {_MIN_SECONDS} s or more")
    librosa = require("librosa", "match")
    with warnings.catch_warnings(action="ignore"):  # of tunings that it cannot estimate
        mono = librosa.resample(mono, orig_sr=audio.rate, target_sr=_RATE)
        _, beats = librosa.beat.beat_track(
            y=mono, sr=_RATE, hop_length=_HOP, start_bpm=120, trim=False
        )
        if len(beats) <= _MIN_BEATS:
            raise UserError(f"{path} has too few beats to match: it needs {_MIN_BEATS} or more")
        spectrum = np.abs(librosa.stft(mono, n_fft=_WINDOW, hop_length=_HOP))
        octave = math.log2(200 / 27.5)  # librosa counts octaves from A0
        frames = librosa.feature.chroma_stft(
            S=spectrum, sr=_RATE, norm=None, ctroct=octave, octwidth=1
        )
    return Features(librosa.util.sync(frames, beats, pad=False), beats[:-1] * _HOP / _RATE)


def features_of(path: Path, cache: Path) -> Features:
    """The cache only saves time: an entry that cannot be read or written is done without."""
    check_readable(path)
    with path.open("rb") as file:
        digest = hashlib.file_digest(file, "sha256").hexdigest()
    maker = f"librosa-{require('librosa', 'match').__version__}"
    entry = cache / f"features-v{VERSION}" / maker / f"{digest}.npz"
    with (
        suppress(OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile),
        entry.open("rb") as file,
        np.load(file) as stored,
    ):
        return Features(stored["chroma"], stored["times"])
    found = _extract(path)
    with suppress(OSError):
        entry.parent.mkdir(parents=True, exist_ok=True)
        with written_whole(entry) as draft, draft.open("wb") as new:
            np.savez(new, chroma=found.chroma, times=found.times)
    return found
