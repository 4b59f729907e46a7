"""Whether an Ogg, MP3 or MP4 file is whole. FFmpeg would read a part of one in silence."""

import re
import struct
import zlib
from typing import IO

from packconv._cli.audio.joins import check_unjoined
from packconv._cli.audio.source import MAX_JUNK, DamageError

_PAGE = struct.Struct("<4sxB8xIIIB")  # capture pattern, flags, stream, number, checksum, segments
_FIRST_PAGE, _LAST_PAGE = 2, 4
_HAS_FOOTER = 0x10  # a flag of ID3v2.4
_MIRRORED = bytes(int(f"{byte:08b}"[::-1], 2) for byte in range(256))


def _ogg_checksum(page: bytes) -> int:
    """It is zlib's, with the bits the other way round and without the inversions."""
    mirrored = zlib.crc32(page.translate(_MIRRORED), 0xFFFF_FFFF) ^ 0xFFFF_FFFF
    return int.from_bytes(mirrored.to_bytes(4, "little").translate(_MIRRORED), "big")


def check_ogg(file: IO[bytes]) -> list[tuple[int, int]]:
    """Where each link begins and ends. Every stream must end, with no page damaged or missing."""
    following: dict[int, int] = {}
    links, start = [], file.seek(0)
    while (head := file.read(_PAGE.size)).startswith(b"OggS") and len(head) == _PAGE.size:
        _, flags, stream, number, checksum, segments = _PAGE.unpack(head)
        lengths = file.read(segments)
        page = head[:22] + bytes(4) + head[26:] + lengths + file.read(sum(lengths))
        expected = following.pop(stream, None)
        if _ogg_checksum(page) != checksum or expected != (None if flags & _FIRST_PAGE else number):
            raise DamageError
        if not flags & _LAST_PAGE:
            following[stream] = number + 1
        elif not following:
            links.append((start, file.tell()))
            start = skip_tags(file, file.tell())
    if following or not links or b"OggS" in head + file.read(2**20):
        raise DamageError
    check_unjoined(file, links[-1][1])
    if file.seek(0, 2) - start > MAX_JUNK:
        raise DamageError
    return links


def _first_tag_length(head: bytes) -> int:
    if head.startswith(b"ID3") and len(head) >= 10:
        footer = 10 if head[3] == 4 and head[5] & _HAS_FOOTER else 0
        return 10 + sum(byte << 7 * (3 - i) for i, byte in enumerate(head[6:10])) + footer
    if head.startswith(b"APETAGEX") and len(head) == 32:
        return 32 + int.from_bytes(head[12:16], "little")
    return 128 if head.startswith(b"TAG") else 0


def tag_length(start: bytes) -> int:
    """Of the ID3 and APE tags that these bytes begin with."""
    at = 0
    while length := _first_tag_length(start[at : at + 32]):
        at += length
    return at


def skip_tags(file: IO[bytes], at: int = 0, only: bytes = b"") -> int:
    """Moves to the first byte after the tags at that place, and returns where that is.

    It stops at a tag that does not begin with `only`.
    """
    file.seek(at)
    while (head := file.read(32)).startswith(only) and (length := _first_tag_length(head)):
        at = file.seek(at + length)
    return file.seek(at)


def check_mp3(file: IO[bytes]) -> None:
    """Only a Xing frame states the length."""
    first = skip_tags(file)
    if xing := re.search(
        rb"(?:Xing|Info)\0\0\0([\x02\x03\x06\x07\x0a\x0b\x0e\x0f])", file.read(48)
    ):
        file.seek(first + xing.end() + 4 * (xing[1][0] & 1))
        # Some encoders count the tags too.
        if int.from_bytes(file.read(4), "big") > file.seek(0, 2):
            raise DamageError


def check_mp4(file: IO[bytes]) -> None:
    """FFmpeg reads only the first movie."""
    at, movies, end = 0, 0, file.seek(0, 2)
    while at + 16 <= end:
        file.seek(at)
        size, name, long_size = struct.unpack(">I4sQ", file.read(16))
        if (movies := movies + (name == b"moov")) > 1:
            raise DamageError.joined()
        if (size := long_size if size == 1 else size) < 8:
            return
        at += size
