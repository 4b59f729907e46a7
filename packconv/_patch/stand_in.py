"""The object that takes a function's place."""

from collections.abc import Callable, Iterable
from types import MethodType
from typing import Any

from packconv._patch._compiled import Caller, Gate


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
