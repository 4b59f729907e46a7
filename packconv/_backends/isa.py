"""Picks the widest build of the native code that the processor and ``PACKCONV_ISA`` allow."""

import importlib
import os
from functools import cache
from typing import Any

from packconv._backends._cpu import instruction_sets

_VECTOR_BYTES = {"baseline": 16, "avx2": 32, "avx512": 64}


def _pick() -> str:
    cap = os.environ.get("PACKCONV_ISA", "").strip().lower() or "avx512"
    if cap not in _VECTOR_BYTES:
        raise ValueError(f"PACKCONV_ISA={cap!r}: use one of {list(_VECTOR_BYTES)}, or unset it")
    return [name for name in instruction_sets() if _VECTOR_BYTES[name] <= _VECTOR_BYTES[cap]][-1]


NAME = _pick()
VECTOR_BYTES = _VECTOR_BYTES[NAME]


@cache
def build_of(module: str, word: int) -> Any:
    """A module that is built for each instruction set, in the precision of `word` bytes."""
    return importlib.import_module(f"packconv.{module}_{NAME}_{8 * word}")
