"""What the planner and the driver need to know of a Tier-2 core."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from typing import ClassVar, NamedTuple, TypeAlias

from packconv._types import Array

#: A Python core bound to a kernel. It takes a 2-D array of buffers. It returns their valid
#: convolutions, each contiguous, and whether those are as accurate as the backend says.
PythonCore: TypeAlias = Callable[[Array], tuple[Array, bool]]


class Table(NamedTuple):
    """An FFT's twiddles."""

    address: int
    owner: object


class NativeCore(NamedTuple):
    """A core in C, at one size."""

    functions: object  # a capsule of a ``pc_core``; see c/cores.h
    points: int = 0  # of an FFT
    table: Callable[[], Table] | None = None  # it may be large, so it is fetched for each use


def roundoff(real_size: int) -> float:
    """Return the largest relative error of one rounded operation on reals of `real_size` bytes."""
    return 2.0**-53 if real_size == 8 else 2.0**-24


class Backend(ABC):
    """A core for buffers of at most `size` samples, each `n_parts` reals of `real_size` bytes."""

    name: str
    method: ClassVar[str]
    #: Runs without the GIL, and in place.
    native: ClassVar[bool] = False
    #: Not a user's, so it is thread-safe, works in float32, and rounds as `rounding` says.
    built_in: ClassVar[bool] = True
    #: A user's core that a spot check has found less exact than float64 should be.
    coarse = False
    #: Leaves out the padding between the lines of a flattened N-D kernel, unless `sym` packed it.
    skips_padding: ClassVar[bool] = False
    #: Nanoseconds for each call from the driver.
    overhead: ClassVar[float] = 20_000

    def missing(self) -> str | None:
        """Return what to install before the backend can run, or None if nothing is missing."""
        return None

    @abstractmethod
    def sizes(self, overlap: int, n_parts: int) -> Iterator[int]:
        """Yield the buffer sizes worth trying for a long signal, smallest first."""

    def fit(self, length: int, n_parts: int) -> int:
        """Return the size to use for a buffer that must hold `length` samples."""
        return length

    @abstractmethod
    def cost(self, taps: int, size: int, outputs: int, real_size: int, n_parts: int) -> float:
        """Return the nanoseconds to convolve one buffer, on a Skylake Xeon at 2 GHz."""

    @abstractmethod
    def rounding(self, taps: int, size: int, real_size: int, n_parts: int) -> float:
        """Return a bound on the error's 2-norm, over the buffer's 2-norm times the kernel's gain.

        The gain is the 1-norm on a direct core, and else the largest at any frequency.
        """

    def usual_rounding(self, taps: int, real_size: int) -> float:
        """Return the usual error of an output, relative to the size of the outputs."""
        return 2 * roundoff(real_size)

    @abstractmethod
    def worst_error(
        self, taps: int, size: int, real_size: int, n_parts: int, l1: float, l2: float
    ) -> float:
        """Return the largest error of an output, for reals within ±1 and kernel norms l1, l2."""

    def bind(self, kernel: Array, size: int) -> PythonCore:
        """Return the Python core for one kernel. Only a backend that is not `native` has one."""
        raise TypeError(f"backend {self.name!r} has no Python core")

    def native_core(self, size: int, real_size: int, n_parts: int) -> NativeCore:
        """Return the C core for buffers of this size. Only a `native` backend has one."""
        raise TypeError(f"backend {self.name!r} has no native core")


class DirectBackend(Backend):
    """A core that sums products."""

    method = "direct"

    @abstractmethod
    def chain(self, taps: int, n_parts: int) -> float:
        """Return the most additions that one product can go through."""

    def usual_chain(self, taps: int) -> float:
        """Return how many additions a product is likely to go through, for real samples."""
        return self.chain(taps, 1)

    def sizes(self, overlap: int, n_parts: int) -> Iterator[int]:
        if self.native:
            yield from (overlap + outputs for outputs in (2048, 4096, 8192, 16384))
        else:  # a Python core cannot be interrupted, so each buffer must take little time
            yield overlap + max(16, min(8192, 2**27 // (overlap + 1)))

    def rounding(self, taps: int, size: int, real_size: int, n_parts: int) -> float:
        # A worst case: every addition rounds the same way, as do the product, the conversion
        # of its sample and that of the sum. One more covers underflow.
        return math.expm1(min((self.chain(taps, n_parts) + 4) * roundoff(real_size), 700))

    def usual_rounding(self, taps: int, real_size: int) -> float:
        return max(2, math.sqrt(self.usual_chain(taps) / 2 + 4) / 2) * roundoff(real_size)

    def worst_error(
        self, taps: int, size: int, real_size: int, n_parts: int, l1: float, l2: float
    ) -> float:
        return self.rounding(taps, size, real_size, n_parts) * l1


class FFTBackend(Backend):
    """A core that multiplies spectra."""

    method = "fft"

    def sizes(self, overlap: int, n_parts: int) -> Iterator[int]:
        size = max(512, 1 << (overlap + overlap // 8 + 32).bit_length())
        largest = min(16 * size, max(2**18, 2 * size))
        while size <= largest:
            yield size
            size *= 2

    def fit(self, length: int, n_parts: int) -> int:
        import scipy.fft  # slow to import, and most calls never need it

        return scipy.fft.next_fast_len(length, real=True)

    def rounding(self, taps: int, size: int, real_size: int, n_parts: int) -> float:
        return (math.log2(size) + 4) * roundoff(real_size)

    def worst_error(
        self, taps: int, size: int, real_size: int, n_parts: int, l1: float, l2: float
    ) -> float:
        n_reals = size * n_parts
        return 8 * (math.log2(n_reals) + 1) * roundoff(real_size) * math.sqrt(n_reals) * l2
