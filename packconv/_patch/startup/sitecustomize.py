"""Patches NumPy and SciPy as they load, in each Python process under ``packconv run``.

The command puts this folder on ``PYTHONPATH``, so Python imports this file as it starts. That may
be any Python, with or without packconv. So this file imports nothing that Python has not already
loaded, and it leaves ``sys.path`` and the name ``sitecustomize`` as they would have been.
"""

import os
import sys

TYPE_CHECKING = False
if TYPE_CHECKING:
    from importlib.machinery import ModuleSpec
    from types import ModuleType
    from typing import Any

# The script may change its environment before it imports NumPy.
_SETTINGS = {name: value for name, value in os.environ.items() if name.startswith("PACKCONV_RUN_")}


def _call_packconv(name: str, *arguments: object) -> None:
    """Call a function of ``packconv._patch.process``. A failure must not stop the script."""
    try:
        getattr(__import__("packconv._patch.process", fromlist=[name]), name)(*arguments, _SETTINGS)
    except Exception as error:
        if not (isinstance(error, ImportError) and error.name == "packconv"):
            message = "packconv: process %d is not patched: %r\n" % (os.getpid(), error)  # noqa: UP031
            os.write(2, message.encode("ascii", "backslashreplace"))


class Finder:
    """An import hook that defers to the other finders, and patches each library once it loads."""

    libraries = frozenset(["numpy", "scipy.ndimage", "scipy.signal", "packconv"])

    def __init__(self) -> None:
        self.loaded = set(self.libraries.intersection(sys.modules) - {"packconv"})
        self.loading_packconv = False

    def find_spec(self, name: str, path: "Any" = None, target: "Any" = None) -> "ModuleSpec | None":
        if name not in self.libraries or self not in sys.meta_path:
            return None
        for finder in sys.meta_path[sys.meta_path.index(self) + 1 :]:
            spec = finder.find_spec(name, path, target) if hasattr(finder, "find_spec") else None
            if spec is not None:
                if hasattr(spec.loader, "exec_module"):
                    spec.loader = _Loader(spec.loader, self)  # type: ignore[assignment]
                return spec
        return None

    def execute(self, loader: "Any", module: "ModuleType") -> None:
        if module.__name__ == "packconv":  # which imports NumPy before it can patch anything
            self.loading_packconv = True
            try:
                loader.exec_module(module)
            finally:
                self.loading_packconv = False
        else:
            loader.exec_module(module)
            self.loaded.add(module.__name__)
        self.patch()

    def patch(self) -> None:
        if self.loaded and not self.loading_packconv:
            _call_packconv("patch_process", frozenset(self.loaded))


class _Loader:
    """Wraps a module's loader, to tell the finder when the module runs."""

    def __init__(self, loader: "Any", finder: Finder) -> None:
        self._loader, self._finder = loader, finder

    def __getattr__(self, name: str) -> "Any":
        return getattr(self._loader, name)

    def exec_module(self, module: "ModuleType") -> None:
        module.__loader__ = self._loader
        if module.__spec__ is not None and module.__spec__.loader is self:  # type: ignore[comparison-overlap]
            module.__spec__.loader = self._loader
        self._finder.execute(self._loader, module)


def _start() -> None:
    finder = Finder()
    sys.meta_path.insert(0, finder)
    finder.patch()
    if _SETTINGS.get("PACKCONV_RUN_REPORT", "").partition(":")[0] == str(os.getpid()):
        import atexit

        atexit.register(_call_packconv, "print_report")  # being the first, it runs last


def _give_way() -> None:
    """Import the ``sitecustomize`` that this one hides. Python ignores it if there is none."""
    here = os.path.dirname(os.path.abspath(__file__))
    sys.path[:] = [entry for entry in sys.path if os.path.abspath(entry) != here]
    del sys.modules[__name__]
    __import__(__name__)


if __name__ == "sitecustomize":
    _start()
    _give_way()
