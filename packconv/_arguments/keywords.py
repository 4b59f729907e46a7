"""Checks the accuracy and execution keywords."""

import math
import numbers
import operator
import os
from typing import Any

import numpy as np

from packconv._backends.base import Backend
from packconv._backends.registry import find_backend
from packconv._engine.options import Options
from packconv._packing.schemes import PACKINGS

MODES = ("full", "same", "valid")
_METHODS = ("auto", "direct", "fft")
_PACKING_NAMES = (*PACKINGS, "none")
OPTION_NAMES = ("method", "snr_db", "packing", "levels", "backend", "block_size", "workers")
_MAX_LEVELS = 2**24


def integer(value: Any, name: str, minimum: int | None = None) -> int:
    """Return `value` as an int of at least `minimum`, or raise an error that names the argument."""
    if type(value) is not int and (
        isinstance(value, bool | np.bool_) or not hasattr(value, "__index__") or np.ndim(value)
    ):
        raise TypeError(f"{name} must be an integer, not {value!r}")
    number = operator.index(value)
    if minimum is not None and number < minimum:
        raise ValueError(f"{name} must be at least {minimum}, not {number}")
    return number


def parse_axis(axis: Any) -> int | tuple[int, ...]:
    """Return one axis, or a tuple of them."""
    if not isinstance(axis, tuple | list):
        return integer(axis, "axis")
    if not axis:
        raise ValueError("axis is empty; name at least one")
    return tuple(integer(each, "axis") for each in axis)


def parse_flag(value: Any, name: str) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, not {value!r}")
    return bool(value)


def parse_snr_db(snr_db: Any) -> float | None:
    if snr_db is None:
        return None
    if isinstance(snr_db, np.ndarray) and snr_db.ndim == 0:
        snr_db = snr_db.item()
    number = snr_db
    if isinstance(number, bool) or not isinstance(number, numbers.Real):
        raise TypeError(f"snr_db must be a number of decibels or None, not {snr_db!r}")
    if snr_db != snr_db:
        raise ValueError("snr_db is NaN; give a number of decibels, or None for full precision")
    return math.inf if snr_db > 1000 else float(max(snr_db, -100))


def parse_levels(levels: Any) -> tuple[int, int]:
    is_pair = type(levels) is tuple or (np.iterable(levels) and not isinstance(levels, str))
    pair = tuple(levels) if is_pair else (levels, levels)
    if len(pair) != 2:
        raise ValueError(f"levels must be one integer or a pair (S_q, K_q), not {levels!r}")
    signal, kernel = integer(pair[0], "levels", 1), integer(pair[1], "levels", 1)
    if max(signal, kernel) > _MAX_LEVELS:
        raise ValueError(f"levels must be at most {_MAX_LEVELS}; omit it for full precision")
    return signal, kernel


def _parse_workers(workers: Any) -> int:
    count = integer(workers, "workers")
    if count > 0:
        return count
    cpus = os.cpu_count() or 1
    if not -cpus <= count < 0:
        raise ValueError(f"workers must be positive, or -1 to -{cpus} to count back from the CPUs")
    return cpus + 1 + count


def parse_mode(mode: Any, packing: Any) -> tuple[str, Any]:
    """Return (mode, packing). A packing's name as the mode means "full" with that packing."""
    if isinstance(mode, str):
        if mode in MODES:
            return mode, packing
        if mode in _PACKING_NAMES:
            if packing not in (None, mode):
                raise ValueError(f"mode={mode!r} contradicts packing={packing!r}; give only one")
            return "full", mode
    raise ValueError(
        "Acceptable mode flags are 'valid', 'same', or 'full', "
        f"or a packing from {_PACKING_NAMES}; got mode={mode!r}"
    )


def parse_options(
    method: Any = "auto",
    snr_db: Any = None,
    packing: Any = None,
    levels: Any = None,
    backend: Backend | None = None,
    block_size: Any = None,
    workers: Any = None,
) -> Options:
    if not isinstance(method, str) or method not in _METHODS:
        raise ValueError(
            f"Acceptable method flags are 'auto', 'direct', or 'fft'; got method={method!r}"
        )
    if packing is not None and (not isinstance(packing, str) or packing not in _PACKING_NAMES):
        raise ValueError(f"packing must be one of {_PACKING_NAMES}, not {packing!r}")
    if snr_db is not None and levels is not None:
        raise ValueError("snr_db chooses the levels itself; give snr_db or levels, not both")
    return Options(
        parse_snr_db(snr_db),
        packing,
        None if levels is None else parse_levels(levels),
        method,
        backend,
        None if block_size is None else integer(block_size, "block_size", 1),
        None if workers is None else _parse_workers(workers),
    )


def check_names(function: str, keywords: dict[str, Any], *others: str) -> None:
    """Raise TypeError for a keyword of `function` that is neither an option nor in `others`."""
    for name in keywords:
        if name not in OPTION_NAMES and name not in others:
            raise TypeError(f"{function}() got an unexpected keyword argument {name!r}")


def parse_keywords(function: str, keywords: dict[str, Any]) -> Options:
    """Return the `Options` that a public function was given as ``**keywords``."""
    check_names(function, keywords)
    return parse_options(**{**keywords, "backend": find_backend(keywords.get("backend"))})


def keywords_of(options: Options) -> dict[str, Any]:
    """Return the plain keywords from which `parse_keywords` makes these options."""
    keywords = {name: getattr(options, name) for name in OPTION_NAMES}
    return keywords | {"backend": options.backend.name if options.backend else "auto"}
