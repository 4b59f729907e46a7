"""The cost model: lays a step out, and estimates its time."""

import math

from packconv._backends.base import Backend
from packconv._backends.native import TIMING
from packconv._blocks._engine import MOST_BLOCKS_IN_BATCH
from packconv._blocks.plan import Step
from packconv._packing.schemes import Scheme
from packconv._planner.shape import Shape

# Samples in one call of a Python core: enough to hide the call, few enough for the cache.
_BATCH_SAMPLES = 2**15
# Nanoseconds for each real that a Python core is handed, and for each that is checked.
_HANDING, _CHECKING = 1.5, 0.15
# Companding, packing and unpacking take these for each block, for each byte of the signal, and
# for each byte of the core's real that a sample goes into.
_PACKING_BLOCK, _PACKING_BYTE, _PACKING_WORD = 1000, 0.11, 0.025 * TIMING.fft**2
# They pass over a block twice, so a byte costs more each time that the block doubles past a size.
_CACHED_BYTES = 110_000
# Nanoseconds to bound a companded kernel's gains, and as many again for this many of its reals.
_GAINS, _GAINS_REALS = 4000, 50
# Nanoseconds for each real, where a native core converts to float32 and back as it goes.
_NARROWING = {"direct": 0.8, "fft": 0.6}
# A line of a kernel costs a direct core as much as this many more taps.
_LINE_TAPS = 1.5
# Nanoseconds for each byte that is copied into a strip, or out of it.
_COPYING = 0.04


def overlap_of(shape: Shape, scheme: Scheme, backend: Backend) -> int:
    """Return how many samples a block reads before its first output.

    Symmetric packing reads more, since it also needs the core's output before the block's first.
    """
    in_row = scheme.core_taps(shape.taps) - (not scheme.symmetric)
    if backend.native and backend.method == "fft":
        in_row = -(-in_row // 16) * 16  # so that whole vectors land on cache lines
    return in_row << scheme.symmetric


def lay_out(
    shape: Shape,
    scheme: Scheme,
    backend: Backend,
    block: int,
    *,
    overlap: int | None = None,
    checked: bool = False,
) -> Step:
    """Return the step that computes `block` outputs at a time, with its estimated cost."""
    length, start, count = shape.length, shape.start, shape.outputs
    word, parts, uses = shape.word, shape.parts, shape.uses
    overlap = overlap_of(shape, scheme, backend) if overlap is None else overlap
    block = min(block, count)
    blocks = -(-count // block)
    taps = scheme.core_taps(shape.taps)
    outputs = -(-block // scheme.slots)
    row = outputs + (overlap >> scheme.symmetric)
    if backend.native and blocks == 1 and scheme.slots == 1:
        # A lone block needs no padding: what wraps around lands on unwanted outputs.
        first = min(start, overlap)
        samples = min(start + count, length) - (start - first)
        row = max(first + count, samples + taps - 1 - first, taps)
    elif backend.native and blocks == 1 and scheme.symmetric:
        first = (min(start, overlap) + 1) // 2  # the same, in pairs of samples
        samples = (min(start + count, length) - (start - 2 * first) + 1) // 2
        # What an earlier step leaves of the block may begin in the middle of a pair.
        row = max(first + outputs, samples + taps - max(first, 1), taps) + checked
    size = backend.fit(row, parts)
    batch = 1 if backend.native else max(1, min(_BATCH_SAMPLES // size, MOST_BLOCKS_IN_BATCH))

    in_lines = bool(shape.lines) and backend.skips_padding and not scheme.symmetric
    if in_lines:
        taps = shape.products + round(_LINE_TAPS * shape.lines)
    each = backend.cost(taps, size, outputs, scheme.word, parts)
    if backend.native and backend.method == "fft" and not scheme.companded:
        # After the first pass, which a packed buffer does without.
        each *= 1 + TIMING.odd_level * ((size * parts * scheme.word).bit_length() % 2)
    # An FFT core pays for a whole last block, and for the kernel's transform.
    cost = each * (blocks + 0.7 / uses if backend.method == "fft" else count / block)
    cost += backend.overhead * -(-blocks // batch)
    reals = parts * (count + blocks * overlap / 2)
    if shape.lines:
        cost += 2 * _COPYING * word * reals
    if not backend.native:
        cost += (_HANDING + _CHECKING * checked) * reals
    elif scheme.word < word and not scheme.companded:
        cost += _NARROWING[backend.method] * parts * count
    if scheme.companded:
        doublings = max(math.log2((block + overlap) * parts * word / _CACHED_BYTES), 0)
        per_byte = _PACKING_BYTE + TIMING.spilled_byte * doublings
        cost += (per_byte * word + _PACKING_WORD * scheme.word) * reals
        cost += _PACKING_BLOCK * blocks
        if checked:
            gains = _GAINS * (1 + shape.taps * parts / _GAINS_REALS)
            cost += _CHECKING * reals + gains / uses
    return Step(cost, scheme, backend, size, overlap, block, batch, in_lines)
