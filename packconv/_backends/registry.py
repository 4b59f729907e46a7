"""The registry of backends, and the setting that chooses among them."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from functools import cache
from typing import Any

from packconv._backends.base import Backend
from packconv._backends.native import NativeDirect, NativeFFT
from packconv._backends.pyfftw import PyFFTW
from packconv._backends.scipy_direct import SciPyDirect
from packconv._backends.scipy_fft import SciPyFFT
from packconv._backends.setting import Setting
from packconv._backends.user import UserBackend, UserCore

NATIVE_DIRECT = NativeDirect()
#: What "auto" chooses among. The others are slower at every size.
NATIVE: tuple[Backend, ...] = (NATIVE_DIRECT, NativeFFT())

_registry = {backend.name: backend for backend in (*NATIVE, SciPyDirect(), SciPyFFT(), PyFFTW())}
_RESERVED = frozenset({"auto", *_registry})

#: The name that ``backend=None`` stands for.
BACKEND_NAME = Setting("packconv.backend", "auto")


@cache
def _plugins() -> dict[str, Any]:
    from importlib.metadata import entry_points  # slow to import

    return {point.name: point for point in entry_points(group="packconv.backends")}


def find_backend(name: str | None) -> Backend | None:
    """Return the backend of that name, or of the current setting if None; None for "auto"."""
    if name is None:
        name = get_backend()
    if name == "auto":
        return None
    if not isinstance(name, str):
        raise TypeError(f"backend must be a name, not {name!r}; see register_backend for a core")
    if name not in _registry:
        if name not in _plugins():
            raise ValueError(f"backend={name!r} is unknown; use 'auto' or one of {list_backends()}")
        try:
            register_backend(name, _plugins()[name].load())
        except Exception as error:
            raise ImportError(
                f"backend={name!r} could not be loaded from {_plugins()[name].value}: {error!r}"
            ) from error
    backend = _registry[name]
    if needs := backend.missing():
        raise ImportError(f"backend={name!r} needs {needs}")
    return backend


def register_backend(name: str, core: UserCore) -> None:
    """Add a convolution routine of your own, or replace the one that you added under this name.

    Parameters
    ----------
    name : str
        What ``backend=`` and `set_backend` will call it.
    core : callable
        ``core(blocks, kernel)`` takes a 2-D float64 array and a 1-D kernel and returns
        each row's "valid" convolution. Each packconv call runs it on the calling thread.

    Examples
    --------
    >>> import numpy as np, packconv
    >>> def rowwise(blocks, kernel):
    ...     return np.array([np.convolve(row, kernel, "valid") for row in blocks])
    >>> packconv.register_backend("rowwise", rowwise)
    >>> packconv.convolve([1.0, 2.0], [1.0, 1.0], backend="rowwise")
    array([1., 3., 2.])
    """
    if not isinstance(name, str) or not name:
        raise TypeError(f"name must be a string that is not empty, not {name!r}")
    if name in _RESERVED:
        raise ValueError(f"name={name!r} is built in; register the core under another name")
    if not callable(core):
        raise TypeError(f"core must be callable as core(blocks, kernel), not {core!r}")
    _registry[name] = UserBackend(name, core)


def list_backends() -> list[str]:
    """Return the names of the backends that are installed or registered.

    Returns
    -------
    list of str
        The names that ``backend=`` accepts, besides "auto".

    Examples
    --------
    >>> import packconv
    >>> packconv.list_backends()[:4]
    ['native_direct', 'native_fft', 'scipy_direct', 'scipy_fft']
    """
    usable = [name for name, backend in list(_registry.items()) if not backend.missing()]
    return usable + [name for name in _plugins() if name not in _registry]


def get_backend() -> str:
    """Return the name of the backend that ``backend=None`` stands for in this thread or task.

    Returns
    -------
    str
        "auto", unless `set_backend` or `set_global_backend` has changed it.

    Examples
    --------
    >>> import packconv
    >>> packconv.get_backend()
    'auto'
    """
    return BACKEND_NAME.get()


def set_global_backend(name: str) -> None:
    """Set the backend of every thread and task that is not inside `set_backend`.

    Parameters
    ----------
    name : str
        "auto", or a name from `list_backends`.

    Examples
    --------
    >>> import packconv
    >>> packconv.set_global_backend("scipy_fft")
    >>> packconv.get_backend()
    'scipy_fft'
    >>> packconv.set_global_backend("auto")
    """
    BACKEND_NAME.default[0] = _checked(name)


def set_backend(name: str) -> AbstractContextManager[None]:
    """Use a backend inside a ``with`` block, in this thread or task only.

    Parameters
    ----------
    name : str
        "auto", or a name from `list_backends`.

    Returns
    -------
    context manager
        It restores the previous backend when the block ends.

    Examples
    --------
    >>> import packconv
    >>> with packconv.set_backend("scipy_fft"):
    ...     packconv.get_backend()
    'scipy_fft'
    """
    return _using(_checked(name))


def _checked(name: str) -> str:
    if name is None:
        raise TypeError("name must be a backend's name; 'auto' restores the default")
    find_backend(name)
    return name


@contextmanager
def _using(name: str) -> Iterator[None]:
    scope = BACKEND_NAME.open(name)
    try:
        yield
    finally:
        BACKEND_NAME.close(scope)
