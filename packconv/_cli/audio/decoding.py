"""Decodes with FFmpeg, through PyAV, and with libsndfile what FFmpeg lacks."""

import errno
import io
import os
import re
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import IO, Any

import numpy as np

from packconv._cli.audio import layouts
from packconv._cli.audio.framing import check_mp3, check_mp4, check_ogg, tag_length
from packconv._cli.audio.joins import check_unjoined
from packconv._cli.audio.source import BLOCK_FRAMES, MAX_JUNK, DamageError, Source
from packconv._extras import require
from packconv._types import Array

Rewound = Callable[[], IO[bytes]]

# No playlist is among them, and no protocol is allowed, so a file cannot have another one opened.
_OPTIONS = {
    "format_whitelist": "aac,ac3,aiff,amr,ape,asf,au,avi,caf,dsf,eac3,flac,flv,matroska,mov,mp3,"
    "mpc,mpc8,mpeg,mpegts,ogg,tta,w64,wav,wv",
    "protocol_whitelist": "none",
}
# The seconds that a format may hold less than it states, if it states them.
_SLACK = {"flac": 0, "wv": 0, "tta": 0, "ape": 0, "mov": 0.15, "matroska": 0.15}
# Where FFmpeg passes over damage in silence, the seconds that a frame's time may jump.
_GAPS = {"flac": 1e-6, "matroska": 1.0}
#: libsndfile reads these only in part, or with clicks.
_LEFT_TO_FFMPEG = ("MP3", "OGG", "FLAC")
_SHORT_OGG = 2**17  # bytes: more than the headers and the largest page
_PAGE_OF_SOUND = re.compile(rb"OggS\0.(?!\0{8}|\xff{8})", re.DOTALL)  # a header's has no position


class _ForFFmpeg:
    """A damaged file can send it to a place that no file has. PyAV would print that error."""

    def __init__(self, file: IO[bytes]) -> None:
        self._file, self.name = file, file.name
        self.read, self.tell = file.read, file.tell

    def seek(self, offset: int, whence: int) -> int:
        try:
            return self._file.seek(offset, whence)
        except OSError:
            return -errno.EINVAL


def _open(av: Any, rewound: Rewound) -> Any:
    file = _ForFFmpeg(rewound())
    # Tags need not be UTF-8. Before version 19, PyAV has to be told so.
    lenient = {"metadata_errors": "replace"} if int(av.__version__.split(".")[0]) < 19 else {}
    container = av.open(file, "r", container_options=_OPTIONS, **lenient)
    stream = container.streams.best("audio")
    if stream and stream.codec_context:
        stream.codec_context.thread_count = 1  # or errors may get lost
        if container.format.name == "flac":
            stream.codec_context.options = {"err_detect": "crccheck+explode"}
    return container


def _frames(av: Any, container: Any, rewound: Rewound) -> Iterator[Any]:
    """MP3 has no framing of its own, so tags may lie among its frames, and junk before or after."""
    loose = container.format.name in ("mp3", "aac")
    tags_end, begun, junk, last = 0, False, 0, None
    for packet in container.demux(container.streams.best("audio")):
        place = packet.pos or 0
        if packet.size and place < tags_end:  # a picture can look like frames, and ring on after
            continue
        if loose and (length := tag_length(bytes(packet))):
            tags_end = place + length
        try:
            frames = packet.decode()
        except av.InvalidDataError:
            if not loose:
                raise
            if begun and place >= tags_end:
                junk += packet.size
            continue
        if (junk and frames) or junk > MAX_JUNK:
            raise DamageError
        begun |= bool(frames)
        last = packet if frames and packet.pos else last
        yield from frames
    if last is None:
        return
    check_unjoined(rewound(), last.pos)
    is_wma = container.format.name == "asf" and len(container.streams) == 1
    if is_wma and container.size - last.pos - last.size > MAX_JUNK:  # its demuxer stops early
        raise DamageError


def _stated_seconds(container: Any, stream: Any) -> float | None:
    if stream.duration:
        return float(stream.duration * stream.time_base)
    if tag := stream.metadata.get("DURATION"):
        try:
            return sum(float(part) * 60**i for i, part in enumerate(reversed(tag.split(":"))))
        except ValueError:
            return None
    return container.duration / 1e6 if container.duration and len(container.streams) == 1 else None


