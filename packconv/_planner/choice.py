"""Chooses schemes, backends and block sizes from a cost model. It never sees an array.

A plan is a ladder of steps, cheapest first, whose last step cannot fail. Under ``snr_db``
that step is exactly the plan of a full-precision call, and the other steps' blocks are
whole multiples of its block, so what falls back has the same bits as full precision.
Where that step is an FFT that the user did not ask for, direct sums stand by for the
outputs that are too quiet for it.
"""

import math
from collections.abc import Iterator
from functools import lru_cache
from typing import NamedTuple

from packconv._backends.base import Backend, roundoff
from packconv._backends.native import SLOWNESS
from packconv._backends.registry import NATIVE, NATIVE_DIRECT
from packconv._native._driver import MOST_BLOCKS_IN_BATCH
from packconv._packing.schemes import (
    CANDIDATES,
    COMPANDED,
    FLOAT32,
    FLOAT64,
    PACKINGS,
    Scheme,
)
from packconv._planner.options import Options

# Samples in one call of a Python core: enough to hide the call, few enough for the cache.
_BATCH_SAMPLES = 2**15
# Nanoseconds in a task, the unit that threads share out.
_TASK_COST = 250_000
# Nanoseconds for each real that a Python core is handed, and for each that is checked.
_STAGING, _CHECKING = 1.5, 0.15
# Companding, packing and unpacking take these for each block, for each byte of the signal, and
# for each byte of the core's real that a sample goes into.
_PACKING_BLOCK, _PACKING_BYTE, _PACKING_WORD = 1000, 0.11, 0.025 * SLOWNESS**2
# They pass over a block twice, so a byte costs more each time that the block doubles past a size.
_CACHED_BYTES, _SPILLED_BYTE = 110_000, 0.1
# Nanoseconds to bound a companded kernel's gains, and as many again for this many of its reals.
_GAINS, _GAINS_REALS = 4000, 50
# Nanoseconds for each real, where a native core converts to float32 and back as it goes.
_NARROWING = {"direct": 0.8, "fft": 0.6}
# Longer blocks leave the cache, and one loud moment coarsens more of a signal.
_LONGEST_BLOCK = 2**14
# A step must cost less than this share of the next one to be worth the risk of failing.
_WORTHWHILE = 0.9
# SciPy may sum directly up to about this many taps, and results must be as trustworthy.
_MOST_GUARDED_TAPS = 2048
# Up to this many products, a direct sum costs about as much as the call around it.
_SMALL_CALL = 2**18


class Shape(NamedTuple):
    """Outputs start .. start + outputs - 1 of one row's full convolution."""

    length: int
    taps: int
    start: int
    outputs: int
    word: int
    parts: int
    uses: int  # rows that will share the prepared kernel; 0 if each row has its own


class Step(NamedTuple):
    cost: float  # nanoseconds for the whole row
    scheme: Scheme
    backend: Backend
    size: int  # of the core's rows
    lead: int  # samples that a block reads before its first output
    block: int  # outputs in a block: the paper's W
    batch: int  # blocks in a call of the core


class Plan(NamedTuple):
    steps: tuple[Step, ...]
    task: int  # outputs in a task
    guard: Step | None  # sums the outputs that the last step cannot resolve

    @property
    def all_steps(self) -> tuple[Step, ...]:
        return self.steps if self.guard is None else (*self.steps, self.guard)


def core_taps(taps: int, scheme: Scheme) -> int:
    """The length of the kernel as the core sees it."""
    return (taps + 1) // 2 if scheme.symmetric else taps


