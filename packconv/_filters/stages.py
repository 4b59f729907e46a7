"""Turns the steps of a plan into the driver's stages."""

from functools import lru_cache

from packconv._backends.base import roundoff
from packconv._backends.native import twiddles
from packconv._native._stage import Stage
from packconv._planner.choice import Plan, Step, core_taps
from packconv._types import DType

# An FFT's output stands if its products are this many times the bound on its error, in float32
# and in float64. The first keeps its sign, and the second eight digits.
_CLEARANCE = {4: 2.0, 8: 1.001e8}


def parts_of(dtype: DType) -> int:
    """The reals in one sample."""
    return 2 if dtype.kind == "c" else 1


@lru_cache(maxsize=64)
def _packing(step: Step, taps: int, parts: int) -> dict[str, float]:
    """The fields of ``Packing``, in _companding.pxd."""
    scheme, backend = step.scheme, step.backend
    taps = core_taps(taps, scheme)
    core = taps, step.size, scheme.word, parts
    return {
        "slots": scheme.slots,
        "symmetric": scheme.symmetric,
        "word": scheme.word,
        "size": step.size * parts,
        "direct": backend.method == "direct",
        "rounding": backend.rounding(*core),
        "usual_rounding": backend.usual_rounding(taps, scheme.word),
        "per_l1": backend.worst_error(*core, 1, 0),
        "per_l2": backend.worst_error(*core, 0, 1),
    }


def _foreign_rounding(plan: Plan, step: Step, taps: int, dtype: DType) -> float:
    """The full-precision result's own rounding, and that of scaling samples for the core."""
    parts = parts_of(dtype)
    full = plan.all_steps[len(plan.steps) - 1 :]
    own = max(s.backend.rounding(taps, s.size, dtype.itemsize // parts, parts) for s in full)
    return own + 3 * roundoff(step.scheme.word)


def make_stages(
    plan: Plan,
    taps: int,
    dtype: DType,
    levels: tuple[int, int] | None,
    floored: bool,
    traced: bool = False,
) -> list[Stage]:
    """A stage for each step and the guard, with no kernel yet.

    If `floored`, all steps but the last are checked.
    """
    steps, stages, parts = plan.steps, [], parts_of(dtype)
    for step in plan.all_steps:
        scheme, backend = step.scheme, step.backend
        checked = floored and step is not steps[-1] and step is not plan.guard
        bounded = checked or (traced and scheme.companded)
        stage = backend.stage(
            core_taps(taps, scheme), parts, scheme.word, step.lead, step.size, bounded
        )
        if scheme.companded:
            # Unchecked, the unpacked step stands in for the packed one, on the same values.
            own, sized_for = (
                _packing(s, taps, parts) for s in (step, step if checked else steps[0])
            )
            foreign = _foreign_rounding(plan, step, taps, dtype) if bounded else 0.0
            stage.compand(taps, own, sized_for, levels, checked, foreign)
        if bounded and (scheme.companded or not (backend.native or backend.method == "direct")):
            # Eight points for each tap overstate a gain by 2% at most, and three by 15%.
            size = 1 << (taps * (8 if taps <= 4096 else 3) - 1).bit_length()
            points = max(size * parts // 2, 256)
            stage.measure_gains(twiddles(8, points), points)
        if plan.guard and step is steps[-1]:
            rounding = backend.rounding(taps, step.size, scheme.word, parts)
            stage.resolve_to(_CLEARANCE[scheme.word] * rounding)
        stages.append(stage)
    return stages


def with_blocks(stages: list[Stage], plan: Plan) -> list[tuple[Stage, int, int]]:
    """The stages as the driver takes them. One set serves plans of many block sizes."""
    steps = plan.all_steps
    return [(stage, step.block, step.batch) for stage, step in zip(stages, steps, strict=True)]
