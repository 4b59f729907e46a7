"""Puts a function's results in the one cache of plans."""

from collections.abc import Callable
from functools import partial, update_wrapper
from typing import TypeVar, cast

from packconv._planner._cache import recall

_Function = TypeVar("_Function", bound=Callable[..., object])


def cached(function: _Function) -> _Function:
    """Return `function` with cached results. Its arguments must be hashable and positional."""
    return cast(_Function, update_wrapper(partial(recall, function), function))
