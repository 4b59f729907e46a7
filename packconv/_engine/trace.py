"""Records how each block was computed, and measures its SNR, for ``explain``."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache, partial
from typing import NamedTuple

import numpy as np

from packconv._engine._kernels import Kernels
from packconv._engine.plan import Step
from packconv._engine.rows import Rows
from packconv._engine.strips import Strips
from packconv._types import Array


def _snr_db(got: Array, want: Array) -> float:
    pair = np.array([want, got]).view(np.float64)
    pair[:, ~np.isfinite(pair[0])] = 0
    with np.errstate(all="ignore"):  # the block may have overflowed
        pair /= np.abs(pair[0]).max() or 1
        return decibels(*map(float, np.linalg.norm([pair[0], pair[1] - pair[0]], axis=1)))


class SNRMeter:
    """Measures 1-D rows. Each method takes a row, and the first and the count of some outputs."""

    def __init__(self, rows: Rows, reference: Callable[[Rows], None]) -> None:
        (self._table,), self._reference = rows.tables(), reference
        self._kept: tuple[int, Kernels] | None = None

    def outputs(self, row: int, first: int, count: int) -> tuple[int, int]:
        """Return the driver's range as (first, count) among the outputs that were kept."""
        return first, count

    def snr_db(self, row: int, first: int, count: int) -> float:
        """Return the SNR, against full precision, of a range that `outputs` returned."""
        table = self._table
        index = row if table.kernels.count > 1 else 0
        if self._kept is None or self._kept[0] != index:
            self._kept = index, Kernels(table.kernels.row(index), reused=True)
        got = table.out[row, first : first + count]
        want = np.empty(count, np.result_type(got, np.float64))
        self._reference(Rows(table.signal[row], self._kept[1], table.start + first, want).trimmed())
        return _snr_db(got, want)


def _outputs_of(
    strips: Strips, shape: tuple[int, ...], strip: int
) -> tuple[tuple[slice, ...], Array]:
    """Return a strip's box in an output of `shape`, and those outputs' indices in the strip."""
    box, skipped = [], 0
    indices = np.unravel_index(strip, [axis.count for axis in strips.axes])
    for index, axis, total, stride in zip(indices, strips.axes, shape, strips.strides, strict=True):
        first, width = int(index) * axis.within.outputs, axis.within.outputs
        box.append(slice(first, min(first + width, total)))
        skipped += max(first + width - total, 0) * stride
    return tuple(box), skipped + strips.places([part.stop - part.start for part in box])


class StripMeter:
    """Measures a volume as `SNRMeter` does rows. A strip is a row of the outputs that it keeps."""

    def __init__(self, volume: Rows, reference: Callable[[Rows], None], strips: Strips) -> None:
        self._volume, self._reference = volume, reference
        self._strip = lru_cache(1)(partial(_outputs_of, strips, volume.out.shape))

    @cached_property
    def _want(self) -> Array:
        want = np.empty(self._volume.out.shape, np.result_type(self._volume.out, np.float64))
        self._reference(replace(self._volume, out=want, trace=None))
        return want

    def outputs(self, row: int, first: int, count: int) -> tuple[int, int]:
        lo, hi = np.searchsorted(self._strip(row)[1], [first, first + count]).tolist()
        return lo, hi - lo

    def snr_db(self, row: int, first: int, count: int) -> float:
        box = self._strip(row)[0]
        return _snr_db(
            *(x[box].flat[first : first + count] for x in (self._volume.out, self._want))
        )


# The fields of a LogEntry, in workspace.pxd.
LOG_FIELDS = (
    *("step", "count", "levels", "kernel_levels"),
    *("signal", "result", "bound", "unpacking_error", "summed"),
)

_COARSE = "the core rounds more than float64"


