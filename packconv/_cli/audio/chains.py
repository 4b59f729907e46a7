"""Reads joined Opus, FLAC and Matroska files a link at a time.

Given them whole, FFmpeg carries one link's state into the next: it clicks, or it drops frames.
"""

import itertools
from collections.abc import Iterator
from functools import partial
from typing import IO

from packconv._cli.audio.decoding import Rewound, ffmpeg_source
from packconv._cli.audio.framing import check_ogg
from packconv._cli.audio.joins import later_starts
from packconv._cli.audio.parts import open_part
from packconv._cli.audio.source import DamageError, Source
from packconv._types import Array


def _joins(file: IO[bytes]) -> list[int]:
    head = file.read(64)
    if head.startswith(b"OggS") and b"OpusHead" in head:
        return check_ogg(file)[1:]
    return later_starts(file) if head.startswith((b"fLaC", b"\x1aE\xdf\xa3")) else []


def chain_source(rewound: Rewound) -> Source | None:
    """None unless it is such a chain."""
    joins = _joins(file := rewound())
    if not joins:
        return None
    links: list[Source] = []
    for start, stop in itertools.pairwise([0, *joins, file.seek(0, 2)]):
        if (link := ffmpeg_source(partial(open_part, file, start, stop))) is None:
            raise DamageError
        if links and link[:3] != links[0][:3]:
            raise DamageError.changing()
        links.append(link)

    def blocks() -> Iterator[Array]:
        for link in links:
            yield from link.blocks()

    frames = [link.frames or 0 for link in links]
    return links[0]._replace(frames=sum(frames) if all(frames) else None, blocks=blocks)
