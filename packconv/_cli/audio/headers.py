"""Finds the samples in WAV, Wave64, AIFF, CAF and AU, whose decoders read a cut file in silence."""

import re
import struct
from typing import IO, NamedTuple

from packconv._cli.audio.framing import tag_length
from packconv._cli.audio.joins import Read, watching
from packconv._cli.audio.source import MAX_JUNK, DamageError

# A program that writes to a pipe cannot know the length, and puts in a size like these.
_UNKNOWN_SIZES = (
    range(0x7EFF_0000, 0x7F00_0100),
    range(0x7FFF_0000, 0x8000_0100),
    range(0xFFFF_0000, 0x1_0000_0000),
)
_MAX_CHUNKS = 10_000
_MAX_TAG_BYTES = 2**24
_CHUNK_NAME = re.compile(rb"[A-Za-z_][\w ]{3}")
_LONG_TAGS = (b"ID3\2", b"ID3\3", b"ID3\4", b"APETAGEX")


class _Container(NamedTuple):
    first: int  # where its chunks begin
    chunk: struct.Struct  # a chunk's name and size
    samples: bytes  # the name of their chunk
    padding: int = 2
    counted: int = 0  # bytes of a chunk's own header that its size includes
    preamble: int = 0  # bytes in the samples' chunk that come before them


_RIFF = _Container(12, struct.Struct("<4sI"), b"data")
_WAVE64 = _Container(40, struct.Struct("<4s12xQ"), b"data", 8, 24)
_AIFF = _Container(12, struct.Struct(">4sI"), b"SSND", preamble=8)
_TAGS_ONLY = _RIFF._replace(padding=1)
_CONTAINERS = {
    (b"RIFF", b"WAVE"): _RIFF,
    (b"RF64", b"WAVE"): _RIFF,
    (b"BW64", b"WAVE"): _RIFF,
    (b"RIFX", b"WAVE"): _Container(12, struct.Struct(">4sI"), b"data"),
    (b"FORM", b"AIFF"): _AIFF,
    (b"FORM", b"AIFC"): _AIFF,
    (b"riff", b"\xa5\xd6\x28\xdb"): _WAVE64,
    (b"caff", b"desc"): _Container(8, struct.Struct(">4sQ"), b"data", 1, preamble=4),
}
_AU = {b".snd": ">4xII", b"dns.": "<4xII"}


class Header(NamedTuple):
    start: int  # of the samples
    size: int | None  # their bytes, if the writer knew
    wav_format: bytes = b""  # the chunk that describes them, in little-endian WAV or in Wave64
    container: _Container | None = None

    @property
    def is_empty(self) -> bool:
        return self.size in (0, self.container.preamble if self.container else 0)


def _known(size: int) -> int | None:
    return None if size >= 2**62 or any(size in sizes for sizes in _UNKNOWN_SIZES) else size


def _skip(read: Read, count: int) -> int:
    """Returns how many of the bytes were not zeros."""
    filled = 0
    while count > 0 and (raw := read(min(count, 2**20))):
        count, filled = count - len(raw), filled + len(raw) - raw.count(0)
    return filled


def _size_for_zero(container: _Container | None, read: Read) -> int | None:
    """Returns 0 if a tag, a chunk or nothing follows a stated size of 0, and else None.

    A recorder that stopped short leaves that size too, and then the samples run to the end.
    """
    head = read(32)
    if not head or head.startswith((*_LONG_TAGS, b"TAG")):
        return 0
    if container is None or len(head) < container.chunk.size:
        return None
    name, size = container.chunk.unpack_from(head)
    return 0 if _CHUNK_NAME.fullmatch(name) and 0 < size < _MAX_TAG_BYTES else None


def read_header(read: Read) -> Header | None:
    """Reads on to the first sample or a little past it, and never back. None for another format."""
    head = read(12)
    if len(head) == 12 and head[:4] in _AU:
        start, size = struct.unpack(_AU[head[:4]], head)
        _skip(read, start - len(head))
        return Header(start, _known(size) if size else _size_for_zero(None, read))
    container = _CONTAINERS.get((head[:4], head[8:]))
    if container is None:
        return None
    read(max(container.first - 12, 0))
    kept: dict[bytes, bytes] = {}
    ahead, at = head[container.first :], container.first
    for _ in range(_MAX_CHUNKS):
        raw, ahead = ahead + read(container.chunk.size - len(ahead)), b""
        if len(raw) < container.chunk.size:
            break
        name, size = container.chunk.unpack(raw)
        at, size = at + len(raw), max(size - container.counted, 0)
        if name == container.samples:
            stated = _known(size)
            if len(kept.get(b"ds64", b"")) >= 16 and size == 0xFFFF_FFFF:
                stated = struct.unpack_from("<8xQ", kept[b"ds64"])[0]
            wav_format = kept.get(b"fmt ", b"") if container in (_RIFF, _WAVE64) else b""
            if stated == 0:
                stated = _size_for_zero(container, read)
            return Header(at, stated, wav_format, container)
        size += -size % container.padding
        kept[name], at = read(min(size, 64)), at + size
        _skip(read, size - len(kept[name]))
    raise DamageError


def check_rest(header: Header, read: Read) -> None:
    """After the stated samples there may be chunks and tags, but no more sound."""
    if header.size is None:
        return
    container, read = header.container or _TAGS_ONLY, watching(read)
    rest = read(-header.size % container.padding + container.chunk.size)
    if len(rest) > container.chunk.size and not rest[0]:  # some writers leave the padding out
        rest = rest[-container.chunk.size :]
    junk = 0
    for _ in range(_MAX_CHUNKS):
        if len(rest) < container.chunk.size:
            return
        if rest.startswith(_LONG_TAGS):
            rest += read(32 - len(rest))
            size, padding = tag_length(rest) - len(rest), 0
        else:
            name, size = container.chunk.unpack_from(rest)
            if container is _TAGS_ONLY or not (name.isascii() and name.decode().isprintable()):
                break
            padding, size = -size % container.padding, size - container.counted
            size -= len(rest) - container.chunk.size
        junk = _skip(read, size - 1)
        if size > 0 and not read(1):  # no chunk, then, or one that is cut short
            break
        read(padding)
        junk, rest = 0, read(container.chunk.size)
    if junk + _skip(read, 2**63) > MAX_JUNK:
        raise DamageError(
            "holds more than its header says; mend it with: ffmpeg -ignore_length 1 -i IN OUT.wav"
        )


def check_size(header: Header, file: IO[bytes]) -> None:
    if header.size is not None:
        if header.start + header.size > file.seek(0, 2):
            raise DamageError
        file.seek(header.start + header.size)
        check_rest(header, file.read)
