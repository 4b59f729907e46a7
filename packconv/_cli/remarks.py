"""What the channel descriptors cannot show: silence, inversion, and a delay beyond their block."""

from collections.abc import Iterable, Iterator

import numpy as np

from packconv import correlate
from packconv._types import Array

_REACH_SECONDS = 2
# Two channels whose correlation stays under this at every lag have nothing clear in common.
_WEAKEST = 0.1
# A peak must be this many times another to be told from it, since a tone repeats its peaks.
_CLEARLY = 1.05


class Observer:
    """Correlates each channel with the first over whole pieces, as they pass."""

    def __init__(self, rate: int, channels: int, piece: int, snr_db: float | None) -> None:
        self._rate, self._snr_db = rate, snr_db
        self._reach = min(_REACH_SECONDS * rate, piece // 2)
        self._sums = np.zeros((channels - 1, 2 * self._reach + 1))
        self._energies, self._sounds = np.zeros(channels), np.zeros(channels, bool)

    def watching(self, pieces: Iterable[Array]) -> Iterator[Array]:
        for piece in pieces:
            yield piece  # first, so that values out of range are refused
            rows = np.array(piece.T, order="C")
            self._sounds |= rows.any(axis=1)
            rows -= rows.mean(axis=1, keepdims=True)
            self._energies += np.vecdot(rows, rows)
            if len(rows) > 1:
                self._sums += correlate(
                    rows[0], rows[1:], axis=1, maxlag=self._reach, snr_db=self._snr_db
                )

    def _compare(self, channel: int, block: int, median_ms: float) -> Iterator[str]:
        norm = np.sqrt(self._energies[0] * self._energies[channel])
        trace, name = self._sums[channel - 1] / (norm or 1), f"channel {channel + 1}"
        best = int(np.abs(trace).argmax())
        lag, peak, each = best - self._reach, abs(trace[best]), 1000 / self._rate
        if peak < _WEAKEST:
            yield (
                f"{name} is unlike channel 1 at every delay up to {self._reach * each:.0f} ms: "
                "they are unrelated, or its delay lies beyond that and the block"
            )
            return
        if trace[best] < 0 and (lag == 0 or peak > _CLEARLY * trace.max()):
            yield (
                f"{name} is inverted, at a delay of {lag * each:.2f} ms; the delays in the table "
                "follow the highest correlation, and so miss that"
            )
        near = np.abs(trace[max(self._reach - block // 2, 0) : self._reach + block // 2 + 1])
        # Blocks can miss a delay that is well within them, where a low note repeats sooner.
        is_missed = trace[best] > 0 and abs(lag) > block / 8 < abs(lag - median_ms / each)
        if peak > _CLEARLY * near.max() or (is_missed and peak > _CLEARLY * trace[self._reach]):
            yield (
                f"{name} is most like channel 1 at a delay of {lag * each:.1f} ms, which may lie "
                f"beyond what the block can find; try --block-ms {10 * abs(lag) * each:.0f}. "
                f"Delays over {self._reach * each:.0f} ms were not tried"
            )

    def remarks(self, block: int, delays: list[float]) -> list[str]:
        """`delays` is NaN for a channel that the descriptors could not compare with the first."""
        if not self._sounds[0]:
            return ["channel 1 is silent, so the others cannot be compared with it"]
        found = []
        for channel, delay in enumerate(delays, 1):
            if not self._sounds[channel]:
                found.append(f"channel {channel + 1} is silent, so it has no delay or correlation")
                continue
            if np.isnan(delay):
                found.append(
                    f"channel {channel + 1} is silent in every block where channel 1 sounds"
                )
            found += self._compare(channel, block, delay)
        return found
