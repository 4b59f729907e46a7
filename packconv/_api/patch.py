"""Runs the convolutions of SciPy and NumPy on packconv for a while."""

import functools
import inspect
import os
import threading
from collections.abc import Callable
from typing import Any, TypeVar, cast

from packconv._api import replacing
from packconv._problem.keywords import parse_flag, parse_keywords

_Function = TypeVar("_Function", bound=Callable[..., Any])

_lock = threading.Lock()
_users = {False: 0, True: 0}  # by whether they are deep


def _renew_lock() -> None:
    global _lock
    _lock = threading.Lock()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_renew_lock)


def _count(deep: bool, change: int) -> None:
    with _lock:
        users = _users | {deep: _users[deep] + change}
        replacing.set_reach(users[False] + users[True] > 0, users[True] > 0)
        _users.update(users)


class _Patch:
    """One call of `patch_scipy`. It can be entered any number of times, from any thread."""

    def __init__(self, deep: bool, keywords: dict[str, Any]) -> None:
        self._deep, self._keywords = deep, keywords

    def __enter__(self) -> None:
        _count(self._deep, 1)
        replacing.KEYWORDS.set((*replacing.KEYWORDS.get(), self._keywords))

    def __exit__(self, *error: object) -> None:
        replacing.KEYWORDS.set(replacing.KEYWORDS.get()[:-1])
        _count(self._deep, -1)

    def __call__(self, function: _Function) -> _Function:
        @functools.wraps(function)
        def plain(*args: Any, **kwargs: Any) -> Any:
            with self:
                return function(*args, **kwargs)

        @functools.wraps(function)
        async def awaited(*args: Any, **kwargs: Any) -> Any:
            with self:
                return await function(*args, **kwargs)

        return cast(_Function, awaited if inspect.iscoroutinefunction(function) else plain)


def patch_scipy(*, deep: bool = False, **keywords: Any) -> _Patch:
    """Run ``scipy.signal.convolve``, ``correlate``, ``fftconvolve`` and ``oaconvolve`` on packconv.

    A context manager and a decorator. It nests, reaches every thread, and is undone when the last
    user leaves. Masked, Dask and other libraries' arrays still go to SciPy.

    Parameters
    ----------
    deep : bool
        Also stand in for ``scipy.signal.convolve2d``, ``correlate2d``, ``upfirdn`` and
        ``resample_poly``, for ``numpy.convolve`` and ``numpy.correlate``, and for
        ``scipy.ndimage.correlate1d``, in every module that has imported them. That reaches FIR
        ``lfilter``, ``decimate``, the Gaussian filters and more. Types, shapes and errors stay the
        originals', and those still get the calls that they are faster at.
    **keywords
        snr_db, packing, levels, backend, block_size or workers, as for `convolve`. They
        hold in this thread or task only; others get full precision.

    Examples
    --------
    >>> import packconv, scipy.signal
    >>> with packconv.patch_scipy(snr_db=60):
    ...     scipy.signal.fftconvolve([1.0, 2.0], [1.0, 1.0])
    array([1., 3., 2.])
    """
    parse_keywords("patch_scipy", keywords)
    return _Patch(parse_flag(deep, "deep"), keywords)
