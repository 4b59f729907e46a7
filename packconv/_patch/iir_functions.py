"""What runs in place of ``scipy.signal.sosfilt``, and of ``lfilter`` with a denominator."""

from typing import Any

import numpy as np
from numpy.lib.array_utils import normalize_axis_index

from packconv._arguments.arrays import axis_back, axis_last
from packconv._arguments.keywords import integer
from packconv._engine.options import Options
from packconv._iir.cascade import Cascade, obstacle
from packconv._iir.functions import check_sosfilt, solve_sosfilt
from packconv._patch.guards import Declined, checking_arguments, need, plain_array


def sosfilt(options: Options, /, sos: Any, x: Any, axis: Any = -1, zi: Any = None) -> Any:
    arrays = plain_array(sos), plain_array(x), None if zi is None else plain_array(zi)
    with checking_arguments():
        sos, *_, dtype = checked = check_sosfilt(*arrays[:2], axis, arrays[2])
    if reason := obstacle(dtype, 2 * len(sos), True):
        raise Declined(reason)
    return solve_sosfilt(*checked, options.workers)


def lfilter(options: Options, /, b: Any, a: Any, x: Any, axis: Any = -1, zi: Any = None) -> Any:
    with checking_arguments():
        need(np.size(a) > 1, "no denominator, so it gains through numpy.convolve")
        b, a, x = plain_array([b] if np.isscalar(b) else b), plain_array(a), plain_array(x)
        axis = normalize_axis_index(integer(axis, "axis"), x.ndim)
    need(b.ndim == a.ndim == 1 and a[0])
    order, given = max(len(b), len(a)) - 1, [] if zi is None else [plain_array(zi)]
    dtype, rows = np.result_type(b, a, x, *given), axis_last(x, axis)
    if reason := obstacle(dtype, order, False):
        raise Declined(reason)
    states = np.zeros((*rows.shape[:-1], order), dtype)
    for first in given:
        need(first.shape == axis_back(states, axis).shape)
        axis_back(states, axis)[...] = first
    section = np.zeros((2, order + 1), dtype)
    section[0, : len(b)], section[1, : len(a)] = b, a
    with np.errstate(all="ignore"):
        cascade = Cascade(section.reshape(1, -1) / section[1, 0], False, options.workers)
    y = np.ascontiguousarray(axis_back(cascade.filter(rows, states.reshape(-1, order)), axis))
    return (y, axis_back(states, axis).copy()) if given else y
