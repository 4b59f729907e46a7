"""Makes the driver for a plan, and tells it what error each step may have."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from packconv._backends.base import NativeCore, PythonCore, roundoff
from packconv._backends.native import fft_core
from packconv._engine._convolution import Convolution
from packconv._engine.plan import Floor, Plan, Step
from packconv._packing.schemes import core_layout
from packconv._types import DType

# An FFT's output is accepted if its products are this many times the bound on its error. The factor
# for float32 keeps the output's sign, and that for float64 keeps eight digits.
_CLEARANCE = {4: 2.0, 8: 1.001e8}


def exact_product(step: Step | None, taps: int) -> float:
    """Return the largest product of an integer sample and tap that leaves errors under a half."""
    if step is None or step.backend.method == "direct":
        return 2.0**52 / taps  # sums of integers are exact while they fit
    return 0.25 / step.backend.worst_error(taps, step.size, 8, 1, taps, math.sqrt(taps))


def make_driver(
    plan: Plan,
    dtype: DType,
    taps: int,
    *,
    levels: tuple[int, int] | None,
    workers: int | None,
    floor: Floor | None,
    traced: bool,
) -> Convolution:
    """Return the driver that runs a plan.

    With a `floor`, all steps but the last are checked. If `traced`, the driver can keep a log.
    """
    n_parts = 2 if dtype.kind == "c" else 1
    setting = _Setting(plan, dtype, taps, n_parts, levels, floor is not None, traced)
    driver = Convolution(dtype, taps, plan, workers, floor, setting.kernel_key())
    for index, step in enumerate(plan.all_steps):
        setting.add_step(driver, step, index)
    return driver


class _Setting(NamedTuple):
    """What all steps of a driver share."""

    plan: Plan
    dtype: DType
    taps: int
    n_parts: int
    levels: tuple[int, int] | None
    floored: bool
    traced: bool

    @property
    def products(self) -> int:
        return self.plan.products(self.taps)

    def kernel_key(self) -> frozenset[object]:
        """Return a key of all that a prepared kernel depends on. A frozenset caches its hash."""
        steps = ((s.scheme, s.backend, s.size, s.overlap) for s in self.plan.all_steps)
        return frozenset([(*steps, len(self.plan.steps), *self[1:])])

    def add_step(self, driver: Convolution, step: Step, index: int) -> None:
        scheme, backend, final = step.scheme, step.backend, len(self.plan.steps) - 1
        checked = self.floored and index < final
        bounded = checked or (self.traced and scheme.companded)
        direct, rounding = backend.method == "direct", self._rounding(step)
        # A native FFT finds its own kernel's gain, and a direct core's is the 1-norm.
        needs_gains = bounded and (scheme.companded or not (backend.native or direct))
        resolves = self.plan.repair_step is not None and index == final and not scheme.companded
        casting = roundoff(scheme.real_size) * math.sqrt(scheme.core_taps(self.taps) * self.n_parts)
        driver.add_step(
            step,
            self._core(step),
            last=index >= final,
            rescale=bounded or scheme.companded or not direct,
            rounding=rounding if bounded else 0,
            casting=casting if bounded else 0,
            resolution=_CLEARANCE[scheme.real_size] * rounding if resolves else 0,
            compander=self._compander(step, checked) if scheme.companded else None,
            gain_core=self._gain_core() if needs_gains else None,
        )

    def _core(self, step: Step) -> NativeCore | Callable[[bytes], PythonCore]:
        backend, real_size = step.backend, step.scheme.real_size
        if backend.native:
            return backend.native_core(step.size, real_size, self.n_parts)
        dtype = f"{self.dtype.kind}{self.n_parts * real_size}"
        return lambda taps: backend.bind(np.frombuffer(taps, dtype), step.size)

    def _terms(self, step: Step) -> int:
        """Return the taps to assume when the step's rounding is bounded.

        A kernel that is summed line by line counts twice, since each line may end a partial sum
        that is only half full.
        """
        if step.in_lines:
            return 2 * self.products
        return step.scheme.core_taps(self.taps)

    def _rounding(self, step: Step) -> float:
        return step.backend.rounding(
            self._terms(step), step.size, step.scheme.real_size, self.n_parts
        )

    def _compander(self, step: Step, checked: bool) -> dict[str, object]:
        # Unchecked, the unpacked step stands in for the packed one, on the same values.
        own, sized_for = (
            core_layout(s.scheme, s.backend, self._terms(s), s.size, self.n_parts)
            for s in (step, step if checked else self.plan.steps[0])
        )
        # The full-precision result rounds too, and so does scaling samples for the core.
        real_size = self.dtype.itemsize // self.n_parts
        full = self.plan.all_steps[len(self.plan.steps) - 1 :]
        outside = max(
            s.backend.rounding(self._terms(s), s.size, real_size, self.n_parts) for s in full
        )
        signal_levels, kernel_levels = self.levels or (0, 0)
        return {
            "own": own,
            "sized_for": sized_for,
            "signal_levels": signal_levels,
            "kernel_levels": kernel_levels,
            "density": self.products / self.taps,
            "checked": checked,
            "outside_rounding": outside + 3 * roundoff(step.scheme.real_size),
        }

    def _gain_core(self) -> NativeCore:
        # Eight points for each tap overstate a gain by 2% at most, and three by 15%.
        size = 1 << (self.taps * (8 if self.taps <= 4096 else 3) - 1).bit_length()
        return fft_core(8, max(size * self.n_parts // 2, 256))