@dataclass(frozen=True)
class Block:
    """How outputs ``start:stop`` of one row were computed.

    Attributes
    ----------
    row : int
        Counts the rows along ``axis``; 0 for 1-D input. In N-D convolution a row is a strip
        of the result, whose outputs count in C order.
    packing : str
        "sym", "asym2", "asym3", "asym2_f32" or "none".
    levels : (int, int) or None
        The paper's (S_q, K_q); None if the block was not quantized.
    arithmetic : str
        The type that the core computed in.
    snr_db : float
        The SNR, measured against full precision in float64. Infinite for a block that was
        itself computed at full precision.
    floor_db : float
        The SNR that the error bound guarantees.
    unpacking_error : float
        How far an output can be from the exact convolution of the quantized values,
        beyond its own last digit. 0 where unpacking is exact.
    note : str
        Why the block was not computed as first planned, if it was not.
    """

    row: int
    start: int
    stop: int
    backend: str
    packing: str = "none"
    levels: tuple[int, int] | None = None
    arithmetic: str = "float64"
    snr_db: float = math.inf
    floor_db: float = math.inf
    unpacking_error: float = 0.0
    note: str = ""

    @property
    def scheme(self) -> str:
        """The packing and the arithmetic in a few words."""
        if self.levels is not None:
            return "quantized" if self.packing == "none" else self.packing
        return "full precision" if self.floor_db == math.inf else self.arithmetic


def decibels(output: float, error: float) -> float:
    if error == 0:
        return math.inf
    return 20 * (math.log10(output) - math.log10(error)) if output > 0 else -math.inf


def _describe(block: Block, entry: dict[str, float], step: Step, snr_db: float) -> Block:
    """Return `block` with the packing, levels and SNR of an approximate step filled in."""
    if step.scheme.companded:
        block = replace(
            block,
            packing=step.scheme.packing,
            levels=(int(entry["levels"]), int(entry["kernel_levels"])),
            unpacking_error=entry["unpacking_error"],
        )
    floor_db = decibels(entry["result"] - entry["bound"], entry["bound"])
    return replace(block, snr_db=snr_db, floor_db=-math.inf if step.backend.coarse else floor_db)


def _why_steps_fail(first: Step, checked: bool) -> str:
    if checked:
        return "the floor needs it"
    return f"not safe to pack as {first.scheme.packing}" if first.scheme.companded else _COARSE


class Trace(NamedTuple):
    """Collects blocks for a part of the result that begins at `row` and output `offset`."""

    blocks: list[Block]
    row: int = 0
    offset: int = 0

    def at(self, row: int, offset: int) -> "Trace":
        return Trace(self.blocks, self.row + row, self.offset + offset)

    def new_log(self, shape: tuple[int, ...], block: int) -> Array:
        return np.zeros((math.prod(shape[:-1]), -(-shape[-1] // block), len(LOG_FIELDS)))

    def record(
        self, log: Array, steps: tuple[Step, ...], checked: bool, meter: SNRMeter | StripMeter
    ) -> None:
        reason = _why_steps_fail(steps[0], checked)
        for row, index in np.argwhere(log[..., LOG_FIELDS.index("count")]).tolist():
            entry = dict(zip(LOG_FIELDS, log[row, index].tolist(), strict=True))
            attempt = int(entry["step"])
            step = steps[min(attempt, len(steps) - 1)]
            first, count = meter.outputs(row, index * steps[-1].block, int(entry["count"]))
            if not count:
                continue
            notes = [reason] if attempt else []
            if entry["summed"]:
                notes.append("quiet outputs summed directly")
            block = Block(
                self.row + row,
                self.offset + first,
                self.offset + first + count,
                step.backend.name,
                arithmetic=f"float{8 * step.scheme.real_size}",
                note="; ".join(notes),
            )
            if attempt == len(steps):  # the step that repairs coefficients
                block = replace(block, note="some windows are too quiet to be quantized")
            elif step.scheme.companded or (checked and attempt < len(steps) - 1):
                if entry["signal"]:
                    block = _describe(block, entry, step, meter.snr_db(row, first, count))
                else:
                    block = replace(block, note="silent")
            elif step.backend.coarse and step is steps[-1]:  # only the last keeps inexact blocks
                snr_db = meter.snr_db(row, first, count)
                block = replace(block, snr_db=snr_db, floor_db=-math.inf, note=_COARSE)
            self.blocks.append(block)

    def summarize(self, passes: "Trace", count: int, note: str) -> None:
        """Record one block for `count` outputs that took several full-precision passes."""
        where = {"row": self.row, "start": self.offset, "stop": self.offset + count}
        self.blocks.append(replace(passes.blocks[0], **where, note=note))  # type: ignore[arg-type]

    def record_whole_row(self, library: str, out: Array, note: str) -> None:
        """Record one block for a row that another library computed."""
        where = self.row, self.offset, self.offset + out.size
        self.blocks.append(Block(*where, library, arithmetic=str(out.dtype), note=note))
