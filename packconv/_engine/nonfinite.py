"""Puts NaN and infinity back into just the outputs that they touch.

The driver takes them as zeros. Convolving masks counts such factors in each output's products.
Convolving signs counts them again, as +1 where the product is +inf, -1 where it is -inf, and 0
where it is NaN. An output is infinite if the two counts have the same size, and else NaN.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from packconv._engine._kernels import Kernels
from packconv._engine.rows import Rows
from packconv._types import Array

#: Convolves masks or signs, with errors under a half.
Counter = Callable[[Rows], None]


def _total(counter: Counter, slab: Rows, *pairs: tuple[Array, Array]) -> Array | None:
    """Return the sum of the convolutions of `pairs`, or None if each has an all-zero input."""
    total = None
    for samples, taps in pairs:
        if samples.any() and taps.any():
            counts = np.empty(slab.out.shape)
            counter(replace(slab, signal=samples, kernels=Kernels(taps), out=counts, trace=None))
            np.rint(counts, out=counts)
            total = counts if total is None else np.add(total, counts, out=total)
    return total


def _signs(values: Array) -> Array:
    """Return the sign of each value as -1, 0 or 1, with 0 for NaN."""
    signs: Array = (values > 0).view(np.int8) - (values < 0).view(np.int8)
    return signs


def put_back_nonfinite(rows: Rows, counter: Counter) -> None:
    """Overwrite the outputs that direct summation would make NaN or infinite.

    A complex output that any such value touches becomes NaN in both parts.
    """
    for slab in rows.slabs():
        x, k, out = slab.signal, slab.kernels.array, slab.out
        every_x, every_k = np.ones(x.shape, bool), np.ones(k.shape, bool)
        factors = _total(counter, slab, (~np.isfinite(x), every_k), (every_x, ~np.isfinite(k)))
        if factors is None:
            continue
        touched = factors > 0
        out[touched] = complex(np.nan, np.nan) if out.dtype.kind == "c" else np.nan
        if out.dtype.kind == "c":
            continue
        inf_x, inf_k = np.isinf(x), np.isinf(k)
        if inf_x.any() or inf_k.any():
            x_signs, k_signs = _signs(x), _signs(k)
            net = _total(counter, slab, (x_signs * inf_x, k_signs), (x_signs, k_signs * inf_k))
            if net is not None:
                infinite = touched & (abs(net) == factors)
                np.copyto(out, np.copysign(np.inf, net, out=net), where=infinite)
