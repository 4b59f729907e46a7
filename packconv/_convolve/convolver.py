"""A kernel that is prepared once, for whole signals and for streams."""

from functools import lru_cache
from operator import attrgetter
from typing import Any, cast

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from packconv._arguments.arrays import (
    align_shapes,
    as_array,
    axis_back,
    axis_last,
    check_out,
    choose_dtypes,
    needs_scipy,
    parse_dtype,
    to_numpy,
)
from packconv._arguments.keywords import MODES, integer, keywords_of, parse_keywords, parse_snr_db
from packconv._backends.native import NativeFFT
from packconv._convolve._solve import solve
from packconv._convolve.call import (
    Call,
    asked_dtype,
    parse_sum_axis,
    refuse_one_dimensional_keywords,
)
from packconv._convolve.partitions import Partitions, reach_of_parts
from packconv._convolve.planning import solver_type_for, summed_axes
from packconv._convolve.stream import Fade, Stream, Taps
from packconv._convolve.sums import SumType, is_moderate, terms_last
from packconv._engine._kernels import Kernels
from packconv._engine.rows import Rows
from packconv._engine.solver import run_solver
from packconv._types import Array, DType, Mode

_PICKLE_VERSION = 3
_SHORT_CHUNK = 1024
_aligned = lru_cache(align_shapes)


def _fixed(name: str, source: str) -> Any:
    """Return a read-only property for the keyword `name`, which is stored at `source`."""

    def refuse(self: object, value: object) -> None:
        raise AttributeError(f"{name} cannot be changed; make a new Convolver with {name}=")

    return property(attrgetter(source), refuse, doc=f"The {name} that the Convolver was made with.")


