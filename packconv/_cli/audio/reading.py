"""Picks a reader for a file or for standard input, and checks what that yields."""

import importlib.util
import itertools
import os
import shutil
import sys
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import IO, Self

import numpy as np

from packconv._cli.audio.chains import chain_source
from packconv._cli.audio.decoding import ffmpeg_source, libsndfile_source
from packconv._cli.audio.framing import skip_tags
from packconv._cli.audio.headers import check_size, read_header
from packconv._cli.audio.joins import check_unjoined, is_start
from packconv._cli.audio.parts import open_part
from packconv._cli.audio.source import DamageError, NotAudioError, Source
from packconv._cli.audio.wav import wav_source
from packconv._cli.console import UserError, progress
from packconv._cli.files import check_readable
from packconv._extras import require
from packconv._types import Array

EXTENSIONS = frozenset(
    ".wav .wave .rf64 .w64 .flac .ogg .oga .opus .mp3 .mp2 .aif .aiff .aifc .au .caf .m4a .m4b "  # noqa: SIM905
    ".aac .webm .mka .wma .wv .ape .tta .mpc .ac3 .amr .dsf .dff .dts .ra .mid .midi .spx".split()
)
_MAX_RATE = 2**24


def _start_of_recording(file: IO[bytes]) -> int:
    """Some taggers put tags before any format's header.

    MP3 and raw AAC keep theirs if all are ID3v2. Behind another kind, FFmpeg would miss the frame
    that states the encoder's delay.
    """
    start = skip_tags(file)
    return start if is_start(file.read) or skip_tags(file, only=b"ID3") < start else 0


def _file_source(file: IO[bytes]) -> Source | None:
    if start := _start_of_recording(file):
        file = open_part(file, start, file.seek(0, 2))

    def at(place: int = 0) -> IO[bytes]:
        file.seek(place)
        return file

    if header := read_header(at().read):
        check_size(header, file)
        if header.is_empty:  # FFmpeg would play the tags that follow
            raise DamageError("holds no samples")
        if source := wav_source(header, lambda: at(header.start).read):
            return source
        if header.size is None:
            check_unjoined(file, header.start)
    is_au = header and header.container is None  # FFmpeg would play what follows its samples
    libsndfile_first = is_au or importlib.util.find_spec("av") is None
    if libsndfile_first and (source := libsndfile_source(at, start)):
        return source
    return chain_source(at) or ffmpeg_source(at) or libsndfile_source(at, start)


class AudioFile:
    """Audio whose header has been checked. Samples are float64, within ±1 unless they were float.

    A `path` of None is standard input. That is first copied to a temporary file, unless it is WAV
    and is read only `once`.
    """

    def __init__(self, path: Path | None, once: bool = True) -> None:
        require("soundfile", "audio")
        self.name = "standard input" if path is None else str(path)
        with ExitStack() as self._stack, self._naming_damage():
            if path is None:
                source = self._pipe_source(once)
            else:
                check_readable(path)
                source = _file_source(self._stack.enter_context(path.open("rb")))
            if source is None:
                raise NotAudioError(
                    f"{self.name} is not audio, or is truncated or damaged; copy it again, or "
                    "convert it to WAV or FLAC"
                )
            if not 0 < source.rate <= _MAX_RATE:
                raise DamageError
            self._stack = self._stack.pop_all()
        self.rate, self.channels, self.layout, self.frames, self.exact, self._blocks = source

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self._stack.close()

    @contextmanager
    def _naming_damage(self) -> Iterator[None]:
        try:
            yield
        except DamageError as error:
            raise UserError(f"{self.name} {error}") from None

    def _pipe_source(self, once: bool) -> Source | None:
        if sys.stdin is None or sys.stdin.isatty():
            raise UserError("- is standard input, but nothing is piped to it; name a file instead")
        pipe = sys.stdin.buffer
        copy = self._stack.enter_context(tempfile.TemporaryFile())  # noqa: SIM115

        def read_and_copy(count: int) -> bytes:
            copy.write(raw := pipe.read(count))
            return raw

        def read_on(count: int) -> bytes:
            """The first samples may have been copied with the header."""
            raw = copy.read(count)
            return raw + pipe.read(count - len(raw))

        header = read_header(read_and_copy)
        if once and header and (source := wav_source(header, lambda: read_on)):
            copy.seek(header.start)
            return source
        try:
            shutil.copyfileobj(pipe, copy)
            copy.flush()
        except OSError as error:
            raise UserError(
                f"standard input could not be copied to {tempfile.gettempdir()}: {error.strerror}; "
                "set TMPDIR to a folder with room, or name a file"
            ) from None
        if not copy.tell():
            raise UserError("standard input is empty")
        return _file_source(copy)

    def pieces(self, frames: int) -> Iterator[Array]:
        """The samples as (frames, channels). Damage and silence raise, at the end if need be."""
        held: list[Array] = []
        count, sound, empty = 0, False, True
        label = os.path.basename(self.name)
        with self._naming_damage(), progress(label, self.frames, "frame") as advance:
            for block in self._blocks():
                if not np.isfinite(block).all():
                    raise UserError(f"{self.name} holds NaN or infinite samples; repair it first")
                sound, empty = sound or bool(block.any()), empty and not len(block)
                held.append(block)
                count += len(block)
                while count >= frames:
                    joined = np.concatenate(held) if len(held) > 1 else held[0]
                    held, count = [joined[frames:]], count - frames
                    yield joined[:frames]
                    advance(frames)
        if not sound:
            raise UserError(f"{self.name} {'holds no samples' if empty else 'is silent'}")
        if count:
            yield np.concatenate(held)

    def is_longer(self, frames: int) -> bool:
        """As far as can be told beforehand. An estimate that comes near is checked by decoding."""
        if self.frames is None or self.exact or 4 * self.frames < frames:
            return (self.frames or 0) > frames
        with self._naming_damage():
            return any(done > frames for done in itertools.accumulate(map(len, self._blocks())))

    def read(self) -> Array:
        return np.concatenate(list(self.pieces(2**18)))
