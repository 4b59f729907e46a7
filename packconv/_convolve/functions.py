"""The two main functions."""

from typing import cast

from numpy.typing import ArrayLike, DTypeLike

from packconv._convolve._solve import parse_call, solve
from packconv._convolve.masks import with_holes
from packconv._types import Array, Edges, Levels, Method, Mode, Normalize, Packing


def convolve(
    in1: ArrayLike,
    in2: ArrayLike,
    mode: Mode | Packing = "full",
    method: Method = "auto",
    *,
    snr_db: float | None = None,
    packing: Packing | None = None,
    levels: Levels | None = None,
    backend: str | None = None,
    block_size: int | None = None,
    workers: int | None = None,
    axis: int | tuple[int, ...] | None = None,
    sum_axis: int | None = None,
    dtype: DTypeLike | None = None,
    out: Array | None = None,
    boundary: Edges = "zeros",
) -> Array:
    """Convolve two arrays, as ``scipy.signal.convolve`` does.

    The result is SciPy's, to rounding, unless you allow an approximation with `snr_db`, `packing`
    or `levels`.

    Parameters
    ----------
    in1, in2 : array_like
        The inputs. Whichever is the longer is called the signal, and the other one the kernel. If
        either is a Dask array, so is the result.
    mode : str
        "full", "same" or "valid", as in SciPy. The name of a packing is short for
        ``mode="full", packing=name``.
    method : {"auto", "direct", "fft"}
        Whether to use direct sums or an FFT. "auto" picks the faster. It also sums directly the
        outputs that are too quiet for an FFT, if the kernel has at most 2048 taps, or 65,536 in
        N-D. A `backend` other than "auto" takes precedence.
    snr_db : float, optional
        The least signal-to-noise ratio that you accept, in dB against full precision. It is kept
        for every finite input, in the fastest way that can be shown to keep it.
    packing : {"sym", "asym2", "asym3", "asym2_f32", "none"}, optional
        Round the inputs to small integers, and pack several into each float. That guarantees no
        SNR. With `snr_db`, the packing is used only in the blocks where it keeps that SNR.
    levels : int or (int, int), optional
        The largest integers that the signal and the kernel are rounded to, which the paper calls
        S_q and K_q. By default they are the largest that unpack safely. Without a packing, the
        inputs are rounded and not packed. It cannot be given with `snr_db`.
    backend : str, optional
        The routine that convolves each block: "auto", or a name from `list_backends`. The default
        is what `get_backend` returns.
    block_size : int, optional
        The number of outputs in a block, which the paper calls W. The native FFT rounds a block
        and the kernel together up to a power of two, so the default is usually faster.
    workers : int, optional
        The number of threads. A negative number counts back from the number of CPUs. The default
        is OpenMP's limit, or fewer for a small call. It changes no bit of the result.
    axis : int or tuple of int, optional
        Convolve only along this axis or these axes, which are counted in the input that has more
        dimensions. The other axes broadcast as in NumPy, and under a single axis a 1-D input serves
        every row. Without it, N-D inputs are convolved over all their axes.
    sum_axis : int, optional
        With `axis`, return the broadcast result summed over this one of its axes, without ever
        forming it. The error may be an FFT's, as under ``method="fft"``, and `snr_db` gives full
        precision.
    dtype : dtype, optional
        The type of the result. A wider type also widens the arithmetic. The default is SciPy's
        type, or a floating one if you allowed an approximation.
    out : ndarray, optional
        The array to fill, whose type acts as `dtype`. It may be a memmap, and must not overlap an
        input. Its contents are undefined after an error or Ctrl-C.
    boundary : {"zeros", "reflect", "mirror", "nearest", "wrap"}
        What lies beyond the ends of `in1`, as ``scipy.ndimage`` means those words. With any but
        "zeros", `in1` is the signal whatever its length.

    Returns
    -------
    ndarray
        The convolution. NaN and infinity reach only the outputs that they touch, and integers
        are exact.

    Examples
    --------
    >>> import packconv
    >>> packconv.convolve([1, 2, 3, 4], [5, 6, 7])
    array([ 5, 16, 34, 52, 45, 28])
    >>> packconv.convolve([1, 2, 3, 4], [5, 6, 7], mode="sym", levels=(4, 7))
    array([ 5., 16., 34., 52., 45., 28.])
    """
    call = parse_call(
        mode, method, snr_db, packing, levels, backend, block_size, workers, axis, dtype,
        False, None, False, boundary, None, sum_axis,
    )  # fmt: skip
    return cast(Array, solve(in1, in2, call, out))


