"""Tier 2: the cores that convolve a buffer, their registry, and their runtime support.

packconv's own cores are in ``c/``.
"""

from packconv._backends.registry import (
    get_backend,
    list_backends,
    register_backend,
    set_backend,
    set_global_backend,
)

__all__ = ["get_backend", "list_backends", "register_backend", "set_backend", "set_global_backend"]
