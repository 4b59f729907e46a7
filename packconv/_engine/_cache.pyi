from collections.abc import Callable
from typing import TypeVar

_Function = TypeVar("_Function", bound=Callable[..., object])

def clear() -> None: ...
def cached(function: _Function) -> _Function: ...
