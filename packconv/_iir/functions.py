"""SciPy's filters of second-order sections."""

from typing import Any, Literal, cast, overload

import numpy as np
from numpy.lib.array_utils import normalize_axis_index
from numpy.typing import ArrayLike

from packconv._arguments.arrays import axis_back, axis_last, to_numpy
from packconv._arguments.keywords import integer, parse_options
from packconv._iir.cascade import Cascade, obstacle
from packconv._scipy import call_unpatched
from packconv._types import Array, DType


def check_sosfilt(sos: Any, x: Any, axis: Any, zi: Any) -> tuple[Array, Array, int, Any, DType]:
    """Return the arguments as arrays and an axis from 0 up, and the type of the result."""
    sos, x = np.atleast_2d(to_numpy(sos, "sos")), to_numpy(x, "x")
    if sos.shape[1:] != (6,):
        raise ValueError(f"sos array must be shape (n_sections, 6), not {sos.shape}")
    if not (sos[:, 3] == 1).all():
        raise ValueError("sos[:, 3] should be all ones; divide each section by that coefficient")
    if not x.ndim:
        raise ValueError("x must be at least 1-D")
    axis = normalize_axis_index(integer(axis, "axis"), x.ndim)
    if zi is None:
        return sos, x, axis, None, np.result_type(sos, x)
    zi, shape = to_numpy(zi, "zi"), (len(sos), *x.shape[:axis], 2, *x.shape[axis + 1 :])
    if zi.shape != shape:
        raise ValueError(f"Invalid zi shape: for this sos and x it must be {shape}, not {zi.shape}")
    return sos, x, axis, zi, np.result_type(sos, x, zi)


def solve_sosfilt(
    sos: Array, x: Array, axis: int, zi: Array | None, dtype: DType, workers: int | None
) -> Any:
    """Return what SciPy would, laid out in memory as it would, if there is no `obstacle`."""
    rows, order = (
        axis_last(x, axis),
        (*range(1, axis + 1), *range(axis + 2, x.ndim + 1), 0, axis + 1),
    )
    states = np.zeros((*rows.shape[:-1], len(sos), 2), dtype)
    if zi is not None:
        states[...] = zi.transpose(order)
    y = Cascade(sos.astype(dtype), True, workers).filter(rows, states.reshape(-1, 2 * len(sos)))
    y = axis_back(y, axis)
    return y if zi is None else (y, states.transpose(np.argsort(order)))


@overload
def sosfilt(
    sos: ArrayLike, x: ArrayLike, axis: int = ..., zi: None = ..., *, workers: int | None = ...
) -> Array: ...
@overload
def sosfilt(
    sos: ArrayLike, x: ArrayLike, axis: int = ..., *, zi: ArrayLike, workers: int | None = ...
) -> tuple[Array, Array]: ...
@overload
def sosfilt(
    sos: ArrayLike, x: ArrayLike, axis: int, zi: ArrayLike, *, workers: int | None = ...
) -> tuple[Array, Array]: ...
def sosfilt(
    sos: ArrayLike,
    x: ArrayLike,
    axis: int = -1,
    zi: ArrayLike | None = None,
    *,
    workers: int | None = None,
) -> Any:
    """Apply a recursive filter of second-order sections, as ``scipy.signal.sosfilt`` does.

    The result has SciPy's bits. Complex, long double and object values, and more than 32 sections,
    are left to SciPy.

    Parameters
    ----------
    sos : array_like
        The filter, of shape (sections, 6), as SciPy's designs give it with ``output="sos"``.
    x : array_like
        The signal.
    axis : int
        The axis to filter along.
    zi : array_like, optional
        The filter's first state, of shape ``(sections, ..., 2, ...)``, where the 2 takes the place
        of `axis` in the shape of `x`. The default is zeros.
    workers : int, optional
        The number of threads, as for `convolve`. It changes no bit of the result.

    Returns
    -------
    y : ndarray
        The filtered signal.
    zf : ndarray
        The filter's last state, if `zi` was given.

    Examples
    --------
    >>> import packconv
    >>> packconv.sosfilt([[1, 0, 0, 1, -0.5, 0]], [8, 0, 0, 0])
    array([8., 4., 2., 1.])
    """
    import scipy.signal

    workers = parse_options(workers=workers).workers
    sos, x, axis, zi, dtype = checked = check_sosfilt(sos, x, axis, zi)
    if not (x.size and sos.size) or obstacle(dtype, 2 * len(sos), True):
        return call_unpatched(scipy.signal.sosfilt, sos, x, axis, zi)
    return solve_sosfilt(*checked, workers)