def ffmpeg_source(rewound: Rewound) -> Source | None:
    """None if FFmpeg finds no sound that it can decode."""
    av = require("av", "audio")
    try:
        with _open(av, rewound) as container:
            stream = container.streams.best("audio")
            decodes = stream and stream.codec_context
            first = next(_frames(av, container, rewound), None) if decodes else None
            if first is None:
                return None
            name = container.format.name.partition(",")[0]
            seconds = _stated_seconds(container, stream)
    except (av.FFmpegError, OSError, IndexError):
        return None
    if check := {"ogg": check_ogg, "mp3": check_mp3, "mov": check_mp4}.get(name):
        check(rewound())
    rate, channels = first.sample_rate, first.layout.nb_channels
    layout, order = layouts.from_speakers([channel.name for channel in first.layout.channels])

    def blocks() -> Iterator[Array]:
        # Interleaved, too: PyAV may crash on eight planes.
        done, end, to_floats = 0, 0.0, av.AudioResampler("dbl")
        try:
            with _open(av, rewound) as container:
                for frame in _frames(av, container, rewound):
                    if (frame.sample_rate, frame.layout.nb_channels) != (rate, channels):
                        raise DamageError.changing()
                    done += frame.samples
                    if name in _GAPS and frame.time is not None:
                        if frame.time - end > _GAPS[name] and done > frame.samples:
                            raise DamageError
                        end = frame.time + frame.samples / rate
                    for floats in to_floats.resample(frame):
                        yield floats.to_ndarray().reshape(-1, channels)[:, order]
        except (av.error.PatchWelcomeError, IndexError):  # the second: a new stream has begun
            raise DamageError.changing() from None
        except (av.FFmpegError, ValueError):  # the second: the kind of sample has changed
            raise DamageError from None
        if (
            name in _SLACK
            and seconds
            and max(done / rate, end) < seconds - _SLACK[name] - 0.5 / rate
        ):
            raise DamageError

    return Source(rate, channels, layout, round(seconds * rate) if seconds else None, False, blocks)


def with_true_end(source: Source, rewound: Rewound) -> Source:
    """Has libsndfile decode a link of Vorbis whose sound is all on one page.

    FFmpeg would misplace its end by some hundred frames.
    """
    raw = rewound().read(_SHORT_OGG)
    is_short_vorbis = len(raw) < _SHORT_OGG and b"\x01vorbis" in raw[:64]
    if not is_short_vorbis or len(_PAGE_OF_SOUND.findall(raw)) != 1:
        return source
    soundfile = require("soundfile", "audio")
    order = np.argsort(layouts.VORBIS_ORDER.get(source.channels, range(source.channels)))

    def blocks() -> Iterator[Array]:
        try:
            with soundfile.SoundFile(io.BytesIO(raw)) as file:
                while len(block := file.read(BLOCK_FRAMES, always_2d=True)):
                    yield block[:, order]
        except soundfile.SoundFileError:
            raise DamageError from None

    return source._replace(blocks=blocks)


@contextmanager
def _silenced() -> Iterator[None]:
    """libsndfile's MP3 decoder writes its warnings straight to the process's standard error."""
    sys.stderr.flush()
    saved = os.dup(2)
    try:
        with open(os.devnull, "wb") as null:
            os.dup2(null.fileno(), 2)
            yield
    finally:
        os.dup2(saved, 2)
        os.close(saved)


def libsndfile_source(rewound: Rewound, start: int) -> Source | None:
    """None if it does not know the format, or does not read it whole.

    `start` is the recording's place in the file that the descriptor refers to.
    """
    soundfile = require("soundfile", "audio")

    def opened() -> Any:
        """On a descriptor, since an error in a Python file's method would only be printed."""
        descriptor = os.dup(rewound().fileno())
        os.lseek(descriptor, start, os.SEEK_SET)
        return soundfile.SoundFile(descriptor)

    try:
        with _silenced(), opened() as file:
            rate, channels, frames = file.samplerate, file.channels, file.frames
            if file.format in _LEFT_TO_FFMPEG or file.subtype.startswith("MPEG"):
                return None
    except soundfile.SoundFileError:
        return None
    check_unjoined(rewound(), 1)

    def blocks() -> Iterator[Array]:
        try:
            with opened() as file:
                while len(block := file.read(BLOCK_FRAMES, always_2d=True)):
                    yield block
        except soundfile.SoundFileError:
            raise DamageError from None

    return Source(rate, channels, 0, frames, True, blocks)
