"""Makes and reads files with FFmpeg's libraries, as its command would."""

import io

import numpy as np
import pytest
from support import RATE


class _Pipe:
    """It cannot seek, so a header keeps the sizes that it began with."""

    def __init__(self, file):
        self.write = file.write


def encoded(audio, container, codec, *, layout=None, rate=RATE, pipe=False, bits=None, **options):
    av = pytest.importorskip("av")
    file, layout = io.BytesIO(), layout or {1: "mono", 2: "stereo"}[audio.shape[1]]
    with av.open(_Pipe(file) if pipe else file, "w", format=container) as output:
        stream = output.add_stream(codec, rate, {"strict": "-2", **options}, layout=layout)
        stream.codec_context.bit_rate = bits or 0
        for at in range(0, len(audio), 4096):
            piece = audio[at : at + 4096].astype("f", "C").reshape(1, -1)
            frame = av.AudioFrame.from_ndarray(piece, "flt", layout)
            frame.sample_rate, frame.pts = rate, at
            output.mux(stream.encode(frame))
        output.mux(stream.encode(None))
    return file.getvalue()


def decoded(path):
    """The samples, their rate and their layout. What cannot be decoded is passed over."""
    av = pytest.importorskip("av")
    pieces, to_floats = [], av.AudioResampler("dbl")
    with av.open(str(path)) as container:
        for packet in container.demux(audio=0):
            try:
                pieces += [out for frame in packet.decode() for out in to_floats.resample(frame)]
            except av.InvalidDataError:
                continue
        layout = container.streams.audio[0].codec_context.layout
    samples = np.concatenate([piece.to_ndarray()[0] for piece in pieces])
    return samples.reshape(-1, layout.nb_channels), pieces[0].sample_rate, layout.name
