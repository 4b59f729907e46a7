"""A setting that a ``with`` block can change for its own thread or task."""

import sys
from _thread import get_ident
from contextvars import ContextVar
from typing import Generic, TypeVar

_Value = TypeVar("_Value")

# From Python 3.14 on, a new thread may get a copy of its creator's context.
_THREADS_INHERIT = bool(getattr(sys.flags, "thread_inherit_context", False))


class Scope(Generic[_Value]):
    """The value of one ``with`` block. It records when that ends, as copied contexts live on."""

    def __init__(self, value: _Value, outer: "Scope[_Value] | None") -> None:
        self.value, self.outer, self.thread, self.is_open = value, outer, get_ident(), True

    def holds_here(self) -> bool:
        return self.is_open and not (_THREADS_INHERIT and self.thread != get_ident())


class Setting(Generic[_Value]):
    def __init__(self, name: str, default: _Value) -> None:
        #: The value outside every block, as the one item.
        self.default = [default]
        self.innermost: ContextVar[Scope[_Value] | None] = ContextVar(name, default=None)

    def scope(self) -> Scope[_Value] | None:
        """Return the scope of the innermost ``with`` block that this thread or task is in."""
        scope = self.innermost.get()
        while scope is not None and not scope.holds_here():
            scope = scope.outer
        return scope

    def get(self) -> _Value:
        scope = self.scope()
        return self.default[0] if scope is None else scope.value

    def open(self, value: _Value) -> Scope[_Value]:
        scope = Scope(value, self.scope())
        self.innermost.set(scope)
        return scope

    def close(self, scope: Scope[_Value]) -> None:
        scope.is_open = False
        self.innermost.set(self.scope())
