"""Reads Ogg files, and joined FLAC and Matroska files, a link at a time.

Given them whole, FFmpeg carries one link's state into the next: it clicks, or it drops frames.
"""

import itertools
from collections.abc import Iterator
from functools import partial
from typing import IO

from packconv._cli.audio.decoding import Rewound, ffmpeg_source, with_true_end
from packconv._cli.audio.framing import check_ogg
from packconv._cli.audio.joins import later_starts
from packconv._cli.audio.parts import open_part
from packconv._cli.audio.source import DamageError, Source
from packconv._types import Array


def _spans(file: IO[bytes]) -> list[tuple[int, int]]:
    head = file.read(4)
    if head == b"OggS":
        return check_ogg(file)
    joins = later_starts(file) if head in (b"fLaC", b"\x1aE\xdf\xa3") else []
    return list(itertools.pairwise([0, *joins, file.seek(0, 2)])) if joins else []


def chain_source(rewound: Rewound) -> Source | None:
    """None unless it is such a file, with sound."""
    spans = _spans(file := rewound())
    links: list[Source] = []
    for span in spans:
        if (link := ffmpeg_source(part := partial(open_part, file, *span))) is None:
            if len(spans) > 1:
                raise DamageError
            break
        if links and link[:3] != links[0][:3]:
            raise DamageError.changing()
        links.append(with_true_end(link, part))
    if not links:
        return None

    def blocks() -> Iterator[Array]:
        for link in links:
            yield from link.blocks()

    frames = [link.frames or 0 for link in links]
    return links[0]._replace(frames=sum(frames) if all(frames) else None, blocks=blocks)
