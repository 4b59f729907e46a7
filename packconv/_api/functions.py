"""The two main functions."""

from typing import Any

from numpy.typing import ArrayLike, DTypeLike

from packconv._problem._solve import parse_call, solve
from packconv._types import Array, Levels


def convolve(
    in1: ArrayLike,
    in2: ArrayLike,
    mode: str = "full",
    method: str = "auto",
    *,
    snr_db: float | None = None,
    packing: str | None = None,
    levels: Levels | None = None,
    backend: str | None = None,
    block_size: int | None = None,
    workers: int | None = None,
    axis: int | None = None,
    dtype: DTypeLike | None = None,
    out: Array | None = None,
    boundary: str = "zeros",
) -> Any:
    """Convolve two arrays, at full precision unless asked otherwise.

    Parameters
    ----------
    in1, in2 : array_like
        The longer is the signal and the shorter the kernel. Dask arrays give a lazy result.
    mode : {"full", "same", "valid"} or a packing
        As in SciPy. A packing's name is short for ``mode="full", packing=name``.
    method : {"auto", "direct", "fft"}
        Narrows the backends that "auto" may pick. With "auto" and up to 2048 taps, or 65,536
        in N-D, outputs that are too quiet for an FFT are summed directly.
    snr_db : float, optional
        A floor on the result's SNR against full precision, kept for every finite input in
        the fastest way that can be shown to keep it.
    packing : {"sym", "asym2", "asym3", "asym2_f32", "none"}, optional
        Quantize and pack as the paper does. With `snr_db`, only where that keeps the floor.
    levels : int or (int, int), optional
        The signal's and the kernel's quantization levels on each side of zero. By default,
        the most accurate that unpack safely. Cannot be given with `snr_db`.
    backend : str, optional
        "auto" or a name from `list_backends`. By default, `get_backend`.
    block_size : int, optional
        Outputs in a block. By default, chosen for the cache.
    workers : int, optional
        Threads; negative numbers count back from the CPU count. By default OpenMP's limit,
        or one for small work. The result does not depend on it.
    axis : int, optional
        Convolve along this axis. The others broadcast as in NumPy, and a 1-D input serves every
        row. It is counted in the input that has more dimensions. Without it, N-D input means
        N-D convolution.
    dtype : dtype, optional
        The result's type. By default SciPy's; floating if an approximation was asked for.
    out : ndarray, optional
        Where to write the result. It may be a memmap, and must not overlap an input.
    boundary : {"zeros", "reflect", "mirror", "nearest", "wrap"}
        What lies beyond the ends of `in1`, as ``scipy.ndimage`` means those words.

    Returns
    -------
    ndarray
        NaN and infinity reach only the outputs that they touch. Integers are exact.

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
        False, None, False, boundary,
    )  # fmt: skip
    return solve(in1, in2, call, out)


def correlate(
    in1: ArrayLike,
    in2: ArrayLike,
    mode: str = "full",
    method: str = "auto",
    *,
    snr_db: float | None = None,
    packing: str | None = None,
    levels: Levels | None = None,
    backend: str | None = None,
    block_size: int | None = None,
    workers: int | None = None,
    axis: int | None = None,
    dtype: DTypeLike | None = None,
    out: Array | None = None,
    maxlag: int | None = None,
    normalize: bool | str = False,
    min_periods: int | None = None,
    boundary: str = "zeros",
) -> Any:
    """Cross-correlate two arrays. All but three parameters are those of `convolve`.

    Parameters
    ----------
    maxlag : int, optional
        Return only lags ``-maxlag .. maxlag``: in mode "full" all of them, with zeros where
        the inputs do not overlap, and otherwise those that the mode has. In N-D it holds on
        every axis.
    normalize : bool or {"cosine", "overlap", "coeff", "biased", "unbiased"}
        True gives Pearson's coefficient of the shorter input with each window of the longer,
        which counts as zeros beyond its ends. "cosine" is the same without removing means. For
        series of like length use "overlap": the coefficient of just the pairs that overlap at each
        lag and hold no NaN, or NaN if there are fewer than two. All three give 0 where a side
        leaves nothing to divide by. The others divide the plain correlation: by both inputs'
        2-norms, by the longer length, or by the pairs at each lag. N-D input without `axis` takes
        only True and "cosine", and the template is the input with fewer values.
    min_periods : int, optional
        With ``normalize="overlap"``, a lag that has fewer pairs than this gives NaN, as in
        pandas. The default is 2, and a smaller number acts as 2.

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
        True, maxlag, normalize, boundary, min_periods,
    )  # fmt: skip
    return solve(in1, in2, call, out)
