"""A part of a file, as a file: one link of a chain, or what follows the tags at its start."""

import errno
import io
from typing import IO, Any


class _Part(io.RawIOBase):
    name = "part"

    def __init__(self, file: IO[bytes], start: int, stop: int) -> None:
        self._file, self._start, self._size, self._at = file, start, stop - start, 0

    def fileno(self) -> int:
        """That of the whole file."""
        return self._file.fileno()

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


def open_part(file: IO[bytes], start: int, stop: int) -> IO[bytes]:
    return io.BufferedReader(_Part(file, start, stop))
