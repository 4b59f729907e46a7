"""Turns the driver's log into one record for each block."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol

import numpy as np

from packconv._blocks.plan import Step
from packconv._types import Array

# The fields of a LogEntry, in _blocks/block/workspace.pxd.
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


class Meter(Protocol):
    """Measures a result. Each method takes a row, and the first and count of some outputs."""

    def outputs(self, row: int, first: int, count: int) -> tuple[int, int]:
        """Return the driver's range as (first, count) among the outputs that were kept."""

    def snr_db(self, row: int, first: int, count: int) -> float:
        """Return the SNR, against full precision, of a range that `outputs` returned."""


class Trace(NamedTuple):
    """Collects blocks for a part of the result that begins at `row` and output `offset`."""

    blocks: list[Block]
    row: int = 0
    offset: int = 0

    def at(self, row: int, offset: int) -> "Trace":
        return Trace(self.blocks, self.row + row, self.offset + offset)

    def new_log(self, shape: tuple[int, ...], block: int) -> Array:
        return np.zeros((math.prod(shape[:-1]), -(-shape[-1] // block), len(LOG_FIELDS)))

    def record(self, log: Array, steps: tuple[Step, ...], checked: bool, meter: Meter) -> None:
        reason = _why_steps_fail(steps[0], checked)
        for row, index in np.argwhere(log[..., LOG_FIELDS.index("count")]).tolist():
            entry = dict(zip(LOG_FIELDS, log[row, index].tolist(), strict=True))
            attempt = int(entry["step"])
            step = steps[attempt]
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
                arithmetic=f"float{8 * step.scheme.word}",
                note="; ".join(notes),
            )
            if step.scheme.companded or (checked and attempt < len(steps) - 1):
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
