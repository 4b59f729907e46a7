"""List where clips occur in a recording."""

from argparse import ArgumentParser, Namespace
from fractions import Fraction
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from packconv import Finder, resample_poly
from packconv._cli.audio import AudioFile
from packconv._cli.console import UserError, complain, print_json
from packconv._cli.flags import counting_number, number_within, path_or_pipe
from packconv._table import format_table
from packconv._types import Array

_THRESHOLD = 0.7
_PIECE = 2**20  # frames of the recording at a time
_MOST_CLIP_FRAMES = 2**22
_MOST_FACTOR = 2**16  # of a change of rate

EPILOG = f"""\
It compares waveforms, so it finds copies of a clip at any volume, even under noise or after
lossy coding. It does not find another take or another tempo. A clip is resampled if its rate
differs. Channels are mixed to mono. Two matches of a clip overlap by at most a tenth of it.

columns:
  time    where the clip begins in the recording, in seconds
  score   Pearson's coefficient: 1 for an exact copy, and -1 for an inverted one

With neither --threshold nor --top, the threshold is {_THRESHOLD}.

example:
  packconv find jingle.wav advert.mp3 broadcast.flac --threshold 0.5
"""


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("clips", metavar="CLIP", nargs="+", type=Path, help="audio to look for")
    parser.add_argument(
        "recording", metavar="RECORDING", type=path_or_pipe, help="audio; - is standard input"
    )
    parser.add_argument(
        "--threshold",
        type=number_within(0, 1),
        metavar="SCORE",
        help="list the matches whose scores are at least this large",
    )
    parser.add_argument(
        "--top", type=counting_number, metavar="N", help="list only each clip's best N matches"
    )


class _Clip(NamedTuple):
    path: Path
    samples: Array  # mono, at the recording's rate


def _mono(frames: Array) -> Array:
    """Return the mean of the channels. One that is the first's inverse is turned over for it."""
    with np.errstate(all="ignore"):
        norms = np.sqrt(np.einsum("ij,ij->j", frames, frames))
        is_inverted = frames[:, 0] @ frames < -0.9 * norms[0] * norms
    mixed: Array = frames @ (np.where(is_inverted, -1, 1) / frames.shape[1])
    return mixed


def _read_clip(path: Path, recording: AudioFile) -> _Clip:
    with AudioFile(path) as audio:
        ratio = Fraction(recording.rate, audio.rate)
        if max(ratio.numerator, ratio.denominator) > _MOST_FACTOR:
            raise UserError(
                f"{path} is at {audio.rate} Hz and {recording.name} at {recording.rate} Hz; "
                "resample the clip first"
            )
        if audio.is_longer(int(_MOST_CLIP_FRAMES / max(float(ratio), 1))):
            raise UserError(
                f"{path} is too long for a clip; cut it to {_MOST_CLIP_FRAMES // recording.rate} s "
                "or less, or name the recording last"
            )
        samples = _mono(audio.read())
    if not np.ptp(samples):
        raise UserError(f"{path} never changes; cut a clip that has sound")
    if ratio != 1:
        samples = resample_poly(samples, ratio.numerator, ratio.denominator)
    if len(samples) < 2:
        raise UserError(f"{path} is too short; cut a longer clip")
    return _Clip(path, samples)


class _Search:
    """Looks for clips of one length."""

    def __init__(self, clips: list[_Clip], threshold: float | None, top: int | None) -> None:
        templates = [clip.samples for clip in clips]
        distance = 0.9 * len(templates[0])  # so that a loop's copies do not hide each other
        self._finder = Finder(templates, threshold, top=top, distance=distance, absolute=True)
        self.clips = clips
        self._found: list[Array] = []

    def process(self, piece: Array) -> None:
        self._found.append(self._finder.process(piece))

    def matches(self, rate: int) -> list[dict[str, Any]]:
        found = np.concatenate([*self._found, self._finder.flush()])
        return [
            {
                "clip": str(self.clips[clip].path),
                "frame": frame,
                "seconds": frame / rate,
                "score": score,
            }
            for clip, frame, score, _ in found.tolist()
        ]


def _print_matches(
    matches: list[dict[str, Any]], clips: list[_Clip], threshold: float | None
) -> None:
    lines = [[one["clip"], f"{one['seconds']:.3f}", f"{one['score']:.3f}"] for one in matches]
    if lines:
        print(format_table(["clip", "time, s", "score"], lines))
    matched = {one["clip"] for one in matches}
    for clip in clips:
        if str(clip.path) not in matched:
            print(f"{clip.path}: no score reaches {threshold}; --top 1 alone shows the best")


def run(arguments: Namespace) -> int:
    threshold, top = arguments.threshold, arguments.top
    if threshold is None and top is None:
        threshold = _THRESHOLD
    paths, clips, frames = list(dict.fromkeys(arguments.clips)), [], 0
    with AudioFile(arguments.recording) as recording:
        for path in paths:
            try:
                clips.append(_read_clip(path, recording))
            except UserError as error:
                complain(error)
        searches = [
            _Search([clip for clip in clips if len(clip.samples) == length], threshold, top)
            for length in {len(clip.samples) for clip in clips}
        ]
        for piece in map(_mono, recording.pieces(_PIECE)) if clips else ():
            frames += len(piece)
            for search in searches:
                search.process(piece)
    for clip in clips:
        if len(clip.samples) > frames:
            complain(f"{clip.path} is longer than {recording.name}; name the recording last")
    clips = [clip for clip in clips if len(clip.samples) <= frames]
    matches = [match for search in searches for match in search.matches(recording.rate)]
    matches.sort(key=lambda match: (match["frame"], match["clip"]))
    if arguments.json:
        print_json(matches)
    else:
        _print_matches(matches, clips, threshold)
    return int(len(clips) < len(paths))
