"""SciPy's own functions, whatever ``patch_scipy`` has put in their place."""

from collections.abc import Callable
from contextvars import ContextVar
from functools import cache, partial
from typing import Any

NAMES = ("convolve", "correlate", "fftconvolve", "oaconvolve", "convolve2d", "correlate2d")

#: While it is set, every stand-in is the function that it replaced.
UNPATCHED: ContextVar[bool] = ContextVar("packconv.unpatched", default=False)


def call_unpatched(function: Callable[..., Any], *arguments: Any, **keywords: Any) -> Any:
    """Call `function` with the patch off, so that it cannot re-enter packconv by a stand-in."""
    token = UNPATCHED.set(True)
    try:
        return function(*arguments, **keywords)
    finally:
        UNPATCHED.reset(token)


@cache
def _originals() -> dict[str, Callable[..., Any]]:
    import scipy.signal  # slow to import, and most calls never need it

    return {name: partial(call_unpatched, getattr(scipy.signal, name)) for name in NAMES}


def original(name: str) -> Callable[..., Any]:
    return _originals()[name]
