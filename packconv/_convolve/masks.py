"""``correlate(mask=)``: marks the holes in the template."""

import math
from typing import Any

import numpy as np

from packconv._arguments.arrays import align_axes, align_shapes, as_array, to_numpy
from packconv._convolve.call import Call, asked_dtype
from packconv._convolve.planning import types_of


def with_holes(in1: Any, in2: Any, mask: Any, call: Call, out: Any) -> tuple[Any, Any, Call]:
    """Return the inputs and the call, with NaN in the template wherever the mask is False."""
    if call.normalize not in (True, "cosine", "joint"):
        raise ValueError(
            "mask needs normalize=True, 'cosine' or 'joint'; for a plain correlation, set those "
            "samples of the template to 0"
        )
    inputs, mask = [as_array(in1, "in1"), as_array(in2, "in2")], to_numpy(mask, "mask")
    if mask.dtype != bool:
        raise TypeError(f"mask must hold booleans, not {mask.dtype}; try mask != 0")
    if call.axis is not None:
        axis = align_shapes(inputs[0].shape, inputs[1].shape, call.axis)[0]
        first, second = (x.shape[axis if x.ndim > 1 else 0] for x in inputs)
    elif call.axes:
        *aligned, axes = align_axes(inputs[0], inputs[1], call.axes)
        first, second = (math.prod(x.shape[i] for i in axes) for x in aligned)
    else:
        first, second = (x.size for x in inputs)
    which = int(second <= first or call.boundary is not None)
    template = to_numpy(inputs[which], f"in{which + 1}")
    try:
        mask = np.broadcast_to(mask, template.shape)
    except ValueError:
        raise ValueError(
            f"mask has shape {mask.shape}, which does not broadcast to the template, "
            f"in{which + 1}, of shape {template.shape}; lay it out as that is"
        ) from None
    _, result = types_of(call, inputs[0].dtype, inputs[1].dtype, asked_dtype(call.dtype, out))
    values = template.astype(np.result_type(template, np.float64))
    inputs[which] = np.where(mask, np.where(np.isfinite(values), values, np.inf), np.nan)
    return inputs[0], inputs[1], call._replace(dtype=result, is_masked=True)
