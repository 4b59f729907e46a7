"""Checks on paths, and output that appears whole or not at all."""

import os
import secrets
import shutil
import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from packconv._cli.console import UserError


def check_readable(path: Path) -> None:
    if not path.exists():
        raise UserError(f"{path}: no such file")
    if not path.is_file():
        raise UserError(
            f"{path} is not a regular file; name a file" + ", or pipe it to -" * path.is_fifo()
        )
    if not os.access(path, os.R_OK):
        raise UserError(f"{path}: no permission to read it")
    if path.stat().st_size == 0:
        raise UserError(f"{path} is empty")


def check_writable(path: Path, inputs: Iterable[Path | None]) -> None:
    """For the OUT of a command. An input of None is standard input."""
    if path.exists():
        if not path.is_file():
            raise UserError(f"{path} is not a regular file; name a file for OUT, or - for a pipe")
        for other in inputs:
            with suppress(OSError, AttributeError):  # a missing input has its own message
                found = os.fstat(sys.stdin.fileno()) if other is None else other.stat()
                if os.path.samestat(path.stat(), found):
                    raise UserError(f"{path} is one of the inputs; choose another name for OUT")
        if not (os.access(path, os.W_OK) and path.stat().st_mode & 0o222):
            raise UserError(f"{path} is read-only; make it writable, or choose another OUT")
    if not path.parent.is_dir():
        raise UserError(f"{path.parent}: no such folder; create it, or choose another OUT")
    if not os.access(path.resolve().parent, os.W_OK):
        raise UserError(f"{path.parent}: no permission to write there; choose another OUT")


@contextmanager
def written_whole(path: Path) -> Iterator[Path]:
    """Yields a path beside `path`, which takes its place if the block ends well."""
    path = path.resolve()
    draft = path.with_name(f".packconv-{secrets.token_hex(6)}.part")
    try:
        draft.touch(exist_ok=False)
        yield draft
        if path.exists():
            shutil.copymode(path, draft)
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)
