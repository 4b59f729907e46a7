"""Makes plans: chooses schemes, backends, block sizes and strips from a model of their cost.

Under ``snr_db`` the last step is exactly that of a full-precision call, and the other steps' blocks
are whole multiples of its block, so what falls back has the same bits as full precision. Where
the last step is an FFT that the user did not ask for, direct sums stand by for the outputs that
are too quiet for it.

The costs depend on the instruction set and not on the make of processor, so that a result's bits
do not either.
"""

import math
from collections.abc import Iterator

from packconv._backends.base import Backend, roundoff
from packconv._backends.isa import VECTOR_BYTES
from packconv._backends.native import TIMING
from packconv._backends.registry import NATIVE, NATIVE_DIRECT
from packconv._engine._convolution import MAX_BLOCKS_IN_BATCH
from packconv._engine.options import Options
from packconv._engine.plan import Plan, Shape, Step
from packconv._engine.strips import Extent, StripAxis, Strips
from packconv._packing.schemes import CANDIDATES, COMPANDED, FLOAT32, FLOAT64, PACKINGS, Scheme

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
    real_size, n_parts, uses = shape.real_size, shape.n_parts, shape.uses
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
    size = backend.fit(row, n_parts)
    batch = 1 if backend.native else max(1, min(_BATCH_SAMPLES // size, MAX_BLOCKS_IN_BATCH))

    in_lines = bool(shape.lines) and backend.skips_padding and not scheme.symmetric
    if in_lines:
        taps = shape.products + round(_LINE_TAPS * shape.lines)
    each = backend.cost(taps, size, outputs, scheme.real_size, n_parts)
    if backend.native and backend.method == "fft" and not scheme.companded:
        # After the first pass, which a packed buffer does without.
        each *= 1 + TIMING.odd_level * ((size * n_parts * scheme.real_size).bit_length() % 2)
    # An FFT core pays for a whole last block, and for the kernel's transform.
    cost = each * (blocks + 0.7 / uses if backend.method == "fft" else count / block)
    cost += backend.overhead * -(-blocks // batch)
    n_reals = n_parts * (count + blocks * overlap / 2)
    if shape.lines:
        cost += 2 * _COPYING * real_size * n_reals
    if not backend.native:
        cost += (_HANDING + _CHECKING * checked) * n_reals
    elif scheme.real_size < real_size and not scheme.companded:
        cost += _NARROWING[backend.method] * n_parts * count
    if scheme.companded:
        doublings = max(math.log2((block + overlap) * n_parts * real_size / _CACHED_BYTES), 0)
        per_byte = _PACKING_BYTE + TIMING.spilled_byte * doublings
        cost += (per_byte * real_size + _PACKING_WORD * scheme.real_size) * n_reals
        cost += _PACKING_BLOCK * blocks
        if checked:
            gains = _GAINS * (1 + shape.taps * n_parts / _GAINS_REALS)
            cost += _CHECKING * n_reals + gains / uses
    return Step(cost, scheme, backend, size, overlap, block, batch, in_lines)


# Nanoseconds in a task, the unit that threads share out.
_TASK_COST = 250_000
# Longer blocks leave the cache, and one loud moment coarsens more of a signal.
_LONGEST_BLOCK = 2**14
# A step must cost less than this share of the next one to be worth the risk of failing.
_WORTHWHILE = 0.9
# SciPy may sum directly up to about this many taps, and results must be as trustworthy.
MAX_REPAIRED_TAPS = 2048
# In N-D the limit is that of the filters and point spread functions that images are given.
_MAX_REPAIRED_IN_STRIPS = 256**2
#: Past MAX_REPAIRED_TAPS, a block defers its quiet outputs once they take so many products.
MAX_QUIET_PRODUCTS = 2**23
# A strip's block may take this many for each of its outputs, if that is more. One that does not
# defer takes less, so that it stays ahead of SciPy's FFT.
_QUIET_PRODUCTS_EACH = {True: 1024, False: 112}
# Up to this many products, a direct sum costs about as much as the call around it.
_SMALL_CALL = 2**18


def _backends(options: Options) -> list[Backend]:
    if options.backend is not None:
        return [options.backend]
    return [backend for backend in NATIVE if options.method in ("auto", backend.method)]


def _as_carried(scheme: Scheme, backend: Backend) -> Scheme:
    """Return the scheme in the precision that the backend runs: a user's core gets float64."""
    return scheme if backend.built_in else scheme._replace(real_size=8)


def _layouts(shape: Shape, scheme: Scheme, backend: Backend, options: Options) -> Iterator[Step]:
    scheme = _as_carried(scheme, backend)
    if options.block_size is not None:
        yield lay_out(shape, scheme, backend, options.block_size)
        return
    row_overlap = overlap_of(shape, scheme, backend) >> scheme.symmetric
    block = 0
    for size in backend.sizes(row_overlap, shape.n_parts):
        block = (size - row_overlap) * scheme.slots
        yield lay_out(shape, scheme, backend, block)
        if block >= shape.outputs:
            return
    if backend.method == "fft" and shape.outputs <= 2 * block:
        yield lay_out(shape, scheme, backend, shape.outputs)


def _cost(step: Step) -> float:
    return step.cost


def cheapest(shape: Shape, scheme: Scheme, options: Options) -> Step:
    backends = _backends(options)
    return min((s for b in backends for s in _layouts(shape, scheme, b, options)), key=_cost)


def _reach_db(shape: Shape, scheme: Scheme) -> float:
    """Estimate the highest ``snr_db`` that the scheme can guarantee on a favourable signal."""
    rounding = 16 * roundoff(scheme.real_size)
    if not scheme.companded:
        return -20 * math.log10(rounding)
    # The bound is near sqrt(taps / base) + rounding * base ** depth; this base minimizes it.
    taps, depth = (shape.products or shape.taps) * shape.n_parts, scheme.depth
    base = (math.sqrt(taps) / (2 * depth * rounding)) ** (1 / (depth + 0.5))
    error = 1.6 * (math.sqrt(taps / base) + rounding * base**depth)
    return 20 * math.log10(1 / error - 1) if error < 1 else -math.inf


def _fills(scheme: Scheme, backend: Backend) -> int:
    """Return how many full-precision blocks fill one of the scheme's buffers as efficiently."""
    return scheme.slots if backend.method == "fft" else 1


def _shortcuts(shape: Shape, full: Step, options: Options) -> list[Step]:
    """Return the steps to try before `full` that may meet the floor faster, cheapest first."""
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
            lay_out(shape, scheme, backend, m * full.block, checked=True)
            for backend in _backends(options)
            for m in multiples
            if (m - 1) * full.block < shape.outputs
            and (m * full.block <= _LONGEST_BLOCK or m <= _fills(scheme, backend))
        )
        steps.append(min(layouts, key=_cost))
    if options.packing in PACKINGS:
        return steps
    # A slower step is worth having only if it can meet a higher floor than the faster ones.
    reaching: list[Step] = []
    for step in sorted(steps, key=_cost):
        if not reaching or _reach_db(shape, step.scheme) > _reach_db(shape, reaching[-1].scheme):
            reaching.append(step)
    worthwhile = [full]
    for step in reversed(reaching):
        if step.cost < _WORTHWHILE * worthwhile[0].cost:
            worthwhile.insert(0, step)
    del worthwhile[1:-2]  # each that fails costs time: keep the fastest and the surest
    return worthwhile[:-1]


def _repair_step(shape: Shape, full: Step, options: Options) -> Step | None:
    if options.method != "auto" or options.exact or full.backend.method == "direct":
        return None
    products = min(shape.length, shape.products or shape.taps)
    maximum = _MAX_REPAIRED_IN_STRIPS if shape.lines else MAX_REPAIRED_TAPS
    if products > maximum and not options.replaces_direct:
        return None
    return lay_out(shape, _unpacked(shape), NATIVE_DIRECT, full.block)


def _max_summed(shape: Shape, full: Step, defers: bool) -> int | None:
    """Return how many quiet outputs a block may sum directly, or None for all."""
    products = shape.products or shape.taps
    if products <= MAX_REPAIRED_TAPS:
        return None
    if shape.lines:
        return max(_QUIET_PRODUCTS_EACH[defers] * full.block, MAX_QUIET_PRODUCTS) // products + 1
    return MAX_QUIET_PRODUCTS // products + 1


def _unpacked(shape: Shape) -> Scheme:
    return FLOAT64 if shape.real_size == 8 else FLOAT32


def for_size(options: Options, products: float) -> Options:
    """Return the options, with direct sums chosen for a small call if the choice is open.

    An output of a small call then has the same bits in every mode.
    """
    free = options.method == "auto" and options.backend is None and not options.always_companded
    return options._replace(method="direct") if free and products <= _SMALL_CALL else options


def _main_step(shape: Shape, options: Options) -> Step:
    """Return the cheapest step: companded if that was asked for with no floor, else unpacked."""
    scheme = PACKINGS.get(options.packing or "", COMPANDED)
    return cheapest(shape, scheme if options.always_companded else _unpacked(shape), options)


def full_cost(shape: Shape, options: Options) -> float:
    """Return the nanoseconds that a row takes on the main step, which has no floor to miss."""
    return _main_step(shape, options).cost


def _has_no_room(shape: Shape, step: Step) -> bool:
    """Return whether an FFT's error would leave three slots no safe base, even at one level."""
    if step.scheme.depth < 2 or step.backend.method != "fft":
        return False
    taps = (shape.products or shape.taps) * shape.n_parts
    core = shape.taps, step.size, step.scheme.real_size, shape.n_parts
    # A slot of about taps / 2, plus the error times the base squared, must be under half the base.
    return 8 * taps * step.backend.worst_error(*core, taps / 2, math.sqrt(taps / 2)) > 1


def plan(shape: Shape, options: Options) -> Plan:
    steps, repair_step = [_main_step(shape, options)], None
    if options.always_companded and options.levels is None and _has_no_room(shape, steps[0]):
        return plan(shape, options.full_precision())
    if options.always_companded:
        first = steps[0]
        if first.scheme.slots > 1:  # the same window, so the same quantized values
            steps.append(
                lay_out(shape, COMPANDED, first.backend, first.block, overlap=first.overlap)
            )
    else:
        repair_step = _repair_step(shape, steps[0], options)
        if options.snr_db is not None:
            steps[:0] = _shortcuts(shape, steps[0], options)
        elif options.exact and not steps[0].backend.built_in:
            rescue = options._replace(backend=None, block_size=steps[0].block)
            steps.append(cheapest(shape, FLOAT64, rescue))

    unit = steps[0].block * steps[0].batch
    batches = -(-shape.outputs // unit)
    in_task = math.ceil(_TASK_COST * batches / steps[0].cost)
    if options.snr_db is not None and len(steps) > 1:
        # Each task finds out for itself that a step fails, so it needs blocks to spread
        # that loss over.
        at_risk = sum(step.cost for step in steps[:-1]) / steps[-1].cost
        in_task = max(in_task, math.ceil(9 * at_risk), min(batches // 4, 64))
    task, defers = unit * min(in_task, batches), not (options.replaces_fft and shape.lines)
    max_summed = _max_summed(shape, steps[-1], defers)
    return Plan(tuple(steps), task, repair_step, max_summed, defers, options.may_be_flat)


# Nanoseconds to begin a line of a strip, most of them spent waiting for memory.
_LINE = 60.0
# Nanoseconds to find the variance of a window.
_WINDOW = 2.5
# A strip is tried at these multiples of the kernel's width, and at the array's own.
_WIDTHS = (2, 4, 8, 16, 32, 64, 128)


def _cut_axis(extent: Extent, count: int) -> StripAxis:
    """Cut an axis into at most `count` strips."""
    length, taps, start, outputs = extent
    if count > 1 and outputs > 1:
        width = -(-outputs // count)
        pitch = width + taps - 1
        within = Extent(pitch, taps, taps - 1, width)
        return StripAxis(start - taps + 1, pitch, within, -(-outputs // width))
    # The zeros after one line are also those before the next.
    origin = max(start - taps + 1, 0)
    length, start = min(start + outputs, length) - origin, start - origin
    pitch = max(start + outputs, length + taps - 1 - start, taps)
    return StripAxis(origin, pitch, Extent(length, taps, start, outputs), 1)


def _cut(extents: tuple[Extent, ...], width: int | None) -> Iterator[StripAxis]:
    """Yield how each axis is cut, for strips about `width` times the kernel's width.

    Leading axes that are not convolved get one strip for each index. The axis after them is never
    cut, and with a `width` of None neither are the rest.
    """
    whole = next((i for i, extent in enumerate(extents) if extent.taps > 1), 0)
    whole = min(whole, len(extents) - 2)
    for i, extent in enumerate(extents):
        if i < whole:
            yield _cut_axis(extent, extent.outputs)
        elif i == whole or width is None:
            yield _cut_axis(extent, 1)
        else:
            yield _cut_axis(extent, round(extent.outputs / (width * extent.taps)))


def row_of(strips: Strips, shape: Shape) -> Shape:
    lines = strips.products // strips.line_taps
    return Shape(*strips.row, shape.dtype, strips.count, (), strips.products, lines)


def cheapest_strips(shape: Shape, options: Options, normalizes: bool = False) -> Strips:
    def cost(strips: Strips) -> float:
        _, pitch, (_, taps, _, outputs), _ = strips.axes[-1]
        line, runs = _LINE, VECTOR_BYTES // 8 * taps
        if normalizes:  # whole vectors of runs are described; see _coefficients/_windows.pyx
            line += _WINDOW * runs * (math.ceil(outputs / runs) + 0.25)
        lines = strips.row.outputs / pitch
        return strips.count * (full_cost(row_of(strips, shape), options) + line * lines)

    cuts = dict.fromkeys(tuple(_cut(shape.extents, width)) for width in (None, *_WIDTHS))
    return min(map(Strips, cuts), key=cost)


def plan_in_strips(shape: Shape, options: Options) -> Plan:
    """Return the plan for an N-D convolution, with the cheapest way to cut it into strips.

    Under ``snr_db`` the strips are those of full precision, against which the floor is measured.
    """
    strips = cheapest_strips(shape, options)
    return plan(row_of(strips, shape), options)._replace(strips=strips)
