"""Chooses an output's format, and refuses one that cannot hold it.

Each channel keeps its speaker. WAV stores any layout, and the other formats only the usual one for
their number of channels. WAV becomes RF64 beyond 4 GB. Opus is resampled to 48 kHz if it lacks the
input's rate. If the input does not state its length, a limit is found only when it is reached.
"""

import io
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from packconv._cli.audio import layouts, wav
from packconv._cli.console import UserError
from packconv._cli.signals import held_back
from packconv._extras import require

_FORMATS = {"WAVE": "WAV", "AIF": "AIFF", "AIFC": "AIFF", "OGA": "OGG"}
_UNUSABLE = ("RAW", "SD2")  # the first has no header, and the second keeps it in another file
_UNLIMITED = ("RF64", "W64", "CAF", "AU", "FLAC", "OGG", "MP3", "OPUS")
_OPUS_RATES = (8000, 12000, 16000, 24000, 48000)
_MAX_VORBIS_RATE = 200_000  # libsndfile crashes beyond
_TRIAL_FRAMES = 4096


class Encoding(NamedTuple):
    format: str  # libsndfile's name; or OPUS; or PIPE, for WAV on standard output
    subtype: str
    rate: int
    channels: int
    layout: int

    @property
    def is_plain_wav(self) -> bool:
        return self.format in ("WAV", "WAVEX", "RF64", "PIPE") and self.subtype in wav.SUBTYPES

    @property
    def stored_rate(self) -> int:
        return 48000 if self.format == "OPUS" and self.rate not in _OPUS_RATES else self.rate

    @property
    def max_bytes(self) -> int | None:
        """The others have sizes of 32 bits."""
        return None if self.is_plain_wav or self.format in _UNLIMITED else 2**32 - 2**12

    def sound_file(self, file: Any) -> Any:
        return require("soundfile", "audio").SoundFile(
            file, "w", self.rate, self.channels, self.subtype, format=self.format
        )


def _format_and_subtype(path: Path | None, subtype: str | None) -> tuple[str, str]:
    soundfile = require("soundfile", "audio")
    name = "PIPE" if path is None else path.suffix[1:].upper()
    name = _FORMATS.get(name, name)
    if path is None or name == "OPUS":
        known = list(wav.SUBTYPES) if path is None else ["OPUS"]
    elif name in soundfile.available_formats() and name not in _UNUSABLE:
        known = [soundfile.default_subtype(name), *soundfile.available_subtypes(name)]
    else:
        raise UserError(
            f"{path}: the extension names no format that can be written; "
            "use .wav, .flac, .aiff, .ogg, .opus or .mp3"
        )
    if subtype is not None and subtype not in known:
        raise UserError(
            f"--subtype {subtype} does not suit {path or 'WAV on standard output'}; "
            f"use one of {', '.join(filter(None, dict.fromkeys(known)))}"
        )
    return name, subtype or next(s for s in ("FLOAT", "PCM_24", *known) if s and s in known)


@held_back()
def _bytes_in_a_frame(encoding: Encoding) -> float:
    """From a trial, which raises `ValueError` unless it reads back as it was written."""
    if encoding.is_plain_wav:
        size = encoding.channels * wav.SUBTYPES[encoding.subtype][1]
        if size >= 2**16 or size * encoding.rate >= 2**32:
            raise ValueError
        return size
    if encoding.format == "OPUS":
        require("av", "audio")
        if encoding.channels not in layouts.USUAL_NAMES:
            raise ValueError
        return 0
    if encoding.subtype == "VORBIS" and (
        encoding.rate > _MAX_VORBIS_RATE or encoding.channels > 255
    ):
        raise ValueError
    soundfile, sizes = require("soundfile", "audio"), []
    try:
        for frames in _TRIAL_FRAMES, 2 * _TRIAL_FRAMES:
            with encoding.sound_file(trial := io.BytesIO()) as file:
                file.write(np.zeros((frames, encoding.channels)))
            sizes.append(trial.seek(0, 2))
        trial.seek(0)
        found = soundfile.info(trial)
    except (soundfile.SoundFileError, AssertionError):  # the second: a short write
        raise ValueError from None
    if (found.samplerate, found.channels) != (encoding.rate, encoding.channels):
        raise ValueError
    return (sizes[1] - sizes[0]) / _TRIAL_FRAMES


def too_long(path: Path | None, encoding: Encoding) -> UserError:
    return UserError(
        f"{path} would pass the 4 GB that {encoding.format} {encoding.subtype} can hold; "
        "write a float .wav, or .flac"
    )


def max_frames(encoding: Encoding) -> int | None:
    limit = encoding.max_bytes
    return None if limit is None else int(limit / max(_bytes_in_a_frame(encoding), 0.01))


def choose_encoding(
    path: Path | None, subtype: str | None, rate: int, channels: int, layout: int
) -> Encoding:
    """A `path` of None is standard output."""
    encoding = Encoding(*_format_and_subtype(path, subtype), rate, channels, layout)
    kind = f"{path} could not be written as {encoding.format} {encoding.subtype}"
    try:
        _bytes_in_a_frame(encoding)
    except ValueError:
        raise UserError(
            f"{kind} with {channels} channels at {rate} Hz; write a float .wav, or .w64"
        ) from None
    if not (encoding.is_plain_wav or layouts.is_usual(layout)):
        raise UserError(f"{kind}, which would lose the layout {layouts.describe(layout)}; use .wav")
    return encoding
