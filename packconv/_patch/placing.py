"""Puts stand-ins in the place of functions, and takes them out again.

A patch that is not deep sets four attributes of ``scipy.signal``. The deep patch rebinds every
name, in every module, that an original has.
"""

import copyreg
import importlib
import sys
from collections.abc import Callable, Iterable, Set
from functools import partial
from types import FunctionType, MethodType
from typing import Any

import numpy as np

from packconv._patch import guards
from packconv._patch._gate import Caller, Gate, rebind
from packconv._patch.computing import compute_as_original, compute_as_packconv
from packconv._patch.targets import GATES, TARGETS, Target


class StandIn(Caller):
    """Takes the place of one function. Outside the patch it is that function again.

    Its attributes are the original's. It equals the original too, since Numba and
    ``__array_function__`` look functions up in dicts.
    """

    __slots__ = ("_home", "_place")
    _home: str  # the original's module, which the deep patch changes on the original itself
    _place: str  # where it can be found, as "module:name"

    def __init__(
        self, gate: Gate, original: Callable[..., Any], compute: Callable[..., Any], place: str
    ) -> None:
        super().__init__(gate, original, compute)
        object.__setattr__(self, "_home", getattr(original, "__module__", None))
        object.__setattr__(self, "_place", place)
        object.__setattr__(self, "__doc__", original.__doc__)

    def __getattribute__(self, name: str) -> Any:
        if name in _OWN:
            return object.__getattribute__(self, name)
        return self._home if name == "__module__" else getattr(self._original, name)

    def __setattr__(self, name: str, value: object) -> None:
        setattr(self._original, name, value)

    def __delattr__(self, name: str) -> None:
        delattr(self._original, name)

    def __dir__(self) -> Iterable[str]:
        return dir(self._original)

    def __repr__(self) -> str:
        return repr(self._original)

    def __get__(self, instance: object, owner: type | None = None) -> Any:
        """Return a bound method when read from an instance, if the original would."""
        binds = instance is not None and hasattr(type(self._original), "__get__")
        return MethodType(self, instance) if binds else self

    def __eq__(self, other: object) -> bool:
        return self._original is original_of(other)

    def __hash__(self) -> int:
        return hash(self._original)

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle by name, as a function does, so that it loads where there is no packconv."""
        import pkgutil  # slow to import

        return pkgutil.resolve_name, (self._place,)

    def __reduce_ex__(self, protocol: object) -> tuple[Any, ...]:
        return self.__reduce__()


_OWN = frozenset(
    ["_home", "_original", "_place", "__call__", "__get__", "__reduce__", "__reduce_ex__"]
)


# The slot for the docstring is for `help`, which bypasses `__getattribute__`.
class DispatcherStandIn(StandIn):
    __slots__ = ("__doc__",)


class FunctionStandIn(StandIn):
    __slots__ = ("__doc__", "__weakref__")  # Numba's keys are weak where the original's would be


def original_of(function: Any) -> Any:
    """Return the function that a stand-in replaces. Any other object is returned as it is."""
    return function._original if isinstance(function, StandIn) else function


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


def _is_replaceable(target: Target) -> bool:
    """Return whether a target is there to be replaced. An untested version goes in the tally."""
    if target.versions is None:
        return True
    if (module := sys.modules.get(target.module)) is None:
        return False
    package = sys.modules.get(target.module.partition(".")[0])
    if getattr(package, "__version__", None) not in target.versions:
        GATES[target].record(guards.UNTESTED, 0, 0.0)
        return False
    return hasattr(module, target.name)  # it may still be loading


def set_reach(shallow: bool, deep: Set[str]) -> None:
    """Put stand-ins in place or take them out, until exactly what is asked is patched.

    `deep` names the modules under the deep patch. All but the optional ones must be loaded. The
    caller holds a lock.
    """
    if leaving := [target for target in _deep if target.module not in deep]:
        _leave_deep(leaving)
    wanted = (target for target in TARGETS if target.module in deep and target not in _deep)
    if coming := list(filter(_is_replaceable, wanted)):
        _go_deep(coming)
    for target in TARGETS:
        if target in _deep:
            GATES[target].open(guards.MIN_TIME)
        elif shallow and target.shallow is not None:
            if target not in _shallow:
                _shallow[target] = _stand_in(target, target.module)
                setattr(sys.modules[target.module], target.name, _shallow[target])
            GATES[target].open(0)
        else:
            GATES[target].close()
            if target in _shallow:
                setattr(sys.modules[target.module], target.name, original_of(_shallow.pop(target)))
