"""Tier 2: the cores that convolve one row, their registry, and what they need of the machine.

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
