"""Runs ``scipy.signal``'s convolutions on packconv for a while."""

import functools
import inspect
import os
import threading
from collections.abc import Callable
from contextvars import ContextVar
from typing import Any, TypeVar, cast

from packconv import _api, _compat, _scipy
from packconv._arrays import as_array
from packconv._dtypes import is_foreign
from packconv._options import parse_keywords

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


def _stand_in(name: str) -> Callable[..., Any]:
    ours = getattr(_api if hasattr(_api, name) else _compat, name)
    fourth = "method" if hasattr(_api, name) else "axes"

    @functools.wraps(_scipy.original(name))
    def patched(in1: Any, in2: Any, mode: Any = "full", *args: Any, **kwargs: Any) -> Any:
        kwargs.update(zip([fourth], args, strict=len(args) > 1))
        defaults = dict(_keywords.get()[-1]) if _keywords.get() else {}
        in1, in2 = as_array(in1, "in1"), as_array(in2, "in2")
        if _compat.only_axis(kwargs.get("axes"), in1.ndim) is None or any(
            x.size == 0 or is_foreign(x.dtype) for x in (in1, in2)
        ):
            # SciPy will compute it, and working code must not start to raise.
            defaults.update(packing=None, levels=None)
        return ours(in1, in2, mode, **{**defaults, **kwargs})

    return patched


class _Patch:
    """One call of `patch_scipy`. It can be entered any number of times, from any thread."""

    def __init__(self, keywords: dict[str, Any]) -> None:
        self._keywords = keywords

    def __enter__(self) -> None:
        global _users
        import scipy.signal

        with _lock:
            if not _users:
                for name, stand_in in [(name, _stand_in(name)) for name in _scipy.NAMES]:
                    _displaced[name] = getattr(scipy.signal, name)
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
    name that was imported from there beforehand.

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