def _pad(rows: Array, padtype: str | None, length: int) -> Array:
    """Return so many samples to go before the rows, in the rows' own type."""
    end, mirrored = rows[..., :1], rows[..., length:0:-1]
    if padtype == "constant":
        return end.repeat(length, -1)
    return 2 * end - mirrored if padtype == "odd" else mirrored


def sosfiltfilt(
    sos: ArrayLike,
    x: ArrayLike,
    axis: int = -1,
    padtype: Literal["odd", "even", "constant"] | None = "odd",
    padlen: int | None = None,
    *,
    workers: int | None = None,
) -> Array:
    """Apply a recursive filter forwards and then backwards, as ``scipy.signal.sosfiltfilt`` does.

    That shifts no frequency in time. The result has SciPy's bits.

    Parameters
    ----------
    sos, x, axis, workers
        As for `sosfilt`.
    padtype : {"odd", "even", "constant", None}
        How to extend the signal at both ends before it is filtered.
    padlen : int, optional
        By how many samples, which must be fewer than the signal has. The default is about six for
        each section.

    Returns
    -------
    ndarray
        The filtered signal, in the shape of `x`.

    Examples
    --------
    >>> import packconv
    >>> packconv.sosfiltfilt([[0.5, 0.5, 0, 1, 0, 0]], [0, 0, 4, 0, 0], padlen=0)
    array([0., 1., 2., 1., 0.])
    """
    import scipy.signal

    workers = parse_options(workers=workers).workers
    sos, x, axis, _, dtype = check_sosfilt(sos, x, axis, None)
    if padtype not in ("odd", "even", "constant", None):
        raise ValueError(f"padtype must be 'even', 'odd', 'constant', or None, not {padtype!r}")
    if padlen is None:
        padlen = 3 * (2 * len(sos) + 1 - int((sos[:, 2::3] == 0).sum(0).min()))
    padlen = 0 if padtype is None else integer(padlen, "padlen", 0)
    if x.shape[axis] <= padlen:
        raise ValueError(
            f"The length of the input vector x must be greater than padlen, which is {padlen}; "
            "pass a smaller padlen"
        )
    is_plain = x.size and sos.size and sos.dtype.char in "fd" and x.dtype.kind != "b"
    if not is_plain or obstacle(dtype, 2 * len(sos), True):
        result: Array = call_unpatched(scipy.signal.sosfiltfilt, sos, x, axis, padtype, padlen)
        return result
    # The extensions are filtered apart, which saves a copy of the signal.
    rows, cascade = axis_last(x, axis), Cascade(sos.astype(dtype), True, workers)
    before, after = _pad(rows, padtype, padlen), _pad(rows[..., ::-1], padtype, padlen)[..., ::-1]
    steady = call_unpatched(scipy.signal.sosfilt_zi, sos).ravel()

    def states_for(first: Array, second: Array) -> Array:
        """Return the states after the `first` samples, or steady on the second's if it has none."""
        level = (first if padlen else second)[..., 0].reshape(-1, 1)
        states = np.ascontiguousarray(steady * level, dtype)
        cascade.filter(first, states)
        return states

    states = states_for(before, rows)
    y = cascade.filter(rows, states)
    after = cascade.filter(after, states)
    cascade.filter_in_place(y[..., ::-1], states_for(after[..., ::-1], y[..., ::-1]))
    return cast(Array, axis_back(y, axis))
