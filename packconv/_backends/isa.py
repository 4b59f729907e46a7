"""Picks the widest build of the native code that the processor and ``PACKCONV_ISA`` allow."""

import importlib
import os
import sys
from typing import Any

_VECTOR_BYTES = {"baseline": 16, "avx2": 32, "avx512": 64}


def _build(name: str, word: int) -> Any:
    return importlib.import_module(f"packconv._backends._simd_{name}_{8 * word}")


def instruction_sets() -> list[str]:
    """Return the builds that this processor can run, narrowest first."""
    return list(_VECTOR_BYTES)[: 1 + _build("baseline", 8).CPU_LEVEL]


def _pick() -> str:
    cap = os.environ.get("PACKCONV_ISA", "").strip().lower() or "avx512"
    if cap not in _VECTOR_BYTES:
        raise ValueError(f"PACKCONV_ISA={cap!r}: use one of {list(_VECTOR_BYTES)}, or unset it")
    return [name for name in instruction_sets() if _VECTOR_BYTES[name] <= _VECTOR_BYTES[cap]][-1]


NAME = _pick()
VECTOR_BYTES = _VECTOR_BYTES[NAME]
#: The module of vector code in use, by the bytes in one of its reals; see _simd.pyi.
BUILDS = {word: _build(NAME, word) for word in (4, 8)}


def select(module: str) -> None:
    """Make a module that is built for each instruction set importable by its plain name."""
    sys.modules[module] = importlib.import_module(f"{module}_{NAME}")
