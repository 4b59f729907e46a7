"""Writes audio: to a file that appears whole or not at all, or to standard output."""

import io
import math
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from packconv._cli.audio import layouts
from packconv._cli.audio.encoding import Encoding, too_long
from packconv._cli.audio.wav import WavWriter
from packconv._cli.console import UserError
from packconv._cli.files import written_whole
from packconv._cli.rates import ratio_between, resampler_for
from packconv._cli.signals import held_back
from packconv._extras import require
from packconv._types import Array

Write = Callable[[Array], None]

_FRAMES_IN_A_WRITE = 2**14  # the Vorbis encoder overflows its stack on long writes
_OPUS_BITS = 80_000  # a second, for each channel


class _WatchedFile(io.FileIO):
    """Keeps its first error, which an encoder in C would lose or leave unnamed."""

    error: OSError | None = None

    def write(self, data: Any) -> int:
        view = memoryview(data).cast("B")
        left = view
        try:
            while left and self.error is None:
                left = left[super().write(left) :]
        except OSError as error:
            self.error = error
        return len(view)

    def check(self) -> None:
        if self.error is not None:
            raise self.error


@contextmanager
def _closing(encoder: Any) -> Iterator[Any]:
    try:
        yield encoder
    finally:
        with held_back():
            encoder.close()


@contextmanager
def _opus_writer(file: _WatchedFile, encoding: Encoding) -> Iterator[Write]:
    """libsndfile's cannot change the rate, and Opus has only a few."""
    av, layout = require("av", "audio"), layouts.USUAL_NAMES[encoding.channels]
    with _closing(av.open(file, "w", format="opus")) as container:
        stream = container.add_stream("libopus", encoding.stored_rate, layout=layout, format="flt")
        codec = stream.codec_context
        codec.options = {"mapping_family": str(int(encoding.channels > 2))}  # or 5.0 is scrambled
        codec.bit_rate = _OPUS_BITS * encoding.channels
        ratio = ratio_between(encoding.rate, encoding.stored_rate)
        resampler, step = resampler_for(ratio), math.ceil(_FRAMES_IN_A_WRITE / ratio)
        done = 0

        def encode(frames: Array) -> None:
            nonlocal done
            if len(frames):
                frame = av.AudioFrame.from_ndarray(frames.reshape(1, -1), "flt", layout)
                # Without times, a file of under a second would keep the encoder's delay.
                frame.sample_rate, frame.pts, done = encoding.stored_rate, done, done + len(frames)
                container.mux(stream.encode(frame))

        def write(frames: Array) -> None:
            for at in range(0, len(frames), step):  # so that a very low rate needs little memory
                encode(resampler.process(frames[at : at + step].astype(np.float32)))

        yield write
        with held_back():
            encode(resampler.flush())
            container.mux(stream.encode(None))


@contextmanager
def _writer(file: Any, encoding: Encoding, frames: int | None) -> Iterator[Write]:
    if encoding.is_plain_wav:
        wav = WavWriter(file, *encoding, frames)
        yield wav.write
        wav.close()
    elif encoding.format == "OPUS":
        with _opus_writer(file, encoding) as write:
            yield write
    else:
        order = layouts.VORBIS_ORDER.get(encoding.channels) if encoding.format == "OGG" else None
        with ExitStack() as stack:
            with held_back():
                sound = stack.enter_context(_closing(encoding.sound_file(file)))
            yield lambda frames: sound.write(frames if order is None else frames[:, order])


@contextmanager
def audio_output(path: Path | None, encoding: Encoding, frames: int | None) -> Iterator[Write]:
    """A `path` of None is standard output. `frames` is given only if it is certain."""
    if path is None:
        with _writer(sys.stdout.buffer, encoding, frames) as write:
            yield write
        return

    def write_checked(piece: Array) -> None:
        for at in range(0, len(piece), _FRAMES_IN_A_WRITE):
            with held_back():
                write(piece[at : at + _FRAMES_IN_A_WRITE])
        file.check()
        if encoding.max_bytes and file.tell() > encoding.max_bytes:
            raise too_long(path, encoding)

    try:
        with written_whole(path) as draft, _WatchedFile(draft, "w+") as file:
            with _writer(file, encoding, frames) as write:
                yield write_checked
            file.check()
    except OSError as error:
        raise UserError(
            f"{path} could not be written: {error.strerror}; make room, or choose another OUT"
        ) from None