def _lead(shape: Shape, scheme: Scheme, backend: Backend) -> int:
    """Symmetric packing needs the core's output before the block's first, too."""
    in_row = core_taps(shape.taps, scheme) - (not scheme.symmetric)
    if backend.native and backend.method == "fft":
        in_row = -(-in_row // 16) * 16  # so that whole vectors land on cache lines
    return in_row << scheme.symmetric


def _step(
    shape: Shape, scheme: Scheme, backend: Backend, block: int, lead: int, checked: bool = False
) -> Step:
    length, _, start, count, _, parts, uses = shape
    block = min(block, count)
    blocks = -(-count // block)
    taps = core_taps(shape.taps, scheme)
    outputs = -(-block // scheme.slots)
    row = outputs + (lead >> scheme.symmetric)
    if backend.native and blocks == 1 and scheme.slots == 1:
        # A lone block needs no padding: what wraps around lands on unwanted outputs.
        first = min(start, lead)
        samples = min(start + count, length) - (start - first)
        row = max(first + count, samples + taps - 1 - first, taps)
    elif backend.native and blocks == 1 and scheme.symmetric:
        first = (min(start, lead) + 1) // 2  # the same, in pairs of samples
        samples = (min(start + count, length) - (start - 2 * first) + 1) // 2
        # What an earlier step leaves of the block may begin in the middle of a pair.
        row = max(first + outputs, samples + taps - max(first, 1), taps) + checked
    size = backend.fit(row, parts)
    batch = 1 if backend.native else max(1, min(_BATCH_SAMPLES // size, MOST_BLOCKS_IN_BATCH))

    each = backend.cost(taps, size, outputs, scheme.word, parts)
    # An FFT core pays for a whole last block, and for the kernel's transform.
    cost = each * (blocks + 0.7 / max(uses, 1) if backend.method == "fft" else count / block)
    cost += backend.overhead * -(-blocks // batch)
    reals = parts * (count + blocks * lead / 2)
    if not backend.native:
        cost += (_STAGING + _CHECKING * checked) * reals
    elif scheme.word < shape.word and not scheme.companded:
        cost += _NARROWING[backend.method] * parts * count
    if scheme.companded:
        doublings = max(math.log2((block + lead) * parts * shape.word / _CACHED_BYTES), 0)
        per_byte = _PACKING_BYTE + _SPILLED_BYTE * doublings
        cost += (per_byte * shape.word + _PACKING_WORD * scheme.word) * reals
        cost += _PACKING_BLOCK * blocks
        if checked:
            gains = _GAINS * (1 + shape.taps * parts / _GAINS_REALS)
            cost += _CHECKING * reals + gains / max(uses, 1)
    return Step(cost, scheme, backend, size, lead, block, batch)


def _backends(options: Options) -> list[Backend]:
    if options.backend is not None:
        return [options.backend]
    return [backend for backend in NATIVE if options.method in ("auto", backend.method)]


def _as_carried(scheme: Scheme, backend: Backend) -> Scheme:
    """A user's core always gets float64."""
    return scheme if backend.built_in else scheme._replace(word=8)


def _layouts(shape: Shape, scheme: Scheme, backend: Backend, options: Options) -> Iterator[Step]:
    scheme = _as_carried(scheme, backend)
    lead = _lead(shape, scheme, backend)
    if options.block_size is not None:
        yield _step(shape, scheme, backend, options.block_size, lead)
        return
    row_lead = lead // 2 if scheme.symmetric else lead
    block = 0
    for size in backend.sizes(row_lead, shape.parts):
        block = (size - row_lead) * scheme.slots
        yield _step(shape, scheme, backend, block, lead)
        if block >= shape.outputs:
            return
    if backend.method == "fft" and shape.outputs <= 2 * block:
        yield _step(shape, scheme, backend, shape.outputs, lead)


def _cost(step: Step) -> float:
    return step.cost


def _cheapest(shape: Shape, scheme: Scheme, options: Options) -> Step:
    backends = _backends(options)
    return min((s for b in backends for s in _layouts(shape, scheme, b, options)), key=_cost)


def _reach_db(shape: Shape, scheme: Scheme) -> float:
    """About the highest floor that the scheme's error bound allows on a favourable signal."""
    rounding = 16 * roundoff(scheme.word)
    if not scheme.companded:
        return -20 * math.log10(rounding)
    # The bound is near sqrt(taps / base) + rounding * base ** depth; this base minimizes it.
    taps, depth = shape.taps * shape.parts, scheme.depth
    base = (math.sqrt(taps) / (2 * depth * rounding)) ** (1 / (depth + 0.5))
    error = 1.6 * (math.sqrt(taps / base) + rounding * base**depth)
    return 20 * math.log10(1 / error - 1) if error < 1 else -math.inf


def _fills(scheme: Scheme, backend: Backend) -> int:
    """How many full-precision blocks it takes to fill a row that is as efficient as theirs."""
    return scheme.slots if backend.method == "fft" else 1


def _shortcuts(shape: Shape, full: Step, options: Options) -> list[Step]:
    """The steps that may keep the floor sooner than `full`, cheapest first."""
    assert options.snr_db is not None
    if options.packing in PACKINGS:
        schemes = [PACKINGS[options.packing]]
    else:
        unpacked = options.packing == "none"
        schemes = [FLOAT32] if unpacked else list(CANDIDATES)
        schemes = [s for s in schemes if _reach_db(shape, s) > options.snr_db]
    multiples = (1,) if options.block_size else (1, 2, 3, 4, 6, 8, 16)
    steps = []
    for scheme in schemes:
        scheme = _as_carried(scheme, full.backend)
        if scheme == full.scheme:
            continue
        layouts = (
            _step(shape, scheme, backend, m * full.block, _lead(shape, scheme, backend), True)
            for backend in _backends(options)
            for m in multiples
            if (m - 1) * full.block < shape.outputs
            and (m * full.block <= _LONGEST_BLOCK or m <= _fills(scheme, backend))
        )
        steps.append(min(layouts, key=_cost))
    if options.packing in PACKINGS:
        return steps
    # A slower step is worth having only if it reaches further than the faster ones.
    ladder: list[Step] = []
    for step in sorted(steps, key=_cost):
        if not ladder or _reach_db(shape, step.scheme) > _reach_db(shape, ladder[-1].scheme):
            ladder.append(step)
    worthwhile = [full]
    for step in reversed(ladder):
        if step.cost < _WORTHWHILE * worthwhile[0].cost:
            worthwhile.insert(0, step)
    del worthwhile[1:-2]  # each that fails costs time: keep the fastest and the surest
    return worthwhile[:-1]


def _guard(shape: Shape, full: Step, options: Options) -> Step | None:
    if (
        options.method != "auto"
        or options.exact
        or full.backend.method == "direct"
        or min(shape.length, shape.taps) > _MOST_GUARDED_TAPS
    ):
        return None
    return _step(shape, _unpacked(shape), NATIVE_DIRECT, full.block, shape.taps - 1)


def _unpacked(shape: Shape) -> Scheme:
    return FLOAT64 if shape.word == 8 else FLOAT32


def is_small(products: float) -> bool:
    return products <= _SMALL_CALL


def for_size(options: Options, products: float) -> Options:
    """Small calls are summed directly, so that an output has the same bits in every mode."""
    free = options.method == "auto" and options.backend is None and not options.always_companded
    return options._replace(method="direct") if free and is_small(products) else options


@lru_cache(maxsize=512)
def plan(shape: Shape, options: Options) -> Plan:
    guard = None
    if options.always_companded:
        first = _cheapest(shape, PACKINGS.get(options.packing or "", COMPANDED), options)
        steps = [first]
        if first.scheme.slots > 1:  # the same window, so the same quantized values
            steps.append(_step(shape, COMPANDED, first.backend, first.block, first.lead))
    else:
        steps = [_cheapest(shape, _unpacked(shape), options)]
        guard = _guard(shape, steps[0], options)
        if options.snr_db is not None:
            steps[:0] = _shortcuts(shape, steps[0], options)
        elif options.exact and not steps[0].backend.built_in:
            rescue = options._replace(backend=None, block_size=steps[0].block)
            steps.append(_cheapest(shape, FLOAT64, rescue))

    unit = steps[0].block * steps[0].batch
    batches = -(-shape.outputs // unit)
    in_task = math.ceil(_TASK_COST * batches / steps[0].cost)
    if options.snr_db is not None and len(steps) > 1:
        # Each task finds out for itself that a step fails, so it needs blocks to spread
        # that loss over.
        at_risk = sum(step.cost for step in steps[:-1]) / steps[-1].cost
        in_task = max(in_task, math.ceil(9 * at_risk), min(batches // 4, 64))
    return Plan(tuple(steps), unit * min(in_task, batches), guard)
