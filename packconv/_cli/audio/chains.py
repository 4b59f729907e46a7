"""Reads joined Opus, FLAC and Matroska files a link at a time.

Given them whole, FFmpeg carries one link's state into the next: it clicks, or it drops frames.
"""

import errno
import io
import itertools
from collections.abc import Iterator
from functools import partial
from typing import IO, Any

from packconv._cli.audio.decoding import Rewound, ffmpeg_source
from packconv._cli.audio.framing import check_ogg, tag_length
from packconv._cli.audio.joins import later_starts
from packconv._cli.audio.source import DamageError, Source
from packconv._types import Array


class _Link(io.RawIOBase):
    """A part of a file, as a file."""

    name = "link"

    def __init__(self, file: IO[bytes], start: int, stop: int) -> None:
        self._file, self._start, self._size, self._at = file, start, stop - start, 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = 0) -> int:
        if (place := offset + (0, self._at, self._size)[whence]) < 0:
            raise OSError(errno.EINVAL, "before the start")
        self._at = place
        return place

    def readinto(self, buffer: Any) -> int:
        self._file.seek(self._start + min(self._at, self._size))
        raw = self._file.read(max(min(len(buffer), self._size - self._at), 0))
        buffer[: len(raw)] = raw
        self._at += len(raw)
        return len(raw)


def _opened(file: IO[bytes], start: int, stop: int) -> IO[bytes]:
    return io.BufferedReader(_Link(file, start, stop))


def _joins(file: IO[bytes]) -> list[int]:
    first = file.seek(tag_length(file.read(10)))
    head = file.read(64)
    if head.startswith(b"OggS") and b"OpusHead" in head:
        return check_ogg(file)[1:]
    return later_starts(file, first) if head.startswith((b"fLaC", b"\x1aE\xdf\xa3")) else []


def chain_source(rewound: Rewound) -> Source | None:
    """None unless it is such a chain."""
    joins = _joins(file := rewound())
    if not joins:
        return None
    links: list[Source] = []
    for start, stop in itertools.pairwise([0, *joins, file.seek(0, 2)]):
        if (link := ffmpeg_source(partial(_opened, file, start, stop))) is None:
            raise DamageError
        if links and link[:3] != links[0][:3]:
            raise DamageError.changing()
        links.append(link)

    def blocks() -> Iterator[Array]:
        for link in links:
            yield from link.blocks()

    frames = [link.frames or 0 for link in links]
    return links[0]._replace(frames=sum(frames) if all(frames) else None, blocks=blocks)
