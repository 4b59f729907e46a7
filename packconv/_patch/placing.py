"""Puts stand-ins in the place of functions, and takes them out again.

A patch that is not deep sets four attributes of ``scipy.signal``. The deep patch rebinds every
name, in every module, that an original has.
"""

import copyreg
import importlib
import sys
from collections.abc import Callable, Set
from functools import partial
from types import FunctionType
from typing import Any

import numpy as np

from packconv._patch import guards
from packconv._patch._compiled import rebind
from packconv._patch.computing import compute_as_original, compute_as_packconv
from packconv._patch.stand_in import DispatcherStandIn, FunctionStandIn, StandIn, original_of
from packconv._patch.targets import GATES, TARGETS, Target

_DISPATCHER = type(np.convolve)

_shallow: dict[Target, StandIn] = {}
_deep: dict[Target, list[StandIn]] = {}
_made: dict[str, StandIn] = {}  # the latest for each place, so that a name keeps its object
_moved: dict[Target, StandIn] = {}  # those whose originals pickle finds in the target's home


def _compute(target: Target, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
    if target in _deep or target.shallow is None:
        return compute_as_original(target, args, kwargs)
    return compute_as_packconv(target, *args, **kwargs)


def _stand_in(target: Target, module: str) -> StandIn:
    """Return a stand-in for the function that a loaded module has under the target's name."""
    original = original_of(getattr(sys.modules[module], target.name))
    place = f"{module}:{target.name}"
    if place not in _made or original_of(_made[place]) is not original:
        kind = DispatcherStandIn if type(original) is _DISPATCHER else FunctionStandIn
        _made[place] = kind(GATES[target], original, partial(_compute, target), place)
    return _made[place]


def _at_home(function: Callable[..., Any], name: str) -> bool:
    """Return whether the module that defined a function has it under that name."""
    home = sys.modules.get(function.__module__) if type(function) is FunctionType else None
    return original_of(getattr(home, name, None)) is function


def _deep_stand_ins(target: Target) -> list[StandIn]:
    """Return stand-ins for the target and for any function of that name that it wraps.

    Under ``SCIPY_ARRAY_API`` a public function wraps the one that SciPy itself calls.
    """
    stand_ins = [_stand_in(target, target.module)]
    inner = getattr(stand_ins[0], "__wrapped__", None)
    if inner is not None and _at_home(inner, target.name):
        stand_ins.append(_stand_in(target, inner.__module__))
    return stand_ins


def _reduce_dispatcher(function: Any) -> Any:
    for stand_in in list(_made.values()):
        if original_of(stand_in) is function:
            return stand_in.__reduce__()
    return function.__reduce__()


def original_for_pickle(home: str, name: str) -> Any:
    """Return SciPy's original function of that name, for the module `home` to give to pickle."""
    for target in TARGETS:
        if (target.home, target.name) == (home, name) and target.module != "numpy":
            function = _moved.get(target) or getattr(importlib.import_module(target.module), name)
            return original_of(function)
    raise AttributeError(f"module {home!r} has no attribute {name!r}")


def __getattr__(name: str) -> Any:
    return original_for_pickle(__name__, name)


def _go_deep(targets: list[Target]) -> None:
    for target in targets:
        _deep[target] = _deep_stand_ins(target)
        innermost = _deep[target][-1]
        if _at_home(original_of(innermost), target.name):
            _moved[target], original_of(innermost).__module__ = innermost, target.home
    copyreg.pickle(_DISPATCHER, _reduce_dispatcher)
    rebind([(original_of(each), each) for target in targets for each in _deep[target]])


def _leave_deep(targets: list[Target]) -> None:
    rebind([(each, original_of(each)) for target in targets for each in _deep[target]])
    for target in targets:
        innermost = _deep.pop(target)[-1]
        if _moved.get(target) is innermost:
            original_of(_moved.pop(target)).__module__ = innermost.__module__
        _shallow.pop(target, None)  # its attribute has been rebound too
    if not _deep:
        copyreg.dispatch_table.pop(_DISPATCHER, None)


def set_reach(shallow: bool, deep: Set[str]) -> None:
    """Put stand-ins in place or take them out, until exactly what is asked is patched.

    `deep` names the modules under the deep patch, which must be loaded. The caller holds a lock.
    """
    if leaving := [target for target in _deep if target.module not in deep]:
        _leave_deep(leaving)
    if coming := [target for target in TARGETS if target.module in deep and target not in _deep]:
        _go_deep(coming)
    for target in TARGETS:
        if target in _deep:
            GATES[target].open(guards.LEAST_TIME)
        elif shallow and target.shallow is not None:
            if target not in _shallow:
                _shallow[target] = _stand_in(target, target.module)
                setattr(sys.modules[target.module], target.name, _shallow[target])
            GATES[target].open(0)
        else:
            GATES[target].close()
            if target in _shallow:
                setattr(sys.modules[target.module], target.name, original_of(_shallow.pop(target)))
