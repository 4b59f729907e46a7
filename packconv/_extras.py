"""Imports of optional packages."""

import importlib
from typing import Any


def require(module: str, extra: str) -> Any:
    """Import and return the module, or raise an ImportError that says how to install it."""
    try:
        return importlib.import_module(module)
    except (ImportError, OSError) as error:  # OSError: a shared library is missing
        package = module.partition(".")[0]
        raise ImportError(
            f"this needs {package} ({error}): pip install {package}, "
            f"or install packconv with the extra [{extra}]"
        ) from error
