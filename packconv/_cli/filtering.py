"""Convolve an audio file with an impulse response."""

import math
import sys
from argparse import ArgumentParser, Namespace
from collections.abc import Iterator
from contextlib import redirect_stdout
from typing import Any

import numpy as np

from packconv import Convolver
from packconv._cli.audio import AudioFile
from packconv._cli.audio.encoding import Encoding, choose_encoding, max_frames, too_long
from packconv._cli.audio.writing import audio_output
from packconv._cli.console import UserError, complain, print_json
from packconv._cli.files import check_writable
from packconv._cli.flags import counting_number, number_within, path_or_pipe
from packconv._cli.rates import ratio_between
from packconv._cli.response import Response, read_response
from packconv._types import Array

EPILOG = """\
KERNEL is audio, or taps: a list or column, a table, a C or Python array, Room EQ Wizard
text, or .npy, of up to 32 MB and 2,000,000 taps (4,000,000 cells in a table). Audio has
one channel, one for each of the input's, or four for true stereo (left to left, left to
right, right to left, right to right). It is resampled if its rate differs.

It prints the frames and channels written, their encoding, their peak in dB below full
scale (dBFS), and the taps read.

examples:
  packconv filter voice.mp3 hall.wav wet.flac --mix 0.3 --normalize
  ffmpeg -i talk.m4a -f wav - | packconv filter - taps.csv - --no-tail | aplay
"""

_UNCLIPPED = {"FLOAT": float(np.finfo(np.float32).max), "DOUBLE": float(np.finfo(np.float64).max)}
# Rounding may lift a sample at full scale by far less than any format's last bit.
_FULL_SCALE = 1 + 1e-6
_NORMALIZED_DB = -1
_PIECE_SAMPLES, _MIN_FRAMES = 2**17, 2**12


