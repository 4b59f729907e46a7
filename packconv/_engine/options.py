"""The accuracy and execution keywords, as one hashable value. The patch has a subclass."""

from collections.abc import Callable
from typing import NamedTuple

from packconv._backends.base import Backend
from packconv._engine._buffers import aligned_empty
from packconv._packing.schemes import PACKINGS
from packconv._types import Array, DType


class Options(NamedTuple):
    snr_db: float | None = None
    packing: str | None = None
    levels: tuple[int, int] | None = None
    method: str = "auto"
    backend: Backend | None = None  # None is "auto"
    block_size: int | None = None
    workers: int | None = None
    exact: bool = False  # the values are integers, and the core must not round them away
    replaces_direct: bool = False  # the call asks for direct sums, so quiet outputs are repaired
    replaces_fft: bool = False  # it asks for an FFT, so in N-D they are only if that is cheap
    may_be_flat: bool = True  # False if the caller has found no window of one repeated value

    @property
    def warns(self) -> bool:
        """Whether to warn of values that overflow or wrap around."""
        return True

    @property
    def allocate(self) -> Callable[[tuple[int, ...], DType], Array]:
        """The function that makes an empty result."""
        return aligned_empty

    @property
    def companded(self) -> bool:
        """Whether the user asked for quantization by name."""
        return self.levels is not None or self.packing in PACKINGS

    @property
    def always_companded(self) -> bool:
        """Whether every block is quantized: the user asked for it, and set no floor."""
        return self.companded and self.snr_db is None

    @property
    def approximate(self) -> bool:
        return self.snr_db is not None or self.companded

    def widened(self, working: DType) -> DType:
        """Return the type to compute in, for inputs whose own is `working`."""
        return working

    def full_precision(self) -> "Options":
        return self._replace(snr_db=None, packing=None, levels=None)

    def without_floor(self) -> "Options":
        """Return full precision in place of any floor, for work whose SNR cannot be checked."""
        return self if self.snr_db is None else self.full_precision()
