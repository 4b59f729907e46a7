"""Reads audio through soundfile, and refuses what libsndfile would quietly read in part."""

import os
import re
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from packconv._cli.console import UserError, progress
from packconv._cli.files import check_readable
from packconv._extras import require
from packconv._types import Array

EXTENSIONS = frozenset(
    ".wav .wave .rf64 .w64 .flac .ogg .oga .opus .mp3 .aif .aiff .aifc .au .caf".split()  # noqa: SIM905
)

# libsndfile's log of a header that promises more than the file has.
_SHORT_CHUNK = re.compile(
    r"^\s*(?:data|SSND|Data Size|Riff size|riff)\s*: (\d+) \(should be (\d+)\)", re.M
)
_UNFINISHED_OGG = re.compile(r"lacks an end-of-stream|Junk after the last page|ended unexpectedly")
# A program that writes to a pipe cannot know the length, and puts in a size like these.
_UNKNOWN_SIZES = (range(0x7FFF_0000, 0x8000_0100), range(0xFFFF_0000, 0x1_0000_0000))
_UNKNOWN_FRAMES = 2**62


@contextmanager
def _decoder_silenced() -> Iterator[None]:
    """The MP3 decoder writes its warnings straight to the process's standard error."""
    sys.stderr.flush()
    saved = os.dup(2)
    try:
        with open(os.devnull, "wb") as null:
            os.dup2(null.fileno(), 2)
            yield
    finally:
        os.dup2(saved, 2)
        os.close(saved)


class NotAudioError(UserError):
    """The file is in no format that libsndfile knows."""


class AudioFile:
    """An audio file whose header has been checked. Samples are float64, within ±1 unless float."""

    def __init__(self, path: Path) -> None:
        check_readable(path)
        self.path, self._soundfile = path, require("soundfile", "audio")
        try:
            with _decoder_silenced(), self._soundfile.SoundFile(os.fsencode(path)) as file:
                self.rate: int = file.samplerate
                self.channels: int = file.channels
                self.frames: int = file.frames
                self._format, log = file.format, file.extra_info
        except (self._soundfile.SoundFileError, TypeError):  # TypeError: headerless RAW
            raise NotAudioError(
                f"{path} is not audio, or its header is damaged; use WAV, FLAC, Ogg or MP3"
            ) from None
        sizes = [(int(stated), int(held)) for stated, held in _SHORT_CHUNK.findall(log)]
        if _UNFINISHED_OGG.search(log) or any(
            stated > held + 8 and not any(stated in unknown for unknown in _UNKNOWN_SIZES)
            for stated, held in sizes
        ):
            raise self._truncated()
        if self.frames == 0:
            raise UserError(f"{path} holds no samples")

    def _truncated(self) -> UserError:
        return UserError(f"{self.path} is truncated or damaged; copy or export it again")

    def _length_is_stated(self) -> bool:
        """An MP3 file without a Xing frame has a length that is only estimated."""
        if self._format != "MP3":
            return self.frames < _UNKNOWN_FRAMES
        with self.path.open("rb") as file:
            head = file.read(10)
            tag = sum(b << 7 * (3 - i) for i, b in enumerate(head[6:])) if head[:3] == b"ID3" else 0
            file.seek(tag)
            return re.search(b"Xing|Info", file.read(64)) is not None

    def pieces(self, frames: int) -> Iterator[Array]:
        """The samples as (frames, channels). Damage and silence raise, at the end if need be."""
        done, sound = 0, False
        with _decoder_silenced():
            file = self._soundfile.SoundFile(os.fsencode(self.path))
        with file, progress(self.path.name, self.frames, "frame") as advance:
            while True:
                try:
                    with _decoder_silenced():
                        piece = file.read(frames, always_2d=True)
                except self._soundfile.SoundFileError:
                    raise self._truncated() from None
                if not len(piece):
                    break
                if not np.isfinite(piece).all():
                    raise UserError(f"{self.path} holds NaN or infinite samples; repair it first")
                done, sound = done + len(piece), sound or bool(piece.any())
                yield piece
                advance(len(piece))
        if done < self.frames and self._length_is_stated():
            raise self._truncated()
        if not sound:
            raise UserError(f"{self.path} is silent")

    def read(self) -> Array:
        return np.concatenate(list(self.pieces(2**18)))
