"""What every reader of audio gives."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

from packconv._cli.console import UserError
from packconv._types import Array

#: Frames that a reader takes at a time, if it has the choice.
BLOCK_FRAMES = 2**14
#: Bytes at the end of a file that may be neither sound nor tags. More would be sound that is lost.
MAX_JUNK = 2**16


class Source(NamedTuple):
    rate: int
    channels: int
    layout: int  # as in layouts.py
    frames: int | None  # as stated or estimated, if either
    exact: bool  # whether `frames` is so
    #: Yields float64 (frames, channels), in WAV's order of channels.
    blocks: Callable[[], Iterator[Array]]


class NotAudioError(UserError):
    """The file is in no format that a decoder knows."""


class DamageError(Exception):
    """Its text follows the file's name in a message."""

    def __init__(self, text: str = "is truncated or damaged; copy or export it again") -> None:
        super().__init__(text)

    @classmethod
    def joined(cls) -> "DamageError":
        return cls("is several files joined end to end; join them with sox or ffmpeg")

    @classmethod
    def changing(cls) -> "DamageError":
        return cls("changes its rate or its channels midway; convert it with ffmpeg first")
