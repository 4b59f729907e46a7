"""A change of rate for a signal that arrives in chunks."""

from typing import Any

import numpy as np
from numpy.lib.array_utils import normalize_axis_index
from numpy.typing import ArrayLike

from packconv._arguments.arrays import to_numpy
from packconv._arguments.keywords import integer, keywords_of, parse_keywords
from packconv._engine.options import Options
from packconv._resample._stream import RateStream
from packconv._resample.functions import resampled_dtype, with_length
from packconv._resample.low_pass import LowPass, coprime_factors, low_pass
from packconv._resample.rates import RateChange, Resample, rate_solver
from packconv._types import Array, DType


def _copy(signal: Array, start: int, out: Array) -> None:
    out[...] = signal[..., start : start + out.shape[-1]]


class StreamFilter:
    """A low-pass filter, prepared for a stream of samples of one type. With none, it copies."""

    def __init__(self, low_pass: LowPass | None, signal: DType, options: Options) -> None:
        self.change, self._options = RateChange(np.ones(1), 1, 1, 0), options
        #: The types of the samples that a stream keeps, and of its outputs.
        self.kept = self.result = signal
        self._is_copy, self._kinds = low_pass is None, str(signal.kind)
        self._by_core: dict[bool, Resample] = {}
        self._by_size: dict[int, Resample] = {}
        if low_pass is not None:
            # The length is not known, so take the largest overhang: NaN reaches all that it could.
            self.change = low_pass.change(signal, low_pass.up - 1)
            self._kinds += self.change.kernel.dtype.kind
            self.result = resampled_dtype(signal, self.change.kernel.dtype)
            self.kept = self.result if signal.kind == "c" else np.finfo(self.result).dtype

    def for_size(self, outputs: int) -> Resample:
        """Return the function that computes up to so many outputs fastest."""
        if self._is_copy or outputs in self._by_size:
            return self._by_size.get(outputs, _copy)
        kernel, up, down, _ = self.change
        solver = rate_solver(
            len(kernel), up, down, outputs, self._kinds, self.result, self._options
        )
        if solver.is_polyphase not in self._by_core:
            self._by_core[solver.is_polyphase] = solver.bind(kernel, True)
        return self._by_size.setdefault(outputs, self._by_core[solver.is_polyphase])


