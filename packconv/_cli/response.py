"""The kernel of ``packconv filter``: read, and brought to the input's rate."""

import math
from fractions import Fraction
from pathlib import Path
from typing import NamedTuple

import numpy as np

from packconv import upfirdn
from packconv._cli.audio import EXTENSIONS, AudioFile, NotAudioError
from packconv._cli.console import UserError, complain
from packconv._cli.files import check_readable
from packconv._cli.rates import low_pass
from packconv._cli.taps import holds_taps, read_taps
from packconv._types import Array

_CROSSINGS = 64  # of the resampling filter, on each side
_MAX_PHASES = 20_000
_MAX_RESAMPLED = 2**27


class Response(NamedTuple):
    taps: Array  # (taps, channels), or (taps, from, to) for true stereo
    read: int  # taps in the file
    layout: int
    lead: int  # taps before time 0, which resampling adds
    tail: int  # outputs after the input's end

    @property
    def is_true_stereo(self) -> bool:
        return self.taps.ndim == 3

    def mixed(self, wet: float) -> "Response":
        taps = self.taps * wet
        taps[self.lead] += (1 - wet) * (np.eye(2) if self.is_true_stereo else 1)
        return self._replace(taps=taps)


def _read(path: Path | None, column: int | None, rate: int) -> tuple[Array, float, int]:
    """The taps, their rate and their layout. Taps that state no rate are at the input's."""
    if path is not None:
        check_readable(path)
    named_as_audio = path is None or path.suffix.lower() in EXTENSIONS
    if path is not None and not named_as_audio and holds_taps(path):
        taps = read_taps(path, column)
        values, stated, times = taps.values, taps.rate, taps.times
        for note in taps.notes():
            complain(f"{path}: {note}")
        if times is not None and len(times) > 1:
            implied = (len(times) - 1) / (times[-1] - times[0])
            # An index, or times at the input's rate in seconds, milliseconds or microseconds.
            if all(abs(implied / fit - 1) > 0.02 for fit in (1, rate, rate / 1e3, rate / 1e6)):
                complain(
                    f"{path}: times in seconds would mean {implied:.6g} Hz, but the taps are used "
                    f"at the input's {rate} Hz; save them as a WAV file to have them resampled"
                )
        return values[:, None], stated or rate, 0
    if column is not None:
        raise UserError(f"{path or 'standard input'} is not a table of taps; omit --column")
    try:
        with AudioFile(path) as audio:
            return audio.read(), audio.rate, audio.layout
    except NotAudioError:
        if named_as_audio:
            raise
        raise UserError(f"{path} is neither audio nor text; save the taps as UTF-8 text") from None


def _resampled(taps: Array, ratio: Fraction) -> tuple[Array, int]:
    """With the same gain at each frequency; and how many of them come before time 0.

    Those are the filter's ringing, and without them a response that starts at once would lose gain.
    """
    up, down = ratio.numerator, ratio.denominator
    lead = -(-_CROSSINGS * max(up, down) // down)
    return upfirdn(low_pass(lead * down, ratio) * down, taps, up, down, axis=0), lead


def read_response(path: Path | None, column: int | None, audio: AudioFile) -> Response:
    taps, rate, layout = _read(path, column, audio.rate)
    name, (read, channels) = path or "standard input", taps.shape
    true_stereo = (audio.channels, channels) == (2, 4)
    if not (true_stereo or 1 in (channels, audio.channels) or channels == audio.channels):
        raise UserError(
            f"{audio.name} has {audio.channels} channels but {name} has {channels}; the kernel "
            "needs one channel, as many as the input, or four for true stereo"
        )
    ratio, lead = Fraction(audio.rate / rate), 0
    # An interval that was written with few digits is no other rate.
    if abs(ratio - 1) > (0 if isinstance(rate, int) else 1e-3):
        if read * channels * ratio > _MAX_RESAMPLED or not 1 / 1000 < ratio < 1000:
            raise UserError(
                f"{name} is at {rate:g} Hz, too far from the {audio.rate} Hz of {audio.name}; "
                "resample it first"
            )
        ratio = ratio.limit_denominator(int(_MAX_PHASES / max(float(ratio), 1)))
        taps, lead = _resampled(taps, ratio)
        complain(f"{name} is resampled from {rate:g} Hz to {audio.rate} Hz, keeping its gain")
    else:
        ratio = Fraction(1)
    tail = math.ceil(read * ratio) - 1
    return Response(taps.reshape(-1, 2, 2) if true_stereo else taps, read, layout, lead, tail)
