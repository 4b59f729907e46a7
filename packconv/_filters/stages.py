"""Turns the steps of a plan into the driver's stages."""

import math
from functools import lru_cache

from packconv._backends.native import twiddles
from packconv._native._stage import Stage
from packconv._planner import Step, core_taps
from packconv._schemes import roundoff
from packconv._types import DType


def parts_of(dtype: DType) -> int:
    """The reals in one sample."""
    return 2 if dtype.kind == "c" else 1


@lru_cache(maxsize=64)
def _packing(step: Step, taps: int, parts: int) -> dict[str, float]:
    """The fields of ``Packing``, in _companding.pxd."""
    scheme, backend = step.scheme, step.backend
    taps, reals = core_taps(taps, scheme), step.size * parts
    return {
        "slots": scheme.slots,
        "symmetric": scheme.symmetric,
        "word": scheme.word,
        "size": reals,
        "direct": backend.method == "direct",
        "rounding": backend.rounding(taps, step.size, scheme.word),
        "per_l1": backend.worst_error(taps, reals, scheme.word, 1, 0),
        "per_l2": backend.worst_error(taps, reals, scheme.word, 0, 1),
    }


def _foreign_rounding(step: Step, taps: int, dtype: DType) -> float:
    """The full-precision result's own rounding, and that of scaling samples for the core."""
    own = math.log2(step.size) + 4 + min(taps, 160) + math.sqrt(2 * taps)
    return own * roundoff(dtype.itemsize // parts_of(dtype)) + 3 * roundoff(step.scheme.word)


def make_stages(
    steps: tuple[Step, ...],
    taps: int,
    dtype: DType,
    levels: tuple[int, int] | None,
    floored: bool,
    traced: bool = False,
) -> list[Stage]:
    """A stage for each step, with no kernel yet. If `floored`, all but the last are checked."""
    stages, parts = [], parts_of(dtype)
    for step in steps:
        scheme, backend = step.scheme, step.backend
        checked = floored and step is not steps[-1]
        bounded = checked or (traced and scheme.companded)
        stage = backend.stage(
            core_taps(taps, scheme), parts, scheme.word, step.lead, step.size, bounded
        )
        if scheme.companded:
            # Unchecked, the unpacked step stands in for the packed one, on the same values.
            own, sized_for = (
                _packing(s, taps, parts) for s in (step, step if checked else steps[0])
            )
            foreign = _foreign_rounding(step, taps, dtype) if bounded else 0.0
            stage.compand(taps, own, sized_for, levels, checked, foreign)
        if bounded and (scheme.companded or not backend.native):
            # Eight points for each tap overstate a gain by 2% at most, and three by 15%.
            size = 1 << (taps * (8 if taps <= 4096 else 3) - 1).bit_length()
            points = max(size * parts // 2, 256)
            stage.measure_gains(twiddles(8, points), points)
        stages.append(stage)
    return stages
