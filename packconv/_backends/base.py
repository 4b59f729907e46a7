"""What the planner and the driver need to know of a Tier-2 core."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from typing import ClassVar, NamedTuple, TypeAlias

from packconv._types import Array

#: A Python core bound to a kernel: rows in; out, their valid convolutions with contiguous
#: rows, and whether those are as accurate as the backend says.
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


def roundoff(word: int) -> float:
    """The largest relative error of one rounded operation."""
    return 2.0**-53 if word == 8 else 2.0**-24


class Backend(ABC):
    """A core convolves rows of at most `size` samples, each `parts` reals of `word` bytes."""

    name: str
    method: ClassVar[str]
    #: Runs without the GIL, and in place.
    native: ClassVar[bool] = False
    #: Not a user's, so it is thread-safe, works in float32, and rounds as `rounding` says.
    built_in: ClassVar[bool] = True
    #: Leaves out the padding between the lines of a flattened N-D kernel, unless `sym` packed it.
    skips_padding: ClassVar[bool] = False
    #: Nanoseconds for each call from the driver.
    overhead: ClassVar[float] = 20_000

    def missing(self) -> str | None:
        """What to install before the backend can run, if anything."""
        return None

    @abstractmethod
    def sizes(self, taps: int, parts: int) -> Iterator[int]:
        """Row sizes worth trying for a long signal, smallest first."""

    def fit(self, length: int, parts: int) -> int:
        """The size to use for rows of `length` samples."""
        return length

    @abstractmethod
    def cost(self, taps: int, size: int, outputs: int, word: int, parts: int) -> float:
        """Nanoseconds for one row, on a Skylake Xeon at 2 GHz."""

    @abstractmethod
    def rounding(self, taps: int, size: int, word: int, parts: int) -> float:
        """The 2-norm of a row's error, over the row's 2-norm times the kernel's gain.

        The gain is the 1-norm on a direct core, and else the largest at any frequency.
        """

    def usual_rounding(self, taps: int, word: int) -> float:
        """An output's usual error, relative to the outputs."""
        return 2 * roundoff(word)

    @abstractmethod
    def worst_error(
        self, taps: int, size: int, word: int, parts: int, l1: float, l2: float
    ) -> float:
        """The largest error of one output, for reals within ±1 and a kernel of these norms."""

    def bind(self, kernel: Array, size: int) -> PythonCore:
        """The core of a backend that is not `native`, for one kernel."""
        raise TypeError(f"backend {self.name!r} has no Python core")

    def native_core(self, size: int, word: int, parts: int) -> NativeCore:
        """The core of a backend that is `native`."""
        raise TypeError(f"backend {self.name!r} has no native core")


class DirectBackend(Backend):
    """A core that sums products."""

    method = "direct"

    @abstractmethod
    def chain(self, taps: int, parts: int) -> float:
        """The most additions that one product can go through."""

    def usual_chain(self, taps: int) -> float:
        """As many as it is likely to, for real samples."""
        return self.chain(taps, 1)

    def sizes(self, taps: int, parts: int) -> Iterator[int]:
        if self.native:
            yield from (taps + outputs for outputs in (2048, 4096, 8192, 16384))
        else:  # a Python core cannot be interrupted, so its rows are kept short in time
            yield taps + max(16, min(8192, 2**27 // (taps + 1)))

    def rounding(self, taps: int, size: int, word: int, parts: int) -> float:
        # A worst case: every addition rounds the same way, as do the product, the conversion
        # of its sample and that of the sum. One more covers underflow.
        return math.expm1(min((self.chain(taps, parts) + 4) * roundoff(word), 700))

    def usual_rounding(self, taps: int, word: int) -> float:
        return max(2, math.sqrt(self.usual_chain(taps) / 2 + 4) / 2) * roundoff(word)

    def worst_error(
        self, taps: int, size: int, word: int, parts: int, l1: float, l2: float
    ) -> float:
        return self.rounding(taps, size, word, parts) * l1


class FFTBackend(Backend):
    """A core that multiplies spectra."""

    method = "fft"

    def sizes(self, taps: int, parts: int) -> Iterator[int]:
        size = max(512, 1 << (taps + taps // 8 + 32).bit_length())
        largest = min(16 * size, max(2**18, 2 * size))
        while size <= largest:
            yield size
            size *= 2

    def fit(self, length: int, parts: int) -> int:
        import scipy.fft  # slow to import, and most calls never need it

        return scipy.fft.next_fast_len(length, real=True)

    def rounding(self, taps: int, size: int, word: int, parts: int) -> float:
        return (math.log2(size) + 4) * roundoff(word)

    def worst_error(
        self, taps: int, size: int, word: int, parts: int, l1: float, l2: float
    ) -> float:
        reals = size * parts
        return 8 * (math.log2(reals) + 1) * roundoff(word) * math.sqrt(reals) * l2
