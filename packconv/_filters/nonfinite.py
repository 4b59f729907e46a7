"""Puts NaN and infinity back into just the outputs that they touch.

The driver takes them as zeros. What each output should be instead follows from which
kinds of product it sums, and those are counted by convolving masks.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from packconv._blocks._kernels import Kernels
from packconv._filters.rows import Rows
from packconv._types import Array

#: Convolves masks, with errors under a half.
Counter = Callable[[Rows], None]


def _reached(counter: Counter, slab: Rows, *pairs: tuple[Array, Array]) -> Array:
    """The outputs in which a marked sample meets a marked tap, for any pair of masks."""
    reached = np.zeros(slab.out.shape, bool)
    for samples, taps in pairs:
        if samples.any() and taps.any():
            counts = np.empty(slab.out.shape)
            counter(replace(slab, signal=samples, kernels=Kernels(taps), out=counts, trace=None))
            reached |= counts > 0.5
    return reached


def put_back_nonfinite(rows: Rows, counter: Counter) -> None:
    """Overwrite the outputs that direct summation would make NaN or infinite.

    A complex output that any such value touches becomes NaN in both parts.
    """
    for slab in rows.slabs():
        x, k = slab.signal, slab.kernels.array
        bad_x, bad_k = ~np.isfinite(x), ~np.isfinite(k)
        if not (bad_x.any() or bad_k.any()):
            continue
        every_x, every_k = np.ones(x.shape, bool), np.ones(k.shape, bool)
        if slab.out.dtype.kind == "c":
            touched = _reached(counter, slab, (bad_x, every_k), (every_x, bad_k))
            slab.out[touched] = complex(np.nan, np.nan)
            continue
        inf_x, inf_k = np.isinf(x), np.isinf(k)
        undefined = _reached(
            counter,
            slab,
            (np.isnan(x), every_k),
            (every_x, np.isnan(k)),
            (inf_x, k == 0),
            (x == 0, inf_k),
        )
        if inf_x.any() or inf_k.any():
            signed = [
                [(x_sign & inf_x, k_sign), (x_sign, k_sign & inf_k)]
                for x_sign in (x > 0, x < 0)
                for k_sign in (k > 0, k < 0)
            ]
            rising = _reached(counter, slab, *signed[0], *signed[3])
            falling = _reached(counter, slab, *signed[1], *signed[2])
            slab.out[rising] = np.inf
            slab.out[falling] = -np.inf
            undefined |= rising & falling
        slab.out[undefined] = np.nan
