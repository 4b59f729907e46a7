"""Picks the widest build of the native code that the processor and ``PACKCONV_ISA`` allow."""

import importlib
import os
from typing import Any

_VECTOR_BYTES = {"baseline": 16, "avx2": 32, "avx512": 64}
_CORES = "packconv._backends._cores"


def _build(module: str, name: str, real_size: int) -> Any:
    return importlib.import_module(f"{module}_{name}_{8 * real_size}")


def instruction_sets() -> list[str]:
    """Return the builds that this processor can run, narrowest first."""
    return list(_VECTOR_BYTES)[: 1 + _build(_CORES, "baseline", 8).CPU_LEVEL]


def _pick() -> str:
    cap = os.environ.get("PACKCONV_ISA", "").strip().lower() or "avx512"
    if cap not in _VECTOR_BYTES:
        raise ValueError(f"PACKCONV_ISA={cap!r}: use one of {list(_VECTOR_BYTES)}, or unset it")
    return [name for name in instruction_sets() if _VECTOR_BYTES[name] <= _VECTOR_BYTES[cap]][-1]


NAME = _pick()
VECTOR_BYTES = _VECTOR_BYTES[NAME]


def builds_of(module: str, *real_sizes: int) -> dict[int, Any]:
    """Return the builds in use of a module of vector code, by the bytes in one of their reals."""
    return {real_size: _build(module, NAME, real_size) for real_size in real_sizes or (4, 8)}


#: The native cores; see _cores.pyi.
CORES = builds_of(_CORES)
#: Whether the processor has VNNI, the instructions that add integer dot products to a sum.
HAS_VNNI: bool = CORES[8].HAS_VNNI[list(_VECTOR_BYTES).index(NAME)]
