"""Makes pickles outlive a move of packconv's files.

An instance is pickled by its class's public name. Setting the class's ``__module__`` would do that
too, but would hide its source from `inspect`.
"""

import copyreg
import pkgutil
import sys
from typing import Any

_OLD_MODULES = """
    _api _api.compat _api.config _api.convolver _api.delay _api.functions _api.model _api.patch
    _api.report _api.resample _api.resampler _api.search
    _blocks _compat _filters _model _report
"""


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


def keep_old_modules() -> None:
    """Let pickles load that name a function or a class by a module that has since moved."""
    for name in _OLD_MODULES.split():
        sys.modules[f"packconv.{name}"] = sys.modules["packconv"]
    sys.modules["packconv._api.replacing"] = sys.modules["packconv._patch.placing"]
    for name in "_trace", "_blocks.trace", "_filters.trace":
        sys.modules[f"packconv.{name}"] = sys.modules["packconv._engine.trace"]
