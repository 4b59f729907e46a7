"""The arguments that the filters of ``scipy.ndimage`` have in common."""

from typing import Any

import numpy as np

from packconv._engine.edges import Boundary
from packconv._patch.guards import checking_arguments, need
from packconv._patch.ties.ordered import has_scipys_bits, wraps_as_scipy
from packconv._types import Array, DType

OUTPUT_TYPES = "bBhHiIlLqQfd"
REAL_TYPES = OUTPUT_TYPES + "?"
ROUNDING = "this build of SciPy rounds in another way"
_MODES = ("reflect", "mirror", "nearest", "wrap", "constant")
_SYNONYMS = {"grid-mirror": "reflect", "grid-wrap": "wrap", "grid-constant": "constant"}


def boundary_of(mode: Any, cval: Any) -> Boundary | None:
    need(isinstance(mode, str) and isinstance(cval, int | float | np.integer | np.floating))
    mode = _SYNONYMS.get(mode, mode)
    need(mode in _MODES)
    with checking_arguments():
        is_zeros = mode == "constant" and cval == 0
        return None if is_zeros else Boundary(mode, np.float64(cval)).interned()


def output_array(output: Any, shape: tuple[int, ...], default: DType, types: str) -> Array:
    """Return the array that the argument `output` asks for, if it is of one of those `types`."""
    if isinstance(output, np.ndarray):
        need(type(output) in (np.ndarray, np.memmap) and output.shape == shape)
        out = np.asarray(output)
    else:
        need(output is None or isinstance(output, type | np.dtype | str))
        with checking_arguments():
            out = np.empty(shape, default.name if output is None else output)
    need(out.dtype.char in types, f"an output of type {out.dtype}")
    need(out.flags.writeable and out.flags.aligned and out.dtype.isnative)
    return out


def need_defined_cast(signal: Array, weights: Array, boundary: Boundary | None, out: Array) -> None:
    """Decline an integer output unless it is sure to get SciPy's integers from ordered sums.

    SciPy truncates each sum, so its last bit can decide a whole unit. What becomes of a sum that
    the type cannot hold depends on the compiler.
    """
    if out.dtype.kind not in "iu":
        return
    need(has_scipys_bits(), ROUNDING)
    fill = boundary.value if boundary and boundary.rule == "constant" else 0
    extremes = np.array([signal.min(), signal.max(), fill], float)
    with np.errstate(all="ignore"):
        products = np.multiply.outer(weights.ravel(), extremes)
        rounding = 2.0**-50 * weights.size * abs(products).sum()
        low, high = products.min(1).sum() - rounding, products.max(1).sum() + rounding
    limits = np.iinfo(out.dtype)
    fits = limits.min - 1 < float(low) and float(high) < limits.max + 1
    wraps = not fits and out.itemsize < 4 and high - low < 2**30 and abs(high) < 2**30
    need(fits or (wraps and wraps_as_scipy(out.dtype)), f"sums that {out.dtype} may not hold")
