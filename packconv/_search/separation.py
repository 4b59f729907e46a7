"""``separation=``: keeps only the best of the matches that lie close, whatever their templates."""

import numpy as np

from packconv._types import Array

_FREE, _DROPPED, _UNSETTLED, _TAKEN = range(4)


def separated(
    matches: Array, separation: int, absolute: bool, horizon: float = np.inf
) -> tuple[Array, Array]:
    """Return the matches that are taken, and those that a match from `horizon` on may yet displace.

    Of two that are equal, the earlier is the better, and then that of the first template.
    """
    matches = matches[np.lexsort((matches["template"], matches["index"]))]
    indices, scores = matches["index"], matches["score"]
    heights = abs(scores) if absolute or scores.dtype.kind == "c" else scores
    firsts = np.searchsorted(indices, indices - separation, "right").tolist()
    ends = np.searchsorted(indices, indices + separation).tolist()
    states = np.where(indices + separation > horizon, _UNSETTLED, _FREE).astype(np.uint8)
    for match in np.argsort(-heights, kind="stable").tolist():
        if states[match] == _FREE:
            states[firsts[match] : ends[match]] = _DROPPED
            states[match] = _TAKEN
        elif states[match] == _UNSETTLED:
            near = states[firsts[match] : ends[match]]
            near[near == _FREE] = _UNSETTLED
    taken = matches[states == _TAKEN]
    return taken[np.argsort(taken["template"], kind="stable")], matches[states == _UNSETTLED]
