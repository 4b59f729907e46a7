"""Has the original sum chosen windows, in few calls and with little wasted work."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from packconv._filters.boxes import SLAB, Box, along, slabs_of
from packconv._filters.edges import samples_for
from packconv._patch.direct import DirectSums
from packconv._types import Array

# An original sums about this many products in the time that it takes to make one call more.
_CALL = 2**16


def all_within(truths: Array, length: int, axis: int) -> Array:
    """Whether each stretch of that length, along an axis, is true throughout."""
    covered = 1
    while covered < length:
        step = min(covered, length - covered)
        truths = along(truths, axis, 0, -step) & along(truths, axis, step, None)
        covered += step
    return truths


def _joins_cheaply(sums: DirectSums) -> bool:
    """Whether to put stretches end to end, which wastes the windows that lie across each joint."""
    reach = sums.reaches[-1]
    return reach.up == reach.down == 1 and reach.taps * sums.kernel.size <= _CALL


def sum_flat_windows(sums: DirectSums, values: Array) -> Array:
    """Return the output of a window of each value, with a column for each phase."""
    if sums.sum_flat_windows is not None:
        return sums.sum_flat_windows(values)
    *lines, taps = sums.kernel.shape
    together, outputs = SLAB // sums.kernel.size if _joins_cheaply(sums) else 1, []
    for at in range(0, len(values), together):
        line = np.repeat(values[at : at + together], taps)
        windows = np.ascontiguousarray(np.broadcast_to(line, (*lines, len(line))))
        outputs.append(sums.sum_windows(windows, taps - 1).ravel()[::taps])
    return np.concatenate(outputs)[:, None]


def _resum_spans(sums: DirectSums, box: Box, chosen: Array, out: Array) -> None:
    """With a call for each stretch of the last axis, in all rows at once."""
    assert sums.boundary is not None
    (reach,), rows = sums.reaches, chosen.reshape(-1, chosen.shape[-1])
    places = box[-1].start + np.flatnonzero(rows.any(0))
    gap = max(reach.taps * reach.up // reach.down, _CALL // (reach.taps * len(rows)), 1)
    for group in np.split(places, np.flatnonzero(np.diff(places) > gap) + 1):
        span = (*box[:-1], slice(int(group[0]), int(group[-1]) + 1))
        samples, (start,) = samples_for(sums.signal, sums.reaches, span, sums.boundary)
        out[span] = sums.sum_windows(samples, start)[..., : out[span].shape[-1]]


def _resum_joined(sums: DirectSums, samples: Array, chosen: Array, out: Array) -> None:
    """With the samples of all stretches put end to end. `out` has just these samples' outputs."""
    *lines, taps = sums.kernel.shape
    # For each line of outputs and each sample on the last axis, the samples across it.
    columns = sliding_window_view(samples, lines, tuple(range(-1 - len(lines), -1)))
    whole = tuple(slice(0, n) for n in chosen.shape)
    for box in slabs_of(whole, [taps - 1], SLAB * taps // sums.kernel.size):
        if not chosen[box].any():
            continue
        padded = np.pad(chosen[box], [(0, 0)] * (chosen.ndim - 1) + [(taps - 1, taps - 1)])
        needed = ~all_within(~padded, taps, -1)
        joined = columns[(*box[:-1], slice(box[-1].start, box[-1].stop + taps - 1))][needed]
        outputs = sums.sum_windows(np.ascontiguousarray(np.moveaxis(joined, 0, -1)), taps - 1)
        out[box][chosen[box]] = outputs.ravel()[np.flatnonzero(padded[..., taps - 1 :][needed])]


def resum(sums: DirectSums, box: Box, samples: Array, chosen: Array, out: Array) -> None:
    """Replace the chosen outputs in a box of `out`. `samples` are those that the box needs."""
    if not chosen.any():
        return
    if len(sums.reaches) > 1 or _joins_cheaply(sums):
        _resum_joined(sums, samples, chosen, out[box])
    else:
        _resum_spans(sums, box, chosen, out)
