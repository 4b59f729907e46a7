"""A kernel that is prepared once, for whole signals and for streams."""

from functools import partial
from operator import attrgetter
from typing import Any, cast

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from packconv._arguments.arrays import (
    align_shapes,
    as_array,
    axis_last,
    choose_dtypes,
    needs_scipy,
    parse_dtype,
    to_numpy,
)
from packconv._arguments.keywords import MODES, integer, keywords_of, parse_keywords, parse_snr_db
from packconv._convolve._solve import solve
from packconv._convolve.call import Call, parse_sum_axis, refuse_one_dimensional_keywords
from packconv._convolve.planning import solver_type_for, summed_axes
from packconv._convolve.stream import Stream
from packconv._convolve.sums import SumType, terms_last
from packconv._engine._kernels import Kernels
from packconv._engine.rows import Rows
from packconv._engine.solver import run_solver
from packconv._types import Array, DType, Mode

_PICKLE_VERSION = 2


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
        self._axis = None if axis is None else integer(axis, "axis")
        self._sum_axis = parse_sum_axis(sum_axis, axis, False)
        self._hold(to_numpy(kernel, "kernel").copy())
        self._dtype = None if dtype is None else parse_dtype(dtype)
        self._options = parse_keywords("Convolver", keywords)
        self._backend_name = keywords_of(self._options)["backend"]
        self._stream: Stream | None = None
        self._rows: tuple[int, ...] = ()  # the stream's shape but for its axis

    def _hold(self, kernel: Array) -> None:
        if kernel.size == 0 or kernel.ndim == 0:
            raise ValueError("kernel must be an array of at least one tap")
        if kernel.ndim > 1 and self._axis is None:
            raise ValueError(f"kernel has shape {kernel.shape}; pass axis= or a 1-D kernel")
        kernel.flags.writeable = False
        axis = self._axis if self._axis is not None and kernel.ndim > 1 else 0
        self._along = axis_last(kernel, align_shapes(kernel.shape, kernel.shape, axis)[0])
        self._kernel, self._shared = kernel, kernel.size == self._along.shape[-1]
        self._prepared: dict[tuple[object, ...], Kernels] = {}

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
        """The taps, read-only. They may be replaced between chunks by others of the same shape.

        Later outputs are then those of the new taps over the whole input so far.
        """
        return self._kernel.view()

    @kernel.setter
    def kernel(self, value: ArrayLike) -> None:
        kernel = to_numpy(value, "kernel").copy()
        if kernel.shape != self._kernel.shape:
            raise ValueError(
                f"kernel must keep its shape {self._kernel.shape}, not {kernel.shape}; "
                "pad it with zeros, or make a new Convolver"
            )
        self._hold(kernel)
        if self._stream is not None:
            self._stream.ahead = {}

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
        held = self._kernels((), None) if self._shared and self._sum_axis is None else None
        samples = as_array(signal, "signal")
        self._check_axis(samples.shape)
        return cast(Array, solve(samples, self._kernel, call, out, held=held))

    def _check_axis(self, shape: tuple[int, ...]) -> None:
        """Refuse an axis that means one thing in the kernel and another in the signal."""
        ndim = self._kernel.ndim
        if 1 < ndim < len(shape) and self._axis is not None and self._axis >= 0:
            raise ValueError(
                f"axis={self._axis} is not the same axis in the kernel's {self._kernel.shape} "
                f"and the signal's {shape}; make the Convolver with axis={self._axis - ndim}"
            )

    def process(self, chunk: ArrayLike) -> Array:
        """Return the next outputs of the stream, as many as the chunk has samples.

        Parameters
        ----------
        chunk : array_like
            The next samples, of any number. Its other axes must stay the same until `flush`. A
            wider type widens the results from here on.

        Returns
        -------
        ndarray
            The next outputs of the full convolution.
        """
        samples = to_numpy(chunk, "chunk")
        rows: tuple[int, ...] = ()
        if self._axis is not None:
            self._check_axis(samples.shape)
            index, rows = align_shapes(samples.shape, self._kernel.shape, self._axis)
            samples = axis_last(samples, index)
        elif samples.ndim != 1:
            raise ValueError(
                f"chunk has shape {samples.shape}; pass axis= to Convolver, or 1-D chunks"
            )
        stream, count = self._stream, samples.shape[-1]
        if stream is not None and rows != self._rows:
            raise ValueError(
                f"chunk has rows of shape {rows}, not the stream's {self._rows}; call flush() first"
            )
        seen = samples.dtype
        if stream is not None and stream.dtype != seen:
            seen = np.result_type(stream.dtype, seen) if count else stream.dtype
        working, result = self._dtypes(seen)
        out = np.zeros((*self._summed(rows), count), result)
        if count and all(rows):
            table = self._table(samples, rows)
            if stream is not None and table.shape[:-1] != stream.history.shape[:-1]:
                raise ValueError("chunk has other channels than the stream; call flush() first")
            stream = stream or Stream(self._along.shape[-1], table[..., :0].copy(), {})
            # Parts of the kernel can be added up only in floats, and only at full precision.
            sum_as = working if working.kind in "fc" and not self._options.companded else None
            convolve = partial(self._convolve, rows, working)
            stream.process(table, self._targets(out), convolve, sum_as)
            self._stream, self._rows = stream, rows
        return self._shaped(out, rows)

    def flush(self) -> Array:
        """End the stream, so that the next chunk starts a new one.

        Returns
        -------
        ndarray
            The rest of the full convolution, which is one sample shorter than the kernel.
        """
        stream, taps = self._stream, self._along.shape[-1]
        if stream is None:
            rows, result = self._along.shape[:-1], self._dtypes(self._kernel.dtype)[1]
            if self._sum_axis is not None and not rows:  # only a chunk could give it channels
                return np.zeros(taps - 1, result)
            return self._shaped(np.zeros((*self._summed(rows), taps - 1), result), rows)
        history, rows = stream.history, self._rows
        working, result = self._dtypes(history.dtype)
        out = np.empty((*self._summed(rows), taps - 1), result)
        if out.size:
            self._convolve(rows, working, None, history, history.shape[-1], self._targets(out))
        self._stream = None
        return self._shaped(out, rows)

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
        return np.broadcast_to(array, (*rows, array.shape[-1])).reshape(-1, array.shape[-1])

    def _targets(self, out: Array) -> Array:
        return out.reshape(-1, out.shape[-1]) if self._sum_axis is None else out[..., None, :]

    def _dtypes(self, signal: DType) -> tuple[DType, DType]:
        options = self._options
        working, result = choose_dtypes(
            signal, self._kernel.dtype, self._dtype, options.approximate
        )
        if needs_scipy(working):
            cure = "convert the input to float64"
            refuse_one_dimensional_keywords(Call("full", options), f"with {working}", cure)
        return working, result

    def _shaped(self, out: Array, rows: tuple[int, ...]) -> Array:
        return out if out.ndim == 1 else np.moveaxis(out, -1, self._axes(rows)[1])

    def _kernels(self, rows: tuple[int, ...], taps: tuple[int, int] | None) -> Kernels:
        """Return the cached `Kernels` for rows of that shape: all taps, or the range `taps`."""
        if (kept := self._prepared.get((rows, taps))) is None:
            is_one = self._shared and self._sum_axis is None
            table = self._along.reshape(-1) if is_one else self._table(self._along, rows)
            kept = Kernels(table if taps is None else table[..., slice(*taps)], self._shared)
            self._prepared[rows, taps] = kept
        return kept

    def _convolve(
        self,
        rows: tuple[int, ...],
        working: DType,
        taps: tuple[int, int] | None,
        signal: Array,
        start: int,
        out: Array,
    ) -> None:
        """Fill `out`, as a stream's ``Convolve``. A range of the taps gets full precision."""
        options = self._options if taps is None else self._options.full_precision()
        work = Rows(signal, self._kernels(rows, taps), start, out).trimmed()
        solver_type = solver_type_for(working) if self._sum_axis is None else SumType()
        run_solver(solver_type, working, options, work)

    def __getstate__(self) -> dict[str, Any]:
        """Return the state as plain values, in the format that docs/formats.md describes."""
        keywords = keywords_of(self._options) | {"axis": self._axis, "dtype": self._dtype}
        keywords["sum_axis"] = self._sum_axis
        state = {"version": _PICKLE_VERSION, "kernel": self._kernel, "keywords": keywords}
        if self._stream is not None:
            ahead = {first: share.copy() for first, share in self._stream.ahead.items()}
            state.update(rows=self._rows, history=self._stream.history.copy(), ahead=ahead)
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        if state["version"] > _PICKLE_VERSION:
            raise ValueError("this Convolver was pickled by a later packconv; upgrade to load it")
        Convolver.__init__(self, state["kernel"], **state["keywords"])
        if "history" in state:
            self._rows = state["rows"]
            self._stream = Stream(self._along.shape[-1], state["history"], state["ahead"])
