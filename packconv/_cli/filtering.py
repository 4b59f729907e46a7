"""Convolve an audio file with an impulse response."""

import math
import os
from argparse import ArgumentParser, Namespace
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from packconv import Convolver
from packconv._cli.audio import EXTENSIONS, AudioFile, NotAudioError
from packconv._cli.console import UserError, complain, print_json
from packconv._cli.files import written_whole
from packconv._cli.taps import read_taps
from packconv._extras import require
from packconv._types import Array

_FORMATS = {"WAVE": "WAV", "AIF": "AIFF", "OGA": "OGG"}
_UNCLIPPED = {"FLOAT": float(np.finfo(np.float32).max), "DOUBLE": float(np.finfo(np.float64).max)}
_NORMALIZED_PEAK = 10 ** (-1 / 20)
_FRAMES_IN_A_WRITE = 2**14  # the Vorbis encoder overflows its stack on long writes
_MOST_WAV_BYTES = 2**32 - 2**20


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("input", metavar="IN", type=Path, help="the audio to filter")
    parser.add_argument("kernel", metavar="KERNEL", type=Path, help="audio, or a text file of taps")
    parser.add_argument("output", metavar="OUT", type=Path, help="its extension sets the format")
    parser.add_argument("--normalize", action="store_true", help="scale the peak to -1 dBFS")
    parser.add_argument(
        "--subtype",
        type=str.upper,
        help="such as PCM_16; by default FLOAT if the format has it, or else PCM_24",
    )


def _read_kernel(path: Path, audio: AudioFile) -> Array:
    """The kernel as (taps, channels)."""
    try:
        response = AudioFile(path)
    except NotAudioError:
        if path.suffix.lower() in EXTENSIONS:
            raise
        return read_taps(path)[:, None]
    if response.rate != audio.rate:
        raise UserError(
            f"{audio.path} is at {audio.rate} Hz but {path} is at {response.rate} Hz; "
            "resample one to the other's rate"
        )
    if 1 not in (response.channels, audio.channels) and response.channels != audio.channels:
        raise UserError(
            f"{audio.path} has {audio.channels} channels but {path} has {response.channels}; "
            "the kernel needs one channel, or as many as the input"
        )
    return response.read()


def _check_output(arguments: Namespace) -> None:
    path: Path = arguments.output
    if path.exists() and not path.is_file():
        raise UserError(f"{path} is not a regular file; name a file for OUT")
    if path.exists() and any(path.samefile(x) for x in (arguments.input, arguments.kernel)):
        raise UserError(f"{path} is one of the inputs; choose another name for OUT")
    if not path.parent.is_dir():
        raise UserError(f"{path.parent}: no such folder; create it, or choose another OUT")


def _encoding(soundfile: Any, path: Path, subtype: str | None, samples: int) -> tuple[str, str]:
    name = path.suffix[1:].upper()
    name = _FORMATS.get(name, name)
    if name not in soundfile.available_formats() or name == "RAW":
        raise UserError(
            f"{path}: the extension names no audio format; use .wav, .flac, .ogg or .mp3"
        )
    known = soundfile.available_subtypes(name)
    if subtype is None:
        subtype = next(
            (s for s in ("FLOAT", "PCM_24") if s in known), soundfile.default_subtype(name)
        )
    elif subtype not in known:
        raise UserError(f"--subtype {subtype} does not suit {name}; use one of {', '.join(known)}")
    too_long = samples * (8 if subtype == "DOUBLE" else 4) > _MOST_WAV_BYTES
    return "RF64" if name == "WAV" and too_long else name, subtype


def _filtered(audio: AudioFile, convolver: Convolver, taps: int) -> Iterator[Array]:
    for piece in audio.pieces(max(2**18, 4 * taps)):
        yield convolver.process(piece)
    yield convolver.flush()


def _peak(piece: Array) -> float:
    peak = float(np.abs(piece).max(initial=0))
    if not math.isfinite(peak):
        raise UserError("the result overflows; scale the kernel down")
    return peak


def _dbfs(peak: float) -> float:
    return 20 * math.log10(peak) if peak else -math.inf


def run(arguments: Namespace) -> int:
    soundfile, path = require("soundfile", "audio"), arguments.output
    audio = AudioFile(arguments.input)
    kernel = _read_kernel(arguments.kernel, audio)
    _check_output(arguments)
    channels = max(audio.channels, kernel.shape[1])
    samples = (audio.frames + len(kernel)) * channels
    name, subtype = _encoding(soundfile, path, arguments.subtype, samples)
    convolver = Convolver(kernel, axis=0, snr_db=arguments.snr_db)

    gain, peak, frames = 1.0, 0.0, 0
    if arguments.normalize:  # a first pass finds the peak
        gain = _NORMALIZED_PEAK / (max(map(_peak, _filtered(audio, convolver, len(kernel)))) or 1)
    # Rounding may lift a sample at full scale by far less than any format's last bit.
    limit = _UNCLIPPED.get(subtype, 1 + 1e-6)
    try:
        with (
            written_whole(path) as draft,
            soundfile.SoundFile(
                os.fsencode(draft), "w", audio.rate, channels, subtype, format=name
            ) as file,
        ):
            for piece in _filtered(audio, convolver, len(kernel)):
                piece *= gain
                peak, frames = max(peak, _peak(piece)), frames + len(piece)
                for at in range(0, len(piece) if peak <= limit else 0, _FRAMES_IN_A_WRITE):
                    file.write(piece[at : at + _FRAMES_IN_A_WRITE])
            if peak > limit:
                raise UserError(
                    f"the result peaks at {_dbfs(peak):+.1f} dBFS and would clip as {subtype}, so "
                    "nothing was written; pass --normalize, or write a float .wav"
                )
    except (soundfile.SoundFileError, OSError, AssertionError) as error:  # the last: a short write
        reason = getattr(error, "error_string", None) or getattr(error, "strerror", "no space left")
        raise UserError(
            f"{path} could not be written as {name} {subtype} at {audio.rate} Hz: {reason}"
        ) from None

    if peak > 1 + 1e-6:
        complain(
            f"{path} peaks at {_dbfs(peak):+.1f} dBFS; its floats hold that, but players will "
            "clip it unless you pass --normalize"
        )
    if arguments.json:
        layout = {"frames": frames, "channels": channels, "rate": audio.rate, "subtype": subtype}
        print_json({"file": str(path), **layout, "peak_dbfs": _dbfs(peak), "gain_db": _dbfs(gain)})
    else:
        print(f"{path}: {frames} frames, {channels} ch, {subtype}, peak {_dbfs(peak):+.1f} dBFS")
    return 0
