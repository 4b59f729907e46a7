"""Puts stand-ins in the place of functions, and takes them out again."""

import copyreg
import functools
import importlib
import inspect
import pkgutil
from collections import Counter
from collections.abc import Callable
from contextvars import ContextVar
from types import FunctionType
from typing import Any, NamedTuple

import numpy as np

from packconv import _scipy
from packconv._api import compat, functions, guards, stand_ins
from packconv._api._gate import Gate, rebind
from packconv._filters.scipy_only import needs_scipy
from packconv._problem.arrays import as_array
from packconv._problem.keywords import parse_keywords

#: The keywords of the patches that this thread or task is in; and those of all others.
KEYWORDS: ContextVar[tuple[dict[str, Any], ...]] = ContextVar("packconv.patch", default=())
PROCESS_KEYWORDS: dict[str, Any] = {}
#: How many calls of each function packconv has computed under the deep patch.
COMPUTED: Counter[str] = Counter()


class _Target(NamedTuple):
    module: str
    name: str
    ours: Callable[..., Any]
    per_sample: float  # about the original's nanoseconds, as a `Gate` counts them
    per_product: float


_SHALLOW = (
    _Target("scipy.signal", "convolve", stand_ins.convolve, 2, 0.25),
    _Target("scipy.signal", "correlate", stand_ins.correlate, 2, 0.25),
    _Target("scipy.signal", "fftconvolve", stand_ins.fftconvolve, 100, 0),
    _Target("scipy.signal", "oaconvolve", stand_ins.fftconvolve, 100, 0),
)
_DEEP = (
    _Target("scipy.signal", "convolve2d", stand_ins.convolve2d, 15, 1.5),
    _Target("scipy.signal", "correlate2d", stand_ins.correlate2d, 15, 1.5),
    _Target("scipy.signal", "upfirdn", stand_ins.upfirdn, 3, 0.7),
    _Target("scipy.signal", "resample_poly", stand_ins.resample_poly, 2000, 0),
    _Target("numpy", "convolve", stand_ins.numpy_convolve, 0, 0.25),
    _Target("numpy", "correlate", stand_ins.numpy_correlate, 0, 0.25),
    _Target("scipy.ndimage", "correlate1d", stand_ins.ndimage_correlate1d, 3, 0.5),
)
_DISPATCHER = type(np.convolve)


@functools.cache
def _defaults(ours: Callable[..., Any]) -> dict[str, Any]:
    _, *parameters = inspect.signature(ours).parameters.values()
    return {parameter.name: parameter.default for parameter in parameters}


def _keywords() -> dict[str, Any]:
    return (KEYWORDS.get() or [PROCESS_KEYWORDS])[-1]


