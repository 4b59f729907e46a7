"""A change of rate for a signal that arrives in chunks."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from packconv._problem._solve import RateStream
from packconv._problem.arrays import computed
from packconv._problem.keywords import integer, keywords_of, parse_keywords
from packconv._problem.rates.low_pass import LowPass, coprime_factors, low_pass
from packconv._problem.rates.streams import RateStreams
from packconv._types import Array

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
            samples = computed(chunk, "chunk")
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
