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
    """Weighs bases and levels for one kernel, scaled to a peak of one, on one core."""

    def __init__(self, unit: Array, step: Step, checked: bool) -> None:
        self.step, self.scheme, self.checked = step, step.scheme, checked
        parts, word = 1 + (unit.dtype.kind == "c"), step.scheme.word
        taps = core_taps(len(unit), step.scheme)
        self.count = len(unit) * parts
        self.l1, self.l2 = (max(norm, 1.0) for norm in _norms(unit))
        self.crest = math.sqrt(self.count) / self.l2
        self.rounding = step.backend.rounding(taps, step.size, word)
        self.worst = step.backend.worst_error(taps, step.size * parts, word, self.l1, self.l2)

    def noise(self, base: float, worst: bool = False) -> float:
        """The lowest slot's error relative to the output: as usual, or as it is bounded."""
        share = 0.5 if self.scheme.symmetric else 1.0
        usual = 2 * roundoff(self.scheme.word)
        if self.step.backend.method == "direct":
            usual = max(usual, math.sqrt(self.rounding * roundoff(self.scheme.word)) / 2)
        return share * (self.rounding if worst else usual) * base**self.scheme.depth

    def slack(self, base: float) -> float:
        """Roughly the core's worst error, for each signal level and kernel level."""
        share = 0.75 if self.scheme.symmetric else 1.0
        return share * base**self.scheme.depth * self.worst

    def product(self, base: float) -> float:
        """About the largest S_q K_q that is safe for a usual signal."""
        slot = min(self.l1, 1.2 * self.l2 * math.sqrt(self.count) / _CREST)
        return base / 2 / (slot + self.slack(base))

    def bases(self) -> list[float]:
        most = -math.log2(roundoff(self.scheme.word)) // self.scheme.depth
        return [2.0**bits for bits in range(2, int(most))]

    def best(self) -> tuple[float, int]:
        """The base and the kernel's levels that leave the least error."""

        def levels(base: float) -> int:
            return max(1, min(round(math.sqrt(self.product(base) * self.crest / _CREST)), 2**24))

        def error(base: float) -> float:
            signal, kernel = _CREST * levels(base) / self.product(base), self.crest / levels(base)
            if self.checked:
                return (signal + kernel) / math.sqrt(12) + self.noise(base, worst=True)
            return (signal**2 + kernel**2) / 12 + self.noise(base) ** 2

        base = min(self.bases()[-16:], key=error)
        return base, levels(base)

    def base_for(self, signal_levels: int, kernel_levels: int, l1: float) -> float:
        """The smallest base that is safe for any signal or, failing that, the roomiest one.

        A base whose rounding noise would exceed the quantization's is never taken.
        """
        quantization = math.hypot(math.sqrt(3) / signal_levels, self.crest / kernel_levels)
        quiet = [b for b in self.bases() if self.noise(b) <= quantization / 6] or [4.0]
        for base in quiet:
            if signal_levels * (l1 + 1.4 * kernel_levels * self.slack(base)) <= base / 2 - 1:
                return base
        return max(quiet, key=self.product)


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
        return worst, 1 / (roundoff(word) * spread * l1)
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
    sizer = _Sizer(unit, step, checked)
    base, kernel_levels = sizer.best() if levels is None else (1.0, levels[1])
    scaled = unit * kernel_levels
    quantized = np.rint(scaled)
    l1, l2 = _norms(quantized)
    if levels is not None and scheme.slots > 1:
        base = sizer.base_for(*levels, l1)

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
        most_levels=levels[0] if levels else min(1 // (roundoff(scheme.word) * spread), 2**24),
        least_levels=levels[0] if levels else 1,
        room=base / 2 - 1 if scheme.slots > 1 else 0.0,
        l1=max(l1, 1.0),
        l2=max(l2, 1.0),
        slack=worst,
        worst=worst,
        exact_levels=exact_levels,
        lost=_norms(quantized - scaled)[1],
        noise=sizer.noise(base),
    )
    if bounded:
        # A row holds each quantized sample once in each slot at most.
        rounding = sizer.rounding * spread * spectral_gain(taps)
        result.per_residue = spectral_gain(scaled)
        result.per_signal = spectral_gain(quantized - scaled) + rounding
    return result
