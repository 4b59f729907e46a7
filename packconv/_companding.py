"""Quantizes and packs a kernel, and sizes the slots that its products must fit.

The base is fixed for a kernel. The driver then gives each block the most signal levels
for which the slots, with the core's worst rounding error, stay within half the base.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from packconv._backends.base import spectral_gain
from packconv._planner import Step, core_taps
from packconv._schemes import roundoff
from packconv._types import Array

_ROUNDOFF = roundoff(8)
_BASES = 2.0 ** np.arange(2, 53)
# Peak over root mean square, as assumed of a signal when weighing one noise against another.
_CREST = 3.0


@dataclass
class CompandedKernel:
    """A kernel ready for one step. Norms and errors are in quantized units."""

    taps: Array  # as the core sees them
    quantized: Array
    levels: int  # K_q
    step: float  # one level is step * 2 ** step_exponent
    step_exponent: int
    base: float
    most_levels: float  # S_q is at most this,
    least_levels: float  # and a block that cannot have this many is not packed
    room: float  # what a slot can hold
    l1: float
    l2: float
    slack: float  # of that, what is set aside for rounding, for each signal level
    worst: float  # the core's worst error for each signal level
    exact_levels: float  # up to this S_q the lowest slot is exact too
    lost: float  # 2-norm of the kernel's quantization error
    noise: float  # the lowest slot's usual error, relative to the output
    # A block's error is at most per_residue times the 2-norm of the signal's quantization
    # error, plus per_signal times the quantized signal's.
    per_residue: float = 0.0
    per_signal: float = 0.0

    def unpacked(self, step: Step) -> "CompandedKernel":
        """The same kernel, choosing the same levels, for a step that does not pack."""
        worst, exact_levels = _core_error(self.quantized, step, 1.0)
        return replace(self, taps=self.quantized, worst=worst, exact_levels=exact_levels, noise=0)


class _Sizer:
    """Weighs every base at once, for one kernel, scaled to a peak of one, on one core."""

    def __init__(self, unit: Array, step: Step) -> None:
        scheme, backend = step.scheme, step.backend
        parts = 1 + (unit.dtype.kind == "c")
        taps, reals = core_taps(len(unit), scheme), len(unit) * parts
        l1, l2 = (max(norm, 1.0) for norm in _norms(unit))
        self.crest = math.sqrt(reals) / l2
        rounding = backend.rounding(taps, step.size, 8)
        self.bases = _BASES[: 53 // scheme.depth - 2]
        weights = self.bases**scheme.depth
        usual = 2 * _ROUNDOFF
        if backend.method == "direct":
            usual = max(usual, math.sqrt(rounding * _ROUNDOFF) / 2)
        # The lowest slot's error relative to the output: as it usually is, and as it is bounded.
        share = 0.5 if scheme.symmetric else 1.0
        self.noises, self.bounds = share * usual * weights, share * rounding * weights
        # The core's worst error, for each signal level and kernel level.
        self.slacks = weights * backend.worst_error(taps, step.size * parts, 8, l1, l2)
        # About the largest S_q K_q that is safe for a usual signal.
        slot = min(l1, 1.2 * l2 * math.sqrt(reals) / _CREST)
        self.products = self.bases / 2 / (slot + math.sqrt(share) * self.slacks)

    def best(self, checked: bool) -> tuple[int, int]:
        """Which base, and what kernel levels, leave the least error or the least bound on it."""
        levels = np.rint(np.sqrt(self.products * (self.crest / _CREST)))
        levels = np.minimum(np.maximum(levels, 1), 2**24)
        signal, kernel = _CREST * levels / self.products, self.crest / levels
        if checked:
            errors = (signal + kernel) / math.sqrt(12) + self.bounds
        else:
            errors = (signal**2 + kernel**2) / 12 + self.noises**2
        index = int(errors.argmin())
        return index, int(levels[index])

    def base_for(self, signal_levels: int, kernel_levels: int, l1: float) -> int:
        """Which base is the smallest that is safe for any signal or, failing that, the roomiest.

        A base whose rounding noise would come near the quantization's is never taken.
        """
        quantization = math.hypot(math.sqrt(3) / signal_levels, self.crest / kernel_levels)
        quiet = max(int(self.noises.searchsorted(quantization / 6)), 1)
        safe = (signal_levels * (l1 + kernel_levels * self.slacks) < self.bases / 2)[:quiet]
        return int(safe.argmax() if safe.any() else self.products[:quiet].argmax())


def _pack_symmetric(quantized: Array, base: float) -> Array:
    """Equation (5), with the phases as convolution needs them."""
    packed: Array = quantized[0::2] * base
    packed[: len(quantized) // 2] += quantized[1::2]
    return packed


def _norms(values: Array) -> tuple[float, float]:
    reals = values.view(np.float64)
    return float(np.abs(reals).sum()), math.sqrt(np.square(reals).sum())


def _core_error(taps: Array, step: Step, spread: float) -> tuple[float, float]:
    """The core's worst error for each signal level, and the levels up to which it is exact."""
    l1, l2 = (max(norm, 1.0) for norm in _norms(taps))
    word, reals = step.scheme.word, step.size * taps.itemsize // 8
    worst = spread * step.backend.worst_error(len(taps), reals, word, l1, l2)
    if step.backend.method == "direct":  # sums of integers are exact while they fit
        return worst, 1 / (_ROUNDOFF * spread * l1)
    return worst, 0.499 / worst


def compand_kernel(
    kernel: Array, step: Step, levels: tuple[int, int] | None, checked: bool, bounded: bool
) -> CompandedKernel:
    """Prepare a finite float64 or complex128 kernel for `step`.

    With `checked`, the choices serve the bound on the error and not the error itself.
    That bound is worked out only if `bounded`.
    """
    scheme = step.scheme
    peak = float(np.abs(kernel.view(np.float64)).max()) or 1.0
    unit = (kernel.view(np.float64) / peak).view(kernel.dtype)
    kernel_levels, base, noise = levels[1] if levels else 0, 1.0, 0.0
    sizer = _Sizer(unit, step) if scheme.slots > 1 else None
    if sizer and not levels:
        index, kernel_levels = sizer.best(checked)
    scaled = unit * kernel_levels
    quantized = np.rint(scaled)
    l1, l2 = _norms(quantized)
    if sizer:
        index = sizer.base_for(*levels, l1) if levels else index
        base, noise = float(sizer.bases[index]), float(sizer.noises[index])

    taps = _pack_symmetric(quantized, base) if scheme.symmetric else quantized
    spread = sum(base**slot for slot in range(scheme.slots))  # a packed real, for each level
    worst, exact_levels = _core_error(taps, step, spread)
    mantissa, exponent = math.frexp(peak)
    result = CompandedKernel(
        taps=taps,
        quantized=quantized,
        levels=kernel_levels,
        step=mantissa / kernel_levels,
        step_exponent=exponent,
        base=base,
        most_levels=levels[0] if levels else min(1 // (_ROUNDOFF * spread), 2**24),
        least_levels=levels[0] if levels else 1,
        room=base / 2 - 1 if scheme.slots > 1 else 0.0,
        l1=max(l1, 1.0),
        l2=max(l2, 1.0),
        slack=worst,
        worst=worst,
        exact_levels=exact_levels,
        lost=_norms(quantized - scaled)[1],
        noise=noise,
    )
    if bounded:
        # A row holds each quantized sample once in each slot at most.
        rounding = step.backend.rounding(len(taps), step.size, 8) * spread * spectral_gain(taps)
        result.per_residue = spectral_gain(scaled)
        result.per_signal = spectral_gain(quantized - scaled) + rounding
    return result
