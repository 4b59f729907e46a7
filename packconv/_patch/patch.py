"""Runs the convolutions of SciPy and NumPy on packconv for a while."""

import functools
import importlib
import inspect
import os
import sys
import threading
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple, TypeVar, cast

from packconv._arguments.keywords import parse_flag, parse_keywords
from packconv._backends.setting import Scope
from packconv._patch.computing import KEYWORDS
from packconv._patch.placing import set_reach
from packconv._patch.startup.sitecustomize import Finder
from packconv._patch.tally import Tally
from packconv._patch.targets import MODULES, OPTIONAL_MODULES

_Function = TypeVar("_Function", bound=Callable[..., Any])


class _Use(NamedTuple):
    """A patch that has been entered, and not yet left."""

    patch: "_Patch"
    scope: Scope[dict[str, Any]]
    tally: Tally


_lock = threading.Lock()
_uses: list[_Use] = []
_for_good: set[str] = set()  # the modules that stay under the deep patch


def _renew_lock() -> None:
    global _lock
    _lock = threading.Lock()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_renew_lock)


class _OptionalFinder(Finder):
    """Patches an optional module that the program imports while the deep patch is in place."""

    libraries = OPTIONAL_MODULES

    def patch(self) -> None:
        with _lock:
            _update_reach()


_finder = _OptionalFinder()


def _update_reach() -> None:
    deep = MODULES if any(use.patch._deep for use in _uses) else frozenset(_for_good)
    set_reach(bool(_uses), deep | OPTIONAL_MODULES if deep else deep)
    if bool(deep) != (_finder in sys.meta_path):  # a new list, since an import may be reading it
        others = [finder for finder in sys.meta_path if finder is not _finder]
        sys.meta_path = [_finder, *others] if deep else others


def patch_for_good(modules: Iterable[str]) -> None:
    """Put loaded modules under the deep patch for the rest of the process."""
    with _lock:
        _for_good.update(modules)
        _update_reach()


class _Patch:
    """One call of `patch_scipy`. It can be entered any number of times, from any thread."""

    def __init__(self, deep: bool, keywords: dict[str, Any]) -> None:
        self._deep, self._keywords = deep, keywords

    def __enter__(self) -> Tally:
        for module in sorted(MODULES) if self._deep else ["scipy.signal"]:
            importlib.import_module(module)
        use = _Use(self, KEYWORDS.open(self._keywords), Tally())
        with _lock:
            _uses.append(use)
            _update_reach()
        return use.tally

    def __exit__(self, *error: object) -> None:
        with _lock:
            own = [use for use in _uses if use.patch is self]
            # A generator or a fixture may leave in another thread or task than it entered in.
            use = next((use for use in own if use.scope is KEYWORDS.scope()), own[-1])
            _uses.remove(use)
            KEYWORDS.close(use.scope)
            use.tally._stop()
            _update_reach()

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

    Use it in a ``with`` statement, or as a decorator. It nests, reaches every thread, and is undone
    when the last user leaves. Masked, Dask and other libraries' arrays still go to SciPy.

    Parameters
    ----------
    deep : bool
        Also stand in for ``scipy.signal.convolve2d``, ``correlate2d``, ``upfirdn``,
        ``resample_poly``, ``sosfilt`` and ``lfilter``, for ``numpy.convolve`` and
        ``numpy.correlate``, for ``scipy.ndimage.convolve``, ``correlate`` and ``correlate1d``, and
        for MNE's FIR filter and wavelet transform, in every module that has imported them. That
        reaches ``filtfilt``, ``decimate``, the Gaussian filters and more. Types, shapes and errors
        stay as they were. A call still goes to the original function where that is faster.
    **keywords
        snr_db, packing, levels, backend, block_size or workers, as for `convolve`. They
        hold in this thread or task only; others get full precision.

    Returns
    -------
    context manager
        It yields a tally. Printed, that is a table of each function's calls and seconds: those
        that packconv took, and those that it left to the original, with the reason. Its
        ``entries`` are the lines, as named tuples ``(function, reason, calls, seconds)``.

    Examples
    --------
    >>> import packconv, scipy.signal
    >>> with packconv.patch_scipy(snr_db=60):
    ...     scipy.signal.fftconvolve([1.0, 2.0], [1.0, 1.0])
    array([1., 3., 2.])
    >>> with packconv.patch_scipy(deep=True) as tally:
    ...     result = scipy.signal.fftconvolve([1.0, 2.0], [1.0, 1.0])
    >>> [(entry.function, entry.calls, entry.reason) for entry in tally.entries]
    [('scipy.signal.fftconvolve', 1, 'too small to gain')]
    """
    parse_keywords("patch_scipy", keywords)
    return _Patch(parse_flag(deep, "deep"), keywords)