class Convolver:
    """A kernel that is prepared once, for many signals or for a stream.

    Call it on a whole signal, or give the chunks of a stream to `process`. Many threads may call
    it at once, but its stream belongs to one thread at a time. It pickles, with its place in the
    stream.

    Parameters
    ----------
    kernel : array_like
        The taps, which are copied. With `axis`, it may hold a kernel for each row.
    axis : int, optional
        The axis of time, for signals that have channels. If the kernel is N-D and the signal has
        more dimensions still, it must be negative.
    sum_axis : int, optional
        An axis of the broadcast result to sum over, as for `convolve`.
    dtype : dtype, optional
        The type of the results, as for `convolve`.
    **keywords
        `method`, `snr_db`, `packing`, `levels`, `backend`, `block_size` and `workers`, as for
        `convolve`. The default backend is the one in force when the Convolver is made. Each
        parameter can be read as an attribute, but only `kernel` and `snr_db` can be set.

    Examples
    --------
    >>> import packconv
    >>> c = packconv.Convolver([1, 1])
    >>> c([1, 2, 3])
    array([1, 3, 5, 3])
    >>> c.process([1, 2]), c.process([3]), c.flush()
    (array([1, 3]), array([5]), array([3]))
    """

    def __init__(
        self,
        kernel: ArrayLike,
        *,
        axis: int | None = None,
        sum_axis: int | None = None,
        dtype: DTypeLike | None = None,
        **keywords: Any,
    ) -> None:
        if isinstance(axis, tuple):
            raise TypeError(f"axis must be one axis of time, not {axis}; for images, call convolve")
        self._axis = None if axis is None else integer(axis, "axis")
        self._sum_axis = parse_sum_axis(sum_axis, axis, False)
        self._taps = self._hold(to_numpy(kernel, "kernel").copy())
        self._dtype = None if dtype is None else parse_dtype(dtype)
        self._options = parse_keywords("Convolver", keywords)
        self._backend_name = keywords_of(self._options)["backend"]
        self._stream: Stream | None = None
        self._fade: Fade | None = None
        self._faded: Taps | None = None  # kept, since no chunk has the time to free its memory

    def _hold(self, kernel: Array) -> Taps:
        if kernel.size == 0 or kernel.ndim == 0:
            raise ValueError("kernel must be an array of at least one tap")
        if kernel.ndim > 1 and self._axis is None:
            raise ValueError(f"kernel has shape {kernel.shape}; pass axis= or a 1-D kernel")
        kernel.flags.writeable = False
        axis = self._axis if self._axis is not None and kernel.ndim > 1 else 0
        return Taps(kernel, axis_last(kernel, align_shapes(kernel.shape, kernel.shape, axis)[0]))

    axis = _fixed("axis", "_axis")
    sum_axis = _fixed("sum_axis", "_sum_axis")
    dtype = _fixed("dtype", "_dtype")
    method = _fixed("method", "_options.method")
    packing = _fixed("packing", "_options.packing")
    levels = _fixed("levels", "_options.levels")
    backend = _fixed("backend", "_backend_name")
    block_size = _fixed("block_size", "_options.block_size")
    workers = _fixed("workers", "_options.workers")

    @property
    def kernel(self) -> Array:
        """The taps, read-only. Setting them is `set_kernel` without a fade."""
        return self._taps.kernel.view()

    @kernel.setter
    def kernel(self, value: ArrayLike) -> None:
        self.set_kernel(value)

    def set_kernel(self, taps: ArrayLike, fade: int = 0) -> None:
        """Replace the taps between two chunks.

        Later outputs are those of the new taps over the whole input so far.

        Parameters
        ----------
        taps : array_like
            The new kernel, of the same shape as the old one.
        fade : int
            The number of samples over which the outputs pass from the old taps' to the new taps'.
            Output ``i`` of those has the share ``(i + 1) / fade`` of the new, and is a float. If
            another fade is under way, the old taps are the mixture that it has reached.

        Examples
        --------
        >>> import packconv
        >>> c = packconv.Convolver([0.0])
        >>> c.set_kernel([4.0], fade=4)
        >>> c.process([1, 1, 1, 1, 1])
        array([1., 2., 3., 4., 4.])
        """
        kernel, old, stream = to_numpy(taps, "kernel").copy(), self._taps, self._stream
        if kernel.shape != old.kernel.shape:
            raise ValueError(
                f"kernel must keep its shape {old.kernel.shape}, not {kernel.shape}; "
                "pad it with zeros, or make a new Convolver"
            )
        new, fading = self._hold(kernel), None
        if (length := integer(fade, "fade", 0)) > 1:
            if self._dtype is not None and self._dtype.kind in "biu":
                raise TypeError(f"a fade gives fractions, which dtype={self._dtype} cannot hold")
            if self._fade is not None:
                old = self._hold(self._fade.taps_now(old.kernel))
            fading = Fade(old, length)
        if stream is not None and self._taps.partitions is not None:  # so that no chunk has to
            working = self._dtypes(stream.dtype, new, fading, self._dtype)[0]
            self._prepare(stream, working, new, fading)
        self._taps, self._fade, self._faded = new, fading, None

    @property
    def snr_db(self) -> float | None:
        """The floor on the SNR. It may be set between chunks, and holds for each chunk."""
        return self._options.snr_db

    @snr_db.setter
    def snr_db(self, value: float | None) -> None:
        if value is not None and self._options.levels is not None:
            raise ValueError("snr_db cannot be set on a Convolver that was given levels")
        self._options = self._options._replace(snr_db=parse_snr_db(value))

    def __call__(
        self, signal: ArrayLike, mode: Mode = "full", *, out: Array | None = None
    ) -> Array:
        """Return the convolution of a whole signal, and leave the stream as it is.

        Parameters
        ----------
        signal : array_like
            The signal, which may be shorter than the kernel.
        mode : {"full", "same", "valid"}
            As in SciPy, with the signal as the first input.
        out : ndarray, optional
            The array to fill, as for `convolve`.

        Returns
        -------
        ndarray
            The convolution.
        """
        if not isinstance(mode, str) or mode not in MODES:
            raise ValueError(f"mode must be one of {MODES}; a packing goes to Convolver itself")
        call = Call(mode, self._options, self._axis, self._dtype, sum_axis=self._sum_axis)
        taps = self._taps
        held = self._kernels(taps, ()) if taps.is_shared and self._sum_axis is None else None
        samples = as_array(signal, "signal")
        self._check_axis(samples.shape)
        return cast(Array, solve(samples, taps.kernel, call, out, held=held))

    def _check_axis(self, shape: tuple[int, ...]) -> None:
        """Refuse an axis that means one thing in the kernel and another in the signal."""
        ndim = self._taps.kernel.ndim
        if 1 < ndim < len(shape) and self._axis is not None and self._axis >= 0:
            raise ValueError(
                f"axis={self._axis} is not the same axis in the kernel's {self.kernel.shape} "
                f"and the signal's {shape}; make the Convolver with axis={self._axis - ndim}"
            )

    def process(self, chunk: ArrayLike, out: Array | None = None) -> Array:
        """Return the next outputs of the stream, as many as the chunk has samples.

        Parameters
        ----------
        chunk : array_like
            The next samples, of any number. Its other axes must stay the same until `flush`. A
            wider type widens the results from here on.
        out : ndarray, optional
            The array to fill, as for `convolve`. It may be the chunk itself.

        Returns
        -------
        ndarray
            The next outputs of the full convolution.
        """
        samples = given = to_numpy(chunk, "chunk")
        rows: tuple[int, ...] = ()
        if self._axis is not None:
            self._check_axis(samples.shape)
            index, rows = _aligned(samples.shape, self._taps.kernel.shape, self._axis)
            samples = axis_last(samples, index)
        elif samples.ndim != 1:
            raise ValueError(
                f"chunk has shape {samples.shape}; pass axis= to Convolver, or 1-D chunks"
            )
        stream, count = self._stream, samples.shape[-1]
        if stream is not None and rows != stream.rows:
            raise ValueError(
                f"chunk has rows of shape {rows}, not the stream's {stream.rows}; "
                "call flush() first"
            )
        seen = samples.dtype
        if stream is not None and stream.dtype != seen:
            seen = np.result_type(stream.dtype, seen) if count else stream.dtype
        asked = self._dtype if out is None else asked_dtype(self._dtype, out)
        working, dtype = self._dtypes(seen, self._taps, self._fade, asked)
        result = np.empty((*self._summed(rows), count), dtype)
        shaped = self._shaped(result, rows)
        if out is not None:
            check_out(out, shaped.shape)
        if count and all(rows):
            table = self._table(samples, rows)
            if stream is not None and table.shape[:-1] != stream.buffer.shape[:-1]:
                raise ValueError("chunk has other channels than the stream; call flush() first")
            if stream is None:
                stream = self._new_stream(table[..., :0], 0, rows)
                if self._suits_parts(count):  # begin again, so that the caches end up warm
                    self._prepare(stream, working, self._taps, self._fade)
                    self._stream = stream
                    return self.process(given, out)
            stream = stream.extended(table, seen)
            self._fill(stream, working, result, count)
            self._stream = stream.after(table)
        else:
            result[...] = 0
        if fade := self._fade:
            is_over = fade.done + count >= fade.length
            self._fade = None if is_over else Fade(fade.old, fade.length, fade.done + count)
            self._faded = fade.old
        if out is None:
            return shaped
        out[...] = shaped
        return out

    def flush(self) -> Array:
        """End the stream and any fade, so that the next chunk starts a new one.

        Returns
        -------
        ndarray
            The rest of the full convolution, which is one sample shorter than the kernel.
        """
        stream, taps = self._stream, self._taps
        rows, seen = (
            (stream.rows, stream.dtype) if stream else (taps.along.shape[:-1], taps.kernel.dtype)
        )
        working, dtype = self._dtypes(seen, taps, self._fade, self._dtype)
        # Under sum_axis, only a chunk could give a 1-D kernel its channels.
        out = np.zeros((*(rows and self._summed(rows)), taps.along.shape[-1] - 1), dtype)
        if stream is not None and out.size:
            self._fill(stream, working, out, 0)
        self._stream = self._fade = self._faded = None
        if taps.partitions is not None:
            taps.partitions.forget()
        return self._shaped(out, rows)

    def _new_stream(self, history: Array, time: int, rows: tuple[int, ...]) -> Stream:
        taps = self._taps.along.shape[-1]
        return Stream.of(
            history, time, reach_of_parts(taps) if self._suits_parts(1) else taps, rows
        )

    def _axes(self, rows: tuple[int, ...]) -> tuple[int, int]:
        """Return where ``sum_axis`` is among those rows, and the result's axis of time."""
        return summed_axes(self._sum_axis, self._axis or 0, len(rows) + 1)

    def _summed(self, rows: tuple[int, ...]) -> tuple[int, ...]:
        """Return the shape of the result but for its time."""
        if self._sum_axis is None:
            return rows
        axis = self._axes(rows)[0]
        return rows[:axis] + rows[axis + 1 :]

    def _table(self, array: Array, rows: tuple[int, ...]) -> Array:
        """Return an input whose time is last as a solver takes it: in 2-D, or as terms to sum."""
        if self._sum_axis is not None:
            return terms_last(array, len(rows) + 1, self._axes(rows)[0])  # type: ignore[no-any-return]
        if not rows:
            return array[None]
        if array.shape[:-1] != rows:
            array = np.broadcast_to(array, (*rows, array.shape[-1]))
        return array.reshape(-1, array.shape[-1])

    def _dtypes(
        self, signal: DType, taps: Taps, fade: Fade | None, asked: DType | None
    ) -> tuple[DType, DType]:
        options, kernel = self._options, taps.kernel.dtype
        if fade is not None:
            kernel = np.result_type(kernel, fade.old.kernel.dtype)
        working, result = choose_dtypes(signal, kernel, asked, options.approximate or bool(fade))
        if needs_scipy(working):
            cure = "convert the input to float64"
            refuse_one_dimensional_keywords(Call("full", options), f"with {working}", cure)
        return working, result

    def _shaped(self, out: Array, rows: tuple[int, ...]) -> Array:
        return out if out.ndim == 1 else axis_back(out, self._axes(rows)[1])

    def _kernels(self, taps: Taps, rows: tuple[int, ...]) -> Kernels:
        """Return the cached `Kernels` for rows of that shape."""
        if (kept := taps.prepared.get(rows)) is None:
            is_one = taps.is_shared and self._sum_axis is None
            table = taps.along.reshape(-1) if is_one else self._table(taps.along, rows)
            kept = taps.prepared[rows] = Kernels(table, taps.is_shared)
        return kept

    def _fill(self, stream: Stream, working: DType, out: Array, count: int) -> None:
        """Fill `out` with the outputs from `count` samples before the stream's end on."""
        self._convolve(self._taps, stream, working, out, count)
        if self._fade is not None:
            old = np.empty_like(out)
            self._convolve(self._fade.old, stream, working, old, count)
            self._fade.blend(old, out)

    def _convolve(self, taps: Taps, stream: Stream, working: DType, out: Array, count: int) -> None:
        if count and (sums := self._convolve_in_parts(taps, stream, working, count)) is not None:
            out[...] = sums.reshape(out.shape)
            return
        signal, is_summed = stream.last(count), self._sum_axis is not None
        targets = out[..., None, :] if is_summed else out.reshape(-1, out.shape[-1])
        work = Rows(signal, self._kernels(taps, stream.rows), signal.shape[-1] - count, targets)
        solver_type = SumType() if is_summed else solver_type_for(working)
        run_solver(solver_type, working, self._options, work.trimmed())

    def _suits_parts(self, count: int) -> bool:
        """Return whether chunks of that length pay for parts, and the keywords allow them."""
        options = self._options
        if options.companded or options.method == "direct":
            return False
        if options.backend is not None and not isinstance(options.backend, NativeFFT):
            return False
        is_long = self._taps.along.shape[-1] > 4 * max(count, _SHORT_CHUNK)
        return is_long or (self._sum_axis is not None and count <= _SHORT_CHUNK)

    def _prepare(self, stream: Stream, working: DType, taps: Taps, fade: Fade | None) -> None:
        for each in [taps, fade.old] if fade else [taps]:
            self._convolve_in_parts(each, stream, working, 0)

    def _convolve_in_parts(
        self, taps: Taps, stream: Stream, working: DType, count: int
    ) -> Array | None:
        """Return the stream's last `count` outputs in 2-D, or None if parts cannot give them."""
        if not (working.char in "fdFD" and self._suits_parts(count)):
            return None
        signal, parts = stream.last(count), taps.partitions
        if self._sum_axis is None:
            signal = signal[:, None]
        if parts is None or (parts.dtype, parts.inputs) != (working, signal.shape[:-1]):
            kernels = self._kernels(taps, stream.rows).array
            if not is_moderate(kernels, working):
                return None
            if self._sum_axis is None:
                kernels = kernels.reshape(-1, 1, kernels.shape[-1])
            parts = Partitions(kernels.astype(working, copy=False), signal.shape[:-1])
            taps.partitions = parts
        return parts.convolve(signal, stream.time, count)

    def __getstate__(self) -> dict[str, Any]:
        """Return the state as plain values, in the format that docs/formats.md describes."""
        keywords = keywords_of(self._options) | {"axis": self._axis, "dtype": self._dtype}
        keywords["sum_axis"] = self._sum_axis
        state = {"version": _PICKLE_VERSION, "kernel": self._taps.kernel, "keywords": keywords}
        if (stream := self._stream) is not None:
            history = stream.last().astype(stream.dtype)
            state.update(rows=stream.rows, history=history, samples=stream.time)
        if (fade := self._fade) is not None:
            state["fade"] = {"kernel": fade.old.kernel, "length": fade.length, "done": fade.done}
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        if state["version"] > _PICKLE_VERSION:
            raise ValueError("this Convolver was pickled by a later packconv; upgrade to load it")
        Convolver.__init__(self, state["kernel"], **state["keywords"])
        if (history := state.get("history")) is not None:
            time = state.get("samples", history.shape[-1])
            self._stream = self._new_stream(history, time, state["rows"])
        if fade := state.get("fade"):
            self._fade = Fade(self._hold(fade["kernel"].copy()), fade["length"], fade["done"])
