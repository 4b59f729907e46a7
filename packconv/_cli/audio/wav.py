"""PCM and float WAV, front to back, so that a pipe of any length serves as well as a file.

libsndfile converts the samples. It would stop at the size that a pipe's header pretends to, and
has no public way to a layout.
"""

import io
import struct
from collections.abc import Callable, Iterator
from typing import IO, Any

from packconv._cli.audio import layouts
from packconv._cli.audio.headers import Header, check_rest
from packconv._cli.audio.joins import Read, watching
from packconv._cli.audio.source import BLOCK_FRAMES, DamageError, Source
from packconv._cli.signals import held_back
from packconv._extras import require
from packconv._types import Array

#: WAV's format tag, and the bytes in a sample.
SUBTYPES = {
    "PCM_U8": (1, 1),
    "PCM_16": (1, 2),
    "PCM_24": (1, 3),
    "PCM_32": (1, 4),
    "FLOAT": (3, 4),
    "DOUBLE": (3, 8),
}
_FORMAT, _EXTENSION = struct.Struct("<HHIIHH"), struct.Struct("<HHIH")
_EXTENSIBLE, _GUID_END = 0xFFFE, bytes.fromhex("000000001000800000aa00389b71")
_UNKNOWN = 0xFFFF_FFFF
_MAX_BLOCK_BYTES = 2**22


def _raw(subtype: str) -> dict[str, Any]:
    return {"samplerate": 1, "subtype": subtype, "endian": "LITTLE", "format": "RAW"}


def wav_source(header: Header, rewound: Callable[[], Read]) -> Source | None:
    """None unless it is such a file. `rewound` gives a reader that is at its first sample."""
    if len(header.wav_format) < _FORMAT.size:
        return None
    tag, channels, rate, _, frame, bits = _FORMAT.unpack_from(header.wav_format)
    layout = 0
    if tag == _EXTENSIBLE and len(header.wav_format) >= _FORMAT.size + _EXTENSION.size:
        _, _, layout, tag = _EXTENSION.unpack_from(header.wav_format, _FORMAT.size)
    width = -(-bits // 8)
    subtype = next((name for name, kind in SUBTYPES.items() if kind == (tag, width)), None)
    if subtype is None or frame != channels * width or not frame:
        return None

    def blocks() -> Iterator[Array]:
        soundfile, read_on, left = require("soundfile", "audio"), rewound(), header.size
        maximum = frame * max(min(BLOCK_FRAMES, _MAX_BLOCK_BYTES // frame), 1)
        read = watching(read_on) if left is None else read_on
        while raw := read(maximum if left is None else min(maximum, left)):
            left = None if left is None else left - len(raw)
            if left is None and len(raw) % frame > 1:  # one byte may be padding
                raise DamageError
            whole = io.BytesIO(raw[: len(raw) // frame * frame])
            with held_back():
                samples = soundfile.read(whole, channels=1, **_raw(subtype))[0]
            yield samples.reshape(-1, channels)
        if left:
            raise DamageError
        check_rest(header, read_on)

    frames = None if header.size is None else header.size // frame
    layout = layout if layout.bit_count() == channels and layout < 2**18 else 0
    return Source(rate, channels, layout, frames, frames is not None, blocks)


class WavWriter:
    """A file becomes RF64 if it outgrows WAV. A pipe's header has the length, if `frames` does."""

    def __init__(
        self,
        file: IO[bytes],
        kind: str,
        subtype: str,
        rate: int,
        channels: int,
        layout: int,
        frames: int | None,
    ) -> None:
        tag, width = SUBTYPES[subtype]
        self._file, self._subtype, self._frame = file, subtype, channels * width
        self._always_wide, self._written = kind == "RF64", 0
        extends = kind == "WAVEX" or not layouts.is_plain(layout)
        fields = channels, rate, rate * self._frame, self._frame, 8 * width
        self._format = _FORMAT.pack(_EXTENSIBLE if extends else tag, *fields)
        if extends:
            self._format += _EXTENSION.pack(22, 8 * width, layout, tag) + _GUID_END
        elif tag != 1:
            self._format += bytes(2)
        fits = frames is not None and frames * self._frame < _UNKNOWN - 2**16
        self._has_room = kind != "PIPE" and (self._always_wide or not fits)
        self._rewrites = kind != "PIPE"
        self._pads = self._rewrites or fits  # without a stated length, padding would be a sample
        file.write(self._header(frames if fits else None))

    def _header(self, frames: int | None) -> bytes:
        def chunk(name: bytes, body: bytes) -> bytes:
            return name + struct.pack("<I", len(body)) + body

        size = (frames or 0) * self._frame
        body = chunk(b"fmt ", self._format)
        if len(self._format) > _FORMAT.size:
            body += chunk(b"fact", struct.pack("<I", min(frames or _UNKNOWN, _UNKNOWN)))
        total = 4 + 36 * self._has_room + len(body) + 8 + size + size % 2
        wide = self._has_room and (self._always_wide or total >= _UNKNOWN - 2**16)
        if self._has_room:
            sizes = struct.pack("<QQQI", total, size, frames or 0, 0)
            body = (chunk(b"ds64", sizes) if wide else chunk(b"JUNK", bytes(28))) + body
        if wide or frames is None:
            total = size = _UNKNOWN
        start = struct.pack("<4sI4s", b"RF64" if wide else b"RIFF", total, b"WAVE")
        return start + body + struct.pack("<4sI", b"data", size)

    def write(self, frames: Array) -> None:
        raw = io.BytesIO()
        with held_back():
            require("soundfile", "audio").write(raw, frames.ravel(), **_raw(self._subtype))
        self._file.write(raw.getvalue())
        self._written += len(frames)

    def close(self) -> None:
        if self._pads:
            self._file.write(bytes(self._written * self._frame % 2))
        if self._rewrites:
            self._file.seek(0)
            self._file.write(self._header(self._written))
        self._file.flush()
