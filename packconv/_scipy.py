"""SciPy's own convolutions, whatever ``patch_scipy`` has put in their place."""

from collections.abc import Callable
from functools import cache
from typing import Any

NAMES = ("convolve", "correlate", "fftconvolve", "oaconvolve")


@cache
def _originals() -> dict[str, Callable[..., Any]]:
    import scipy.signal  # slow to import, and most calls never need it

    return {name: getattr(scipy.signal, name) for name in NAMES}


def original(name: str) -> Callable[..., Any]:
    return _originals()[name]