class RateStreams:
    """Makes streams along `axis`. Without a `low_pass` the rates are equal, and they copy."""

    def __init__(self, low_pass: LowPass | None, axis: int, options: Options) -> None:
        self.low_pass, self.axis, self.options = low_pass, axis, options
        self._prepared: dict[DType, StreamFilter] = {}

    def resume(self, history: Array, samples: int, dtype: DType) -> RateStream:
        """Return a stream of that type, after so many `samples`, which end with `history`."""
        if dtype not in self._prepared:
            self._prepared[dtype] = StreamFilter(self.low_pass, dtype, self.options)
        prepared, axis = self._prepared[dtype], self.axis % history.ndim
        return RateStream(prepared, history.astype(prepared.kept), samples, axis, dtype)

    def begin(self, shape: tuple[int, ...], dtype: DType) -> RateStream:
        """Return a new stream, for chunks like one of this shape and type."""
        return self.resume(np.empty(self._channels(shape), dtype), 0, dtype)

    def for_chunk(self, stream: RateStream | None, chunk: Array) -> RateStream:
        """Return `stream` if it can take the chunk, or else a new or a wider one that can."""
        if stream is None or not stream.samples:
            return self.begin(chunk.shape, chunk.dtype)
        history = stream.history
        if self._channels(chunk.shape) != self._channels(history.shape):
            expected = ", ".join(str(n or "any") for n in self._channels(history.shape))
            raise ValueError(
                f"chunk has shape {chunk.shape}, but the stream's chunks have ({expected}); "
                "call flush() before a stream with other channels"
            )
        dtype = np.result_type(stream.dtype, chunk.dtype) if chunk.size else stream.dtype
        return stream if dtype == stream.dtype else self.resume(history, stream.samples, dtype)

    def _channels(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        """Return the shape of a chunk with these channels and no samples."""
        return with_length(shape, normalize_axis_index(self.axis, len(shape), "chunk"), 0)


_PICKLE_VERSION = 1


class Resampler:
    """A change of rate by ``up / down``, for a signal that arrives in chunks.

    The results of `process` and then `flush`, joined along `axis`, are `resample_poly` of the
    whole signal. A Resampler belongs to one thread at a time. It pickles, with its place in the
    stream.

    Parameters
    ----------
    up, down : int
        The factors, such as 160 and 147 for 44.1 kHz to 48 kHz. The two rates will do too.
    window : str, tuple or array_like
        The window of the low-pass filter, or the filter's taps, as for `resample_poly`.
    axis : int
        The axis of time in each chunk. The others hold channels.
    **keywords
        method, snr_db, packing, levels, backend, block_size and workers, as for `upfirdn`.

    Examples
    --------
    >>> import numpy as np, packconv
    >>> resampler = packconv.Resampler(1, 8)
    >>> resampler.latency
    11
    >>> [len(resampler.process(np.ones(800))) for _ in range(3)], len(resampler.flush())
    ([89, 100, 100], 11)
    """

    def __init__(
        self, up: int, down: int, window: Any = ("kaiser", 5.0), axis: int = 0, **keywords: Any
    ) -> None:
        up, down = coprime_factors(up, down)
        axis, options = integer(axis, "axis"), parse_keywords("Resampler", keywords)
        given = None if up == down else low_pass(window, up, down)
        self._streams = RateStreams(given and given._replace(taps=given.taps.copy()), axis, options)
        self._stream: RateStream | None = None

    @property
    def latency(self) -> int:
        """How many outputs are held back until later input, or `flush`, completes them."""
        return self._streams.low_pass.latency if self._streams.low_pass else 0

    def process(self, chunk: ArrayLike) -> Array:
        """Return the outputs that this chunk completes.

        Parameters
        ----------
        chunk : array_like
            The next samples, of any number, even 0. Its channels must stay the same until `flush`.

        Returns
        -------
        ndarray
            The next outputs, at the new rate.
        """
        samples: Any = chunk
        stream = self._stream
        if stream is None or not stream.takes(samples):
            samples = to_numpy(chunk, "chunk")
            if stream is not None and stream.samples and samples.shape == (0,):  # such as []
                samples = np.take(stream.history, [], self._streams.axis)
            stream = self._streams.for_chunk(stream, samples)
        outputs = stream.process(samples)
        self._stream = stream
        return outputs

    def flush(self) -> Array:
        """End the stream, so that the next chunk starts a new one.

        Returns
        -------
        ndarray
            The outputs that were held back, computed as if zeros followed.
        """
        stream = self._stream
        if stream is None:
            return np.empty(0)
        outputs = stream.flush()
        self._stream = self._streams.begin(outputs.shape, stream.dtype)
        return outputs

    def __getstate__(self) -> dict[str, Any]:
        """Return the state as plain values, in the format that docs/formats.md describes."""
        streams, stream = self._streams, self._stream
        state: dict[str, Any] = {
            "version": _PICKLE_VERSION,
            "filter": streams.low_pass and streams.low_pass._asdict(),
            "keywords": keywords_of(streams.options) | {"axis": streams.axis},
        }
        if stream is not None:
            state.update(history=stream.history.copy(), samples=stream.samples, dtype=stream.dtype)
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        if state["version"] > _PICKLE_VERSION:
            raise ValueError("this Resampler was pickled by a later packconv; upgrade to load it")
        Resampler.__init__(self, 1, 1, **state["keywords"])
        self._streams.low_pass = state["filter"] and LowPass(**state["filter"])
        if "history" in state:
            self._stream = self._streams.resume(state["history"], state["samples"], state["dtype"])