class _StandIn(Gate):
    """Takes the place of one function. Outside the patch it is that function again.

    It equals that function too, since Numba and ``__array_function__`` look functions up in dicts.
    Numba's keys are weak references where those can be made, so this allows them just as it does.
    """

    __slots__ = ("__dict__",)

    def __init__(self, target: _Target, original: Callable[..., Any]) -> None:
        super().__init__(original, _defaults(target.ours), target.per_sample, target.per_product)
        functools.update_wrapper(self, original)
        self.target = target

    def consider(self, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
        target = self.target
        if _scipy.UNPATCHED.get() or target not in _placed:
            return self.original(*args, **kwargs)
        if target in _SHALLOW and _DEEP[0] not in _placed:
            return self._call_shallow(*args, **kwargs)
        options = parse_keywords("patch_scipy", _keywords())._replace(patched=True)
        try:
            result = _scipy.call_unpatched(target.ours, options, *args, **kwargs)
        except (TypeError, ValueError):
            pass
        else:
            COMPUTED[f"{target.module}.{target.name}"] += 1
            return result
        if target in _SHALLOW:  # which call one another
            return _scipy.call_unpatched(self.original, *args, **kwargs)
        return self.original(*args, **kwargs)

    def _call_shallow(
        self, in1: Any, in2: Any, mode: Any = "full", *args: Any, **kwargs: Any
    ) -> Any:
        """packconv's function of the same name, which also takes its own keywords."""
        name = self.target.name
        home, fourth = (functions, "method") if hasattr(functions, name) else (compat, "axes")
        first, second = guards.suited(in1), guards.suited(in2)
        if (first is None or second is None) and kwargs.keys() <= {fourth}:
            return self.original(in1, in2, mode, *args, **kwargs)
        kwargs.update(zip([fourth], args, strict=len(args) > 1))
        defaults = dict(_keywords())
        in1 = as_array(in1, "in1") if first is None else first
        in2 = as_array(in2, "in2") if second is None else second
        if len(compat.named_axes(kwargs.get("axes"), in1.ndim) or ()) != 1 or any(
            x.size == 0 or needs_scipy(x.dtype) for x in (in1, in2)
        ):
            defaults.update(packing=None, levels=None)
        return getattr(home, name)(in1, in2, mode, **{**defaults, **kwargs})

    def __eq__(self, other: object) -> bool:
        return self.original is (other.original if isinstance(other, _StandIn) else other)

    def __hash__(self) -> int:
        return hash(self.original)

    def __reduce__(self) -> tuple[Any, ...]:
        """By name, as a function pickles, so that it loads where there is no packconv."""
        return pkgutil.resolve_name, (f"{self.target.module}:{self.target.name}",)


class _FunctionStandIn(_StandIn):
    __slots__ = ("__weakref__",)


_placed: dict[_Target, _StandIn] = {}


def _place(target: _Target) -> None:
    module = importlib.import_module(target.module)
    found = getattr(module, target.name)
    found = found.original if isinstance(found, _StandIn) else found  # an old one was put back
    _placed[target] = (_StandIn if type(found) is _DISPATCHER else _FunctionStandIn)(target, found)
    setattr(module, target.name, _placed[target])


def _remove(target: _Target) -> None:
    setattr(importlib.import_module(target.module), target.name, _placed.pop(target).original)


def _reduce_dispatcher(function: Any) -> Any:
    for stand_in in list(_placed.values()):
        if stand_in.original is function:
            return stand_in.__reduce__()
    return function.__reduce__()


def __getattr__(name: str) -> Any:
    """Where pickle finds one of SciPy's functions while its own module holds the stand-in."""
    for target in (*_SHALLOW, *_DEEP):
        if target.name == name and target.module != "numpy":
            found = getattr(importlib.import_module(target.module), name)
            return found.original if isinstance(found, _StandIn) else found
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def _go_deep() -> None:
    for target in _DEEP:
        _place(target)
    for stand_in in _placed.values():
        stand_in.least = guards.LEAST_TIME
        if isinstance(stand_in.original, FunctionType):
            stand_in.original.__module__ = __name__
    copyreg.pickle(_DISPATCHER, _reduce_dispatcher)
    rebind([(stand_in.original, stand_in) for stand_in in _placed.values()])


def _leave_deep() -> None:
    rebind([(stand_in, stand_in.original) for stand_in in _placed.values()])
    copyreg.dispatch_table.pop(_DISPATCHER, None)
    for stand_in in _placed.values():
        if isinstance(stand_in.original, FunctionType):
            stand_in.original.__module__ = stand_in.__module__
    for target in _DEEP:
        _remove(target)
    for target in _SHALLOW:
        _placed[target].least = 0
        setattr(importlib.import_module(target.module), target.name, _placed[target])


def set_reach(shallow: bool, deep: bool) -> None:
    """The caller holds a lock. `deep` comes only with `shallow`."""
    _scipy.original("convolve")  # takes note of them all, and imports what holds them
    if shallow and not _placed:
        for target in _SHALLOW:
            _place(target)
    if deep != (_DEEP[0] in _placed):
        (_go_deep if deep else _leave_deep)()
    if not shallow:
        for target in list(_placed):
            _remove(target)
