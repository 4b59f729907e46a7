"""List where clips occur in a recording."""

import math
from argparse import ArgumentParser, Namespace
from fractions import Fraction
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from packconv._cli.audio import AudioFile
from packconv._cli.clips import (
    ClipSearch,
    Ends,
    Excerpts,
    Match,
    Template,
    Vote,
    best_apart,
    mixes_for,
)
from packconv._cli.console import UserError, complain, print_json
from packconv._cli.flags import counting_number, number_within, path_or_pipe
from packconv._table import format_table
from packconv._types import Array

_THRESHOLD = 0.7
_PIECE = 2**20  # frames of the recording at a time
_MAX_TEMPLATE_FRAMES = 2**22
_MAX_FACTOR = 2**16  # of a change of rate

EPILOG = f"""\
It compares waveforms, so it finds copies of a clip at any volume, even under noise or after
lossy coding. It does not find another take or another tempo. A clip is resampled if its rate
differs. Channels are mixed to mono. A clip may overhang an end of the recording, if half of the
shorter file overlaps. Two matches of a clip overlap by at most a tenth of it.

columns:
  time    where the clip begins in the recording, in seconds; negative if before it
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
    ratio: Fraction  # of the recording's rate to its own
    length: int  # at the recording's rate
    templates: list[Template]  # the whole clip, or excerpts if it is long
    is_long: bool


def _read_clip(path: Path, recording: AudioFile) -> _Clip:
    with AudioFile(path) as audio:
        ratio = Fraction(recording.rate, audio.rate)
        if max(ratio.numerator, ratio.denominator) > _MAX_FACTOR:
            raise UserError(
                f"{path} is at {audio.rate} Hz and {recording.name} at {recording.rate} Hz; "
                "resample the clip first"
            )
        maximum, excerpts = _MAX_TEMPLATE_FRAMES / max(float(ratio), 1), Excerpts()
        pieces: list[Array] = []
        for piece in audio.pieces(_PIECE):
            excerpts.process(piece)
            pieces = [*pieces, piece] if excerpts.frames <= maximum else []
    templates = (
        [Template.of(np.concatenate(pieces), ratio)] if pieces else excerpts.templates(ratio)
    )
    if not templates or not len(templates[0].samples):
        raise UserError(f"{path} never changes; cut a clip that has sound")
    if len(templates[0].samples) < 2:
        raise UserError(f"{path} is too short; cut a longer clip")
    return _Clip(path, ratio, math.ceil(excerpts.frames * ratio), templates, not pieces)


def _place_recording(excerpts: Excerpts, clip: _Clip) -> list[Match]:
    """Return the places of a clip that is the longer file, from the recording's excerpts."""
    if not (templates := excerpts.templates(1 / clip.ratio)):
        return []
    with AudioFile(clip.path) as audio:
        mixes = mixes_for(templates, audio.channels)
        vote = Vote(templates, len(mixes))
        for piece in audio.pieces(_PIECE):
            vote.process(mixes @ piece.T)
    places = vote.places(int(excerpts.frames / clip.ratio), int(clip.length / clip.ratio))
    return [place._replace(frame=-round(place.frame * clip.ratio)) for place in places]


def _search(
    clips: list[_Clip], recording: AudioFile, threshold: float | None, top: int | None
) -> dict[Path, list[Match]]:
    """Return each clip's matches, of which some may overlap or be too weak."""
    mixes = mixes_for([one for clip in clips for one in clip.templates], recording.channels)
    groups: dict[int, list[_Clip]] = {}
    for clip in clips:
        if not clip.is_long:
            groups.setdefault(clip.length, []).append(clip)
    maximum = top and top + 2  # an overhang can displace one at each end
    searches = [
        ClipSearch([clip.templates[0] for clip in group], len(mixes), threshold, maximum)
        for group in groups.values()
    ]
    votes = [(clip, Vote(clip.templates, len(mixes))) for clip in clips if clip.is_long]
    ends, excerpts = Ends(len(mixes), max(groups, default=1)), Excerpts()
    for piece in recording.pieces(_PIECE):
        mixed = mixes @ piece.T
        ends.process(mixed)
        for search in [*searches, *(vote for _, vote in votes)]:
            search.process(mixed)
        if votes:
            excerpts.process(piece)
    found = {
        clip.path: [*matches, *ends.overhangs(clip.templates[0].samples)]
        for group, search in zip(groups.values(), searches, strict=True)
        for clip, matches in zip(group, search.finish(), strict=True)
    }
    for clip, vote in votes:
        is_shorter = clip.length <= ends.frames
        found[clip.path] = (
            vote.places(clip.length, ends.frames)
            if is_shorter
            else _place_recording(excerpts, clip)
        )
    return found


def _print_matches(
    matches: list[dict[str, Any]], clips: list[_Clip], threshold: float | None
) -> None:
    lines = [[one["clip"], f"{one['seconds']:.3f}", f"{one['score']:.3f}"] for one in matches]
    if lines:
        print(format_table(["clip", "time, s", "score"], lines))
    matched = {one["clip"] for one in matches}
    advice = f"no score reaches {threshold}; --top 1 alone shows the best"
    for clip in clips:
        if str(clip.path) not in matched:
            print(f"{clip.path}: {'no match' if threshold is None else advice}")


def run(arguments: Namespace) -> int:
    threshold, top = arguments.threshold, arguments.top
    if threshold is None and top is None:
        threshold = _THRESHOLD
    paths, clips = list(dict.fromkeys(arguments.clips)), []
    with AudioFile(arguments.recording) as recording:
        for path in paths:
            try:
                clips.append(_read_clip(path, recording))
            except UserError as error:
                complain(error)
        found = _search(clips, recording, threshold, top) if clips else {}
    matches: list[dict[str, Any]] = [
        {"clip": str(clip.path), "frame": frame, "seconds": frame / recording.rate, "score": score}
        for clip in clips
        for frame, score, _ in best_apart(found[clip.path], clip.length, threshold, top)
    ]
    matches.sort(key=lambda match: (match["frame"], match["clip"]))
    if arguments.json:
        print_json(matches)
    else:
        _print_matches(matches, clips, threshold)
    return int(len(clips) < len(paths))
