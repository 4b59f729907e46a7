"""Pickles that give a class its public name, so that they outlive a move of its file.

Setting the class's ``__module__`` would do that too, but would hide its source from `inspect`.
"""

import copyreg
import pkgutil
from typing import Any


class _ByName:
    """Loads from a pickle as a public class, or as the attribute that `suffix` names."""

    def __init__(self, cls: Any, suffix: str = "") -> None:
        self.cls, self.suffix = cls, suffix

    def __reduce__(self) -> tuple[Any, ...]:
        return pkgutil.resolve_name, (f"packconv.{self.cls.__name__}{self.suffix}",)

    def __call__(self, _: object, *arguments: Any) -> Any:
        """Stand for ``__new__`` in `copy`, which uses a reduction without pickling it."""
        return self.cls.__new__(self.cls, *arguments)


def _reduce(instance: Any) -> Any:
    _, (cls, *arguments), *rest = instance.__reduce_ex__(2)
    return _ByName(cls, ".__new__"), (_ByName(cls), *arguments), *rest


def pickle_by_public_name(*classes: type) -> None:
    for cls in classes:
        copyreg.pickle(cls, _reduce)
