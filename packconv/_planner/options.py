"""The accuracy and execution keywords, as one hashable value."""

from typing import NamedTuple

from packconv._backends.base import Backend
from packconv._packing.schemes import PACKINGS


class Options(NamedTuple):
    snr_db: float | None = None
    packing: str | None = None
    levels: tuple[int, int] | None = None
    method: str = "auto"
    backend: Backend | None = None  # None is "auto"
    block_size: int | None = None
    workers: int | None = None
    exact: bool = False  # the values are integers, and the core must not round them away

    @property
    def companded(self) -> bool:
        """Whether the user asked for quantization by name."""
        return self.levels is not None or self.packing in PACKINGS

    @property
    def always_companded(self) -> bool:
        """Whether no floor stands in the way of that."""
        return self.companded and self.snr_db is None

    @property
    def approximate(self) -> bool:
        return self.snr_db is not None or self.companded

    def full_precision(self) -> "Options":
        return self._replace(snr_db=None, packing=None, levels=None)
