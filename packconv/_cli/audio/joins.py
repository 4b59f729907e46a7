"""Finds where another recording begins. A decoder would drop it, or play its bytes as samples.

Joined MP3, Ogg, FLAC and WebM files are read whole if their format, rate and channels stay the
same. MP3 keeps its encoder's padding at the join. A part that has no header cannot be found.
"""

import re
from collections.abc import Callable
from typing import IO

import numpy as np

from packconv._cli.audio.source import DamageError

Read = Callable[[int], bytes]

# Three bytes to look for, and a pattern from there on that is too long to turn up by chance.
_STARTS = {
    b"RIF": rb"RIF[FX]....(?:WAVE|AVI )",
    b"RF6": rb"RF64....WAVE",
    b"BW6": rb"BW64....WAVE",
    b"rif": rb"riff\x2e\x91\xcf\x11",
    b"FOR": rb"FORM....AIF[FC]",
    b"caf": rb"caff\0\x01\0\0desc",
    b".sn": rb"\.snd\0\0......\0\0\0[\x01-\x1b]\0...\0\0\0[^\0]",
    b"dns": rb"dns\...\0\0....[\x01-\x1b]\0\0\0...\0[^\0]\0\0\0",
    b"fLa": rb'fLaC[\0\x80]\0\0"',
    b"Ogg": rb"OggS\0\x02\0{8}",
    b"TTA": rb"TTA1\x01\0[^\0]\0[\x08\x10\x18]\0",
    b"Cre": rb"Creative Voice File\x1a",
    b"NIS": rb"NIST_1A\n",
    **{b"d\xa3%c" % kind: rb"d\xa3%c\0.{12}\0{60}" % kind for kind in range(1, 5)},  # IRCAM
    b"FLV": rb"FLV\x01.\0\0\0\x09",
    b"fty": rb"(?<=\0\0\0.)ftyp[ -~]{4}",
    b"\x1aE\xdf": rb"\x1aE\xdf\xa3.{1,8}B\x86\x81\x01",  # Matroska
    b"0&\xb2": rb"0&\xb2u\x8ef\xcf\x11",  # WMA
    b"Xin": rb"(?<=\0{9})Xing\0\0\0[\x01-\x0f]",
    b"Inf": rb"(?<=\0{9})Info\0\0\0[\x01-\x0f]",
    b"ID3": rb"ID3[\x02-\x04]\0.{5,200}?\0{8}\xff[\xe3\xf3\xfb]",  # and then an MP3 frame
}
_START, _LONGEST = re.compile(b"|".join(_STARTS.values()), re.DOTALL), 256
_STRIDE = 2**20
# One of these pairs of bytes lies at an even place. Looking them up is far quicker than a search.
_PAIRS = np.zeros(2**16, bool)
_PAIRS[np.frombuffer(b"".join(start[:2] + start[1:] for start in _STARTS), np.uint16)] = True


def _holds_a_start(raw: bytes) -> bool:
    places = 2 * np.flatnonzero(_PAIRS.take(np.frombuffer(raw, np.uint16, len(raw) // 2)))
    if len(places) > len(raw) // 64:  # a steady signal can be all such pairs
        return any(start in raw for start in _STARTS) and _START.search(raw) is not None
    return any(_START.match(raw, at) or _START.match(raw, at - 1) for at in places.tolist())


def is_start(read: Read) -> bool:
    """Whether the next bytes are the header of a recording."""
    head = read(_LONGEST)
    return any(_START.match(head, at) for at in (0, 4))  # MP4 begins with a size


def watching(read: Read) -> Read:
    """`read`, which raises once it has passed the start of another recording."""
    last = b""

    def watched(count: int) -> bytes:
        nonlocal last
        raw = read(count)
        if _holds_a_start(last := last[-_LONGEST:] + raw):
            raise DamageError.joined()
        return raw

    return watched


def check_unjoined(file: IO[bytes], place: int) -> None:
    """No recording may begin at that place, or after it."""
    file.seek(place)
    read = watching(file.read)
    while read(_STRIDE):
        pass


def later_starts(file: IO[bytes]) -> list[int]:
    """Where recordings begin that are in the format of the file's first."""
    file.seek(0)
    pattern = re.compile(_STARTS[file.read(3)], re.DOTALL)
    found, at = [], file.tell()
    while raw := file.read(_STRIDE + _LONGEST):
        found += [at + hit.start() for hit in pattern.finditer(raw) if hit.start() < _STRIDE]
        at = file.seek(at + _STRIDE)
    return found