def correlate(
    in1: ArrayLike,
    in2: ArrayLike,
    mode: Mode | Packing = "full",
    method: Method = "auto",
    *,
    snr_db: float | None = None,
    packing: Packing | None = None,
    levels: Levels | None = None,
    backend: str | None = None,
    block_size: int | None = None,
    workers: int | None = None,
    axis: int | tuple[int, ...] | None = None,
    sum_axis: int | None = None,
    dtype: DTypeLike | None = None,
    out: Array | None = None,
    maxlag: int | None = None,
    normalize: Normalize = False,
    min_periods: int | None = None,
    mask: ArrayLike | None = None,
    boundary: Edges = "zeros",
) -> Array:
    """Cross-correlate two arrays, as ``scipy.signal.correlate`` does.

    It can also compute just a range of lags, and turn the sums into correlation coefficients.

    Parameters
    ----------
    in1, in2 : array_like
        The inputs. The second is conjugated if it is complex.
    mode : str
        "full", "same" or "valid", as in SciPy. The name of a packing, such as "sym", is short for
        ``mode="full", packing=name``.
    method, snr_db, packing, levels, backend, block_size, workers : optional
        How accurately and by what means to compute, as for `convolve`.
    axis, sum_axis, dtype, out : optional
        The axes to correlate along and to sum over, and the result's type or array, as for
        `convolve`.
    maxlag : int, optional
        Compute only the lags from ``-maxlag`` to ``maxlag``, on every axis in N-D. Mode "full"
        returns all of them, with 0 where the inputs do not overlap, or NaN under "overlap". The
        other modes return only the lags that they normally would.
    normalize : bool or {"cosine", "joint", "overlap", "coeff", "biased", "unbiased"}
        True gives Pearson's coefficient of the shorter input with each window of the longer one,
        which counts as zeros beyond its ends. "cosine" is the same without removing the means.
        "joint" is one coefficient over the channels on `sum_axis`, each about its own mean.
        For series of like length use "overlap", which is the coefficient of just the pairs that
        overlap and hold no NaN. All four give 0 where there is nothing to divide by.

        The others divide the plain correlation: "coeff" by both inputs' 2-norms, "biased" by the
        longer length, and "unbiased" by the number of pairs at each lag. Over several axes
        only True, "cosine" and "joint" can be used, and the template is the input that has fewer
        values along those axes.
    min_periods : int, optional
        With ``normalize="overlap"``, a lag that has fewer pairs than this gives NaN, as in
        pandas. The default is 2, and a smaller number acts as 2.
    mask : array_like of bool, optional
        With ``normalize=True``, "cosine" or "joint", the samples of the template that count. One
        that is False is left out of the window too, and may hold anything.
    boundary : str
        What lies beyond the ends of `in1`, as for `convolve`. It cannot be given with "overlap".

    Returns
    -------
    ndarray
        One value for each lag. `correlation_lags` gives the lags.

    Examples
    --------
    >>> import packconv
    >>> packconv.correlate([1, 2, 3, 4], [1, 2, 3, 4], maxlag=1)
    array([20, 30, 20])
    >>> int(packconv.correlate([0, 0, 3, -1, 2, 0], [3, -1, 2], mode="sym").argmax())
    4
    """
    call = parse_call(
        mode, method, snr_db, packing, levels, backend, block_size, workers, axis, dtype,
        True, maxlag, normalize, boundary, min_periods, sum_axis,
    )  # fmt: skip
    if mask is not None:
        in1, in2, call = with_holes(in1, in2, mask, call, out)
    return cast(Array, solve(in1, in2, call, out))