def add_arguments(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("input", metavar="IN", type=path_or_pipe, help="the audio to filter; - is standard input")
    add(
        "kernel", metavar="KERNEL", type=path_or_pipe, help="an impulse response, or a file of taps"
    )
    add(
        "output",
        metavar="OUT",
        type=path_or_pipe,
        help="its extension sets the format; - is WAV on standard output",
    )
    add(
        "--mix",
        type=number_within(0, 1),
        default=1.0,
        metavar="WET",
        help="from 0, only the input, to 1, only the result; default: 1",
    )
    add(
        "--gain",
        type=number_within(-300, 300),
        default=0.0,
        metavar="DB",
        help="applied last, even after --normalize",
    )
    add("--no-tail", action="store_true", help="end where the input ends")
    add("--normalize", action="store_true", help=f"scale the peak to {_NORMALIZED_DB} dBFS")
    add("--column", type=counting_number, metavar="K", help="of a table of taps, counting from 1")
    add(
        "--subtype",
        type=str.upper,
        help="such as PCM_16; by default FLOAT, or else PCM_24, or else the format's usual one",
    )


def _check_places(arguments: Namespace) -> None:
    path, inputs = arguments.output, (arguments.input, arguments.kernel)
    if inputs == (None, None):
        raise UserError("IN and KERNEL cannot both be standard input; name a file for one")
    if path is None:
        if sys.stdout.isatty():
            raise UserError("OUT is -, but standard output is a terminal; pipe it, or name a file")
    else:
        check_writable(path, inputs)


def _filtered(audio: AudioFile, response: Response, arguments: Namespace) -> Iterator[Array]:
    sum_axis = 1 if response.is_true_stereo else None
    convolver = Convolver(response.taps, axis=0, sum_axis=sum_axis, snr_db=arguments.snr_db)
    frames = max(_PIECE_SAMPLES // audio.channels, _MIN_FRAMES, 4 * len(response.taps))

    def outputs() -> Iterator[Array]:
        for piece in audio.pieces(frames):
            yield convolver.process(piece[..., None] if response.is_true_stereo else piece)
        yield convolver.flush()[: response.lead + response.tail]

    early = response.lead
    for piece in outputs():
        yield piece[early:]
        early = max(early - len(piece), 0)


def _peak(piece: Array) -> float:
    peak = float(np.abs(piece).max(initial=0))
    if not math.isfinite(peak):
        raise UserError("the result overflows; scale the kernel down")
    return peak


def _dbfs(peak: float) -> float:
    return 20 * math.log10(peak) if peak else -math.inf


def _write(
    pieces: Iterator[Array],
    gain: float,
    arguments: Namespace,
    encoding: Encoding,
    frames: int | None,
) -> tuple[int, float]:
    """Returns the frames and their peak."""
    limit, peak, done = _UNCLIPPED.get(encoding.subtype, _FULL_SCALE), 0.0, 0
    is_pipe = arguments.output is None
    with audio_output(arguments.output, encoding, frames) as write, np.errstate(over="ignore"):
        for piece in pieces:
            piece *= gain
            peak, done = max(peak, _peak(piece)), done + len(piece)
            if peak <= limit:
                write(piece)
            elif is_pipe:
                break
        if peak > limit:
            fate = "the output stops here" if is_pipe else "nothing was written"
            cure = "lower --gain" if arguments.normalize else "pass --normalize"
            raise UserError(
                f"the result peaks at {_dbfs(peak):+.1f} dBFS and would clip as "
                f"{encoding.subtype}, so {fate}; {cure}, or write a float .wav"
            )
    return done, peak


def _report(result: dict[str, Any], as_json: bool) -> None:
    if result["peak_dbfs"] > _dbfs(_FULL_SCALE):
        complain(
            f"{result['file']} peaks at {result['peak_dbfs']:+.1f} dBFS; its floats hold that, but "
            "players will clip it unless you pass --normalize or lower --gain"
        )
    if as_json:
        print_json(result)
    else:
        line = "{file}: {frames} frames, {channels} ch, {subtype}, peak {peak_dbfs:+.1f} dBFS"
        print(line.format_map(result) + f", {result['taps']} tap{'s' * (result['taps'] > 1)}")


def run(arguments: Namespace) -> int:
    path = arguments.output
    _check_places(arguments)
    with AudioFile(arguments.input, once=not arguments.normalize) as audio:
        response = read_response(arguments.kernel, arguments.column, audio).mixed(arguments.mix)
        response = response._replace(tail=0) if arguments.no_tail else response
        channels = max(audio.channels, response.taps.shape[-1])
        layout = audio.layout if channels == audio.channels else response.layout
        encoding = choose_encoding(path, arguments.subtype, audio.rate, channels, layout)
        if (maximum := max_frames(encoding)) and audio.is_longer(maximum - response.tail):
            raise too_long(path, encoding)
        if encoding.stored_rate != audio.rate:
            complain(
                f"{path} is resampled to {encoding.stored_rate} Hz, since Opus lacks {audio.rate}"
            )

        gain = 10 ** (arguments.gain / 20)
        if arguments.normalize:  # a first pass finds the peak
            peak = max(map(_peak, _filtered(audio, response, arguments)))
            gain *= 10 ** (_NORMALIZED_DB / 20) / (peak or 1)
        pieces = _filtered(audio, response, arguments)
        frames = audio.frames + response.tail if audio.frames and audio.exact else None
        done, peak = _write(pieces, gain, arguments, encoding, frames)
    result = {
        "file": "-" if path is None else str(path),
        "frames": math.ceil(done * ratio_between(audio.rate, encoding.stored_rate)),
        "channels": channels,
        "rate": encoding.stored_rate,
        "subtype": encoding.subtype,
        "peak_dbfs": _dbfs(peak),
        "gain_db": _dbfs(gain),
        "taps": response.read,
    }
    with redirect_stdout(sys.stderr if path is None else sys.stdout):
        _report(result, arguments.json)
    return 0
