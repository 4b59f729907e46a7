"""Print the delay and the correlation between channels, and whether a file is mono."""

from argparse import ArgumentParser, Namespace
from pathlib import Path
from typing import Any

from packconv._cli.audio import AudioFile
from packconv._cli.console import UserError, complain, print_json
from packconv._table import format_table

_COLUMNS = {
    "median_delay_ms": "median delay, ms",
    "relative_delay_ms": "mean delay, ms",
    "cross_channel_correlation": "correlation",
    "confidence": "confidence",
}


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("files", metavar="FILE", nargs="+", type=Path, help="audio files")
    parser.add_argument("--block-ms", type=float, default=50, metavar="MS", help="default: 50")


def _describe(path: Path, arguments: Namespace) -> dict[str, Any]:
    from packconv.apps import mpeg7

    audio = AudioFile(path)
    try:
        block = mpeg7._block_length(audio.rate, arguments.block_ms)
        pieces = audio.pieces(mpeg7._piece_length(block, audio.channels))
        found = mpeg7._describe_pieces(pieces, audio.rate, block, snr_db=arguments.snr_db)
    except ValueError as error:
        raise UserError(f"{path}: {error}") from None
    values = {name: getattr(found, name).tolist() for name in _COLUMNS}
    return {"file": str(path), "channels": audio.channels, "is_mono": found.is_mono, **values}


def _lines(result: dict[str, Any]) -> list[list[str]]:
    many = "stereo" if result["channels"] == 2 else "multichannel"
    start = [result["file"], "mono" if result["is_mono"] else many]
    lines = [
        [*start, f"{i + 2} vs 1", *(f"{result[name][i]:.4f}" for name in _COLUMNS)]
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
    return int(len(results) < len(arguments.files))
