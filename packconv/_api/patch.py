"""Runs ``scipy.signal``'s convolutions on packconv for a while."""

import functools
import inspect
import os
import pkgutil
import threading
from collections.abc import Callable
from contextvars import ContextVar
from typing import Any, TypeVar, cast

import numpy as np

from packconv import _scipy
from packconv._api import compat, functions
from packconv._filters.scipy_only import needs_scipy
from packconv._problem.arrays import as_array, is_dask
from packconv._problem.keywords import parse_keywords
from packconv._types import Array

_Function = TypeVar("_Function", bound=Callable[..., Any])

_lock = threading.Lock()
_users = 0
_displaced: dict[str, Any] = {}
_keywords: ContextVar[tuple[dict[str, Any], ...]] = ContextVar("packconv.patch", default=())


def _renew_lock() -> None:
    global _lock
    _lock = threading.Lock()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_renew_lock)


def _suited(value: Any) -> Array | None:
    """The array, unless packconv would refuse it or answer with another type than SciPy."""
    if not isinstance(value, np.ndarray) and (is_dask(value) or hasattr(value, "__dlpack__")):
        return None
    try:
        array: Array = as_array(value, "value")
    except (TypeError, ValueError):
        return None
    return array if array.size else None


class _StandIn:
    """Takes the place of one function. Outside the patch it is that function again."""

    def __init__(self, name: str) -> None:
        functools.update_wrapper(self, _scipy.original(name))
        self._name = name
        self._ours = getattr(functions if hasattr(functions, name) else compat, name)
        self._fourth = "method" if hasattr(functions, name) else "axes"

    def __call__(self, in1: Any, in2: Any, mode: Any = "full", *args: Any, **kwargs: Any) -> Any:
        first, second = (_suited(in1), _suited(in2)) if _users else (None, None)
        only_ours = _users and kwargs.keys() - {self._fourth}
        if (first is None or second is None) and not only_ours:
            return _displaced[self._name](in1, in2, mode, *args, **kwargs)
        kwargs.update(zip([self._fourth], args, strict=len(args) > 1))
        defaults = dict(_keywords.get()[-1]) if _keywords.get() else {}
        in1 = as_array(in1, "in1") if first is None else first
        in2 = as_array(in2, "in2") if second is None else second
        if compat.only_axis(kwargs.get("axes"), in1.ndim) is None or any(
            x.size == 0 or needs_scipy(x.dtype) for x in (in1, in2)
        ):
            # SciPy will compute it, and working code must not start to raise.
            defaults.update(packing=None, levels=None)
        return self._ours(in1, in2, mode, **{**defaults, **kwargs})

    def __reduce__(self) -> tuple[Any, ...]:
        """By name, as a function pickles, so that it loads where there is no packconv."""
        return pkgutil.resolve_name, (f"scipy.signal:{self._name}",)


class _Patch:
    """One call of `patch_scipy`. It can be entered any number of times, from any thread."""

    def __init__(self, keywords: dict[str, Any]) -> None:
        self._keywords = keywords

    def __enter__(self) -> None:
        global _users
        import scipy.signal

        with _lock:
            if not _users:
                for name, stand_in in [(name, _StandIn(name)) for name in _scipy.NAMES]:
                    found = getattr(scipy.signal, name)
                    if not isinstance(found, _StandIn):  # someone may have put an old one back
                        _displaced[name] = found
                    setattr(scipy.signal, name, stand_in)
            _users += 1
        _keywords.set((*_keywords.get(), self._keywords))

    def __exit__(self, *error: object) -> None:
        global _users
        import scipy.signal

        _keywords.set(_keywords.get()[:-1])
        with _lock:
            _users -= 1
            if not _users:
                for name, function in _displaced.items():
                    setattr(scipy.signal, name, function)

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


def patch_scipy(**keywords: Any) -> _Patch:
    """Run ``scipy.signal.convolve``, ``correlate``, ``fftconvolve`` and ``oaconvolve`` on packconv.

    A context manager and a decorator. It nests, and is undone when the last user leaves.
    It replaces the attributes of ``scipy.signal``, so it reaches every thread, but not a
    name that was imported from there beforehand. Masked, Dask and other libraries' arrays
    still go to SciPy.

    Parameters
    ----------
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
    return _Patch(keywords)
