from collections.abc import Callable
from typing import Any

class Gate:
    original: Callable[..., Any]
    least: float
    def __init__(
        self,
        original: Callable[..., Any],
        defaults: dict[str, Any],
        per_sample: float,
        per_product: float,
    ) -> None: ...
    def __call__(self, *args: Any, **kwargs: Any) -> Any: ...

def rebind(pairs: list[tuple[object, object]]) -> None: ...
