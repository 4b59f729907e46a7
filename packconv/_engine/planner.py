"""Chooses the steps of a plan.

Under ``snr_db`` the last step is exactly that of a full-precision call, and the other steps' blocks
are whole multiples of its block, so what falls back has the same bits as full precision. Where
the last step is an FFT that the user did not ask for, direct sums stand by for the outputs that
are too quiet for it.
"""

import math
from collections.abc import Iterator

from packconv._backends.base import Backend, roundoff
from packconv._backends.registry import NATIVE, NATIVE_DIRECT
from packconv._blocks.plan import Plan, Step
from packconv._packing.schemes import CANDIDATES, COMPANDED, FLOAT32, FLOAT64, PACKINGS, Scheme
from packconv._planner.costs import lay_out, overlap_of
from packconv._planner.options import Options
from packconv._planner.shape import Shape

# Nanoseconds in a task, the unit that threads share out.
_TASK_COST = 250_000
# Longer blocks leave the cache, and one loud moment coarsens more of a signal.
_LONGEST_BLOCK = 2**14
# A step must cost less than this share of the next one to be worth the risk of failing.
_WORTHWHILE = 0.9
# SciPy may sum directly up to about this many taps, and results must be as trustworthy.
_MOST_REPAIRED_TAPS = 2048
# In N-D the limit is that of the filters and point spread functions that images are given.
_MOST_REPAIRED_IN_STRIPS = 256**2
#: Past _MOST_REPAIRED_TAPS, a block defers its quiet outputs once they take so many products.
MOST_QUIET_PRODUCTS = 2**23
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
    return scheme if backend.built_in else scheme._replace(word=8)


def _layouts(shape: Shape, scheme: Scheme, backend: Backend, options: Options) -> Iterator[Step]:
    scheme = _as_carried(scheme, backend)
    if options.block_size is not None:
        yield lay_out(shape, scheme, backend, options.block_size)
        return
    row_overlap = overlap_of(shape, scheme, backend) >> scheme.symmetric
    block = 0
    for size in backend.sizes(row_overlap, shape.parts):
        block = (size - row_overlap) * scheme.slots
        yield lay_out(shape, scheme, backend, block)
        if block >= shape.outputs:
            return
    if backend.method == "fft" and shape.outputs <= 2 * block:
        yield lay_out(shape, scheme, backend, shape.outputs)


def _cost(step: Step) -> float:
    return step.cost


def _cheapest(shape: Shape, scheme: Scheme, options: Options) -> Step:
    backends = _backends(options)
    return min((s for b in backends for s in _layouts(shape, scheme, b, options)), key=_cost)


def _reach_db(shape: Shape, scheme: Scheme) -> float:
    """Estimate the highest ``snr_db`` that the scheme can guarantee on a favourable signal."""
    rounding = 16 * roundoff(scheme.word)
    if not scheme.companded:
        return -20 * math.log10(rounding)
    # The bound is near sqrt(taps / base) + rounding * base ** depth; this base minimizes it.
    taps, depth = (shape.products or shape.taps) * shape.parts, scheme.depth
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
    most = _MOST_REPAIRED_IN_STRIPS if shape.lines else _MOST_REPAIRED_TAPS
    if products > most and not options.replaces_direct:
        return None
    return lay_out(shape, _unpacked(shape), NATIVE_DIRECT, full.block)


def _most_summed(shape: Shape, full: Step, defers: bool) -> int | None:
    """Return how many quiet outputs a block may sum directly, or None for all."""
    products = shape.products or shape.taps
    if products <= _MOST_REPAIRED_TAPS:
        return None
    if shape.lines:
        return max(_QUIET_PRODUCTS_EACH[defers] * full.block, MOST_QUIET_PRODUCTS) // products + 1
    return MOST_QUIET_PRODUCTS // products + 1


def _unpacked(shape: Shape) -> Scheme:
    return FLOAT64 if shape.word == 8 else FLOAT32


def for_size(options: Options, products: float) -> Options:
    """Return the options, with direct sums chosen for a small call if the choice is open.

    An output of a small call then has the same bits in every mode.
    """
    free = options.method == "auto" and options.backend is None and not options.always_companded
    return options._replace(method="direct") if free and products <= _SMALL_CALL else options


def _main_step(shape: Shape, options: Options) -> Step:
    """Return the cheapest step: companded if that was asked for with no floor, else unpacked."""
    scheme = PACKINGS.get(options.packing or "", COMPANDED)
    return _cheapest(shape, scheme if options.always_companded else _unpacked(shape), options)


def full_cost(shape: Shape, options: Options) -> float:
    """Return the nanoseconds that a row takes on the main step, which has no floor to miss."""
    return _main_step(shape, options).cost


def plan(shape: Shape, options: Options) -> Plan:
    steps, repair_step = [_main_step(shape, options)], None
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
            steps.append(_cheapest(shape, FLOAT64, rescue))

    unit = steps[0].block * steps[0].batch
    batches = -(-shape.outputs // unit)
    in_task = math.ceil(_TASK_COST * batches / steps[0].cost)
    if options.snr_db is not None and len(steps) > 1:
        # Each task finds out for itself that a step fails, so it needs blocks to spread
        # that loss over.
        at_risk = sum(step.cost for step in steps[:-1]) / steps[-1].cost
        in_task = max(in_task, math.ceil(9 * at_risk), min(batches // 4, 64))
    task, defers = unit * min(in_task, batches), not (options.replaces_fft and shape.lines)
    most_summed = _most_summed(shape, steps[-1], defers)
    return Plan(tuple(steps), task, repair_step, most_summed, defers, options.may_be_flat)


def plan_for_pearson(shape: Shape, options: Options) -> Plan:
    """Return a plan for Pearson's coefficient, in which every block has its whole overlap.

    A companded plan gets a full-precision repair step to fall back on.
    """
    lead = 2 * shape.taps + 32
    padded = shape._replace(length=lead + shape.outputs, start=lead)
    precise = _cheapest(padded, FLOAT64, options.full_precision()) if options.companded else None
    return plan(padded, options)._replace(repair_step=precise)
