"""Print the delay and the correlation between channels, and whether a file is mono."""

from argparse import ArgumentParser, Namespace
from pathlib import Path
from typing import Any

from packconv._cli.audio import AudioFile
from packconv._cli.console import UserError, complain, print_json
from packconv._cli.flags import path_or_pipe
from packconv._cli.remarks import Observer
from packconv._table import format_table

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
