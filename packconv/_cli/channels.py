"""Print the delay and the correlation between channels, and whether a file is mono."""

from argparse import ArgumentParser, Namespace
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from packconv import correlate
from packconv._cli.audio import AudioFile
from packconv._cli.console import UserError, complain, print_json
from packconv._cli.flags import path_or_pipe
from packconv._table import format_table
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


EPILOG = """\
Each channel is compared with the first, in blocks. Lines under the table say when one is
silent or inverted, or its delay may lie beyond the block.

columns:
  kind          mono if every channel is the first, but for gain and 5 samples of delay
  median delay  of the blocks' best lags, in milliseconds; negative if the channel is late
  mean delay    the same, but a few odd blocks can skew it
  correlation   at no delay, from -1 (inverted) to 1 (alike)
  confidence    the strength of the best match, from 0 to 1

example:
  packconv channels take1.wav take2.flac --block-ms 200
"""

_COLUMNS = {
    "median_delay_ms": "median delay, ms",
    "relative_delay_ms": "mean delay, ms",
    "cross_channel_correlation": "correlation",
    "confidence": "confidence",
}


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument(
        "files", metavar="FILE", nargs="+", type=path_or_pipe, help="audio; - is standard input"
    )
    parser.add_argument(
        "--block-ms",
        type=float,
        default=50,
        metavar="MS",
        help="milliseconds in a block; default: 50",
    )


def _describe(path: Path | None, arguments: Namespace) -> dict[str, Any]:
    from packconv.apps import mpeg7

    with AudioFile(path) as audio:
        try:
            block = mpeg7._block_length(audio.rate, arguments.block_ms)
            length = mpeg7._piece_length(block, audio.channels)
            observer = Observer(audio.rate, audio.channels, length, arguments.snr_db)
            pieces = observer.watching(audio.pieces(length))
            found = mpeg7._describe_pieces(pieces, audio.rate, block, snr_db=arguments.snr_db)
        except ValueError as error:
            raise UserError(f"{audio.name}: {error}") from None
    values = {name: getattr(found, name).tolist() for name in _COLUMNS}
    notes = observer.remarks(block, values["median_delay_ms"])
    kind = {"channels": audio.channels, "is_mono": found.is_mono}
    return {"file": str(path or "-"), **kind, **values, "notes": notes}


def _lines(result: dict[str, Any]) -> list[list[str]]:
    many = "stereo" if result["channels"] == 2 else "multichannel"
    start = [result["file"], "mono" if result["is_mono"] else many]
    lines = [
        [
            *start,
            f"{i + 2} vs 1",
            *(f"{result[name][i]:.4f}".replace("nan", "-") for name in _COLUMNS),
        ]
        for i in range(result["channels"] - 1)
    ]
    return lines or [[*start, "1", *"-" * len(_COLUMNS)]]


def run(arguments: Namespace) -> int:
    results = []
    for path in arguments.files:
        try:
            results.append(_describe(path, arguments))
        except UserError as error:
            complain(error)
    if arguments.json:
        print_json(results)
    elif results:
        heads = ["file", "kind", "channel", *_COLUMNS.values()]
        print(format_table(heads, [line for result in results for line in _lines(result)]))
        for result in results:
            for note in result["notes"]:
                print(f"{result['file']}: {note}")
    return int(len(results) < len(arguments.files))
