"""Reads a filter's taps from a few strict formats, and refuses what could mean two things."""

import io
from pathlib import Path

import numpy as np

from packconv._cli.console import UserError
from packconv._cli.taps import arrays, rew, tables
from packconv._cli.taps.text import MAX_TAPS, TapError, Taps, decode, is_text, split_lines
from packconv._types import Array

_MAX_BYTES = 2**25
_NPY = b"\x93NUMPY"


def holds_taps(path: Path) -> bool:
    """Whether it is for this reader, and not for a decoder of audio."""
    with path.open("rb") as file:
        start = file.read(4096)
    return start.startswith(_NPY) or is_text(start)


def _read_npy(raw: bytes, column: int | None) -> Array:
    try:
        array = np.lib.format.read_array(io.BytesIO(raw), allow_pickle=False)
    except Exception:  # its parser raises many kinds on a damaged header
        raise TapError("is damaged, or holds objects; save it again with numpy.save") from None
    if array.dtype.kind not in "fiu":
        raise TapError(f"holds {array.dtype}; save the taps as real numbers")
    table = (
        array.reshape(-1, 1)
        if array.size == max(array.shape, default=1) and column in (None, 1)
        else array
    )
    if table.ndim != 2 or (column is None and table.shape[1] > 1) or (column or 1) > table.shape[1]:
        raise TapError(f"has shape {array.shape}; save one row, or name a column with --column")
    with np.errstate(all="ignore"):
        values: Array = table[:, (column or 1) - 1].astype(np.float64)
    if not np.isfinite(values).all():
        raise TapError("holds NaN or infinity; repair it first")
    return values


def _parse(raw: bytes, column: int | None) -> Taps:
    if len(raw) > _MAX_BYTES:
        raise TapError(f"is over {_MAX_BYTES >> 20} MB; save so long a response as a float WAV")
    if raw.startswith(_NPY):
        return Taps(_read_npy(raw, column), [])
    text = decode(raw)
    taps = rew.read(split_lines(text)) if rew.is_export(text) else arrays.read(text)
    if taps is None:
        return tables.read(split_lines(text), column)
    if column not in (None, 1):
        raise TapError("is not a table; omit --column")
    return taps


def read_taps(path: Path, column: int | None = None) -> Taps:
    """`column` counts from 1."""
    with path.open("rb") as file:
        raw = file.read(_MAX_BYTES + 1)
    try:
        taps = _parse(raw, column)
        if len(taps.values) > MAX_TAPS:
            raise TapError.too_many()
        if not len(taps.values):
            raise TapError(
                "holds no taps in a known form; write one to a line, or an array by itself"
            )
        if not taps.values.any():
            raise TapError("is silent: every tap is zero")
    except TapError as error:
        place = "" if error.line is None else f", line {error.line}:"
        raise UserError(f"{path}{place} {error}") from None
    return taps
