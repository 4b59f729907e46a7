"""Checks the arrays and numbers that a search is given."""

import math
import numbers
from collections.abc import Iterator, Mapping, ValuesView
from typing import Any

import numpy as np

from packconv._problem.arrays import as_array, computed
from packconv._problem.keywords import parse_flag
from packconv._types import Array

_MOST_DISTANCE, _MOST_OFFSET = 2**56, 2**31


def _plain_numbers(array: Any, name: str) -> Any:
    if array.dtype.kind == "O":
        raise TypeError(f"{name} holds Python objects; convert it with .astype(float)")
    return array


def parse_signal(value: Any, name: str, axis: int) -> Any:
    """Return the signal, in NumPy or Dask, with time as the last of its one or two axes."""
    signal = _plain_numbers(as_array(value, name), name)
    if signal.ndim not in (1, 2):
        raise ValueError(
            f"{name} has shape {signal.shape}; give one row, or 2-D with time along axis={axis} "
            "and channels along the other"
        )
    if any(map(math.isnan, signal.shape)):
        raise ValueError(f"{name} has chunks of unknown size; call .compute_chunk_sizes() first")
    if not -signal.ndim <= axis < signal.ndim:
        raise ValueError(f"axis={axis} is not an axis of {name}, which has shape {signal.shape}")
    return signal.T if signal.ndim == 2 and axis % 2 == 0 else signal


def parse_templates(value: Any) -> Array | list[Array]:
    """Return the templates as one array, or as a list if their shapes differ."""
    if isinstance(value, Mapping | Iterator | ValuesView):
        raise TypeError(f"templates must be an array or a list, not {type(value).__name__}")
    is_ragged = isinstance(value, np.ndarray) and value.dtype.kind == "O" and value.ndim == 1
    if (is_ragged or isinstance(value, list | tuple)) and any(
        not isinstance(item, numbers.Number | np.generic) for item in value
    ):
        items = [
            _plain_numbers(computed(item, f"templates[{number}]"), f"templates[{number}]")
            for number, item in enumerate(value)
        ]
        return np.stack(items) if len({item.shape for item in items}) == 1 else items
    array: Array = _plain_numbers(computed(value, "templates"), "templates")
    return array


def parse_normalize(normalize: Any) -> bool | str:
    if not isinstance(normalize, str):
        return parse_flag(normalize, "normalize, unless it is 'cosine',")
    if normalize != "cosine":
        raise ValueError(f"normalize must be True, False or 'cosine', not {normalize!r}")
    return "cosine"


def parse_distance(distance: Any) -> int:
    """Return the distance in whole samples. A fraction is rounded up, as in SciPy."""
    number = distance.item() if isinstance(distance, np.ndarray) and not distance.ndim else distance
    if isinstance(number, bool) or not isinstance(number, numbers.Real):
        raise TypeError(f"distance must be a number of samples, not {distance!r}")
    if not distance >= 1:
        raise ValueError(f"distance must be at least 1, not {distance!r}")
    return math.ceil(float(min(distance, _MOST_DISTANCE)))


def _real(value: Any, name: str) -> Array:
    array = computed(value, name)
    if array.dtype.kind in "cO":
        raise TypeError(f"{name} must hold real numbers, not {array.dtype}")
    return array.astype(float)


def parse_threshold(threshold: Any, normalize: bool | str) -> Array:
    if isinstance(threshold, bool | np.bool_):
        raise TypeError(f"threshold must be a score or None, not {threshold!r}")
    values = _real(threshold, "threshold")
    if np.isnan(values).any():
        raise ValueError(
            "threshold is NaN; give a score. score_mad is NaN if the signal is all gaps"
        )
    if normalize and (values > 1).any():
        raise ValueError(
            f"threshold is {values.max()}, but no normalized score passes 1; lower it, "
            "or pass normalize=False for the plain correlation"
        )
    if (values == np.inf).any():
        raise ValueError("threshold is infinite, and no score can reach it; lower it")
    return values


def parse_offsets(offsets: Any) -> Array:
    values = _real(offsets, "offsets")
    if np.isnan(values).any():
        raise ValueError("offsets holds NaN; give a missing channel an offset and a weight of 0")
    if not (values == np.round(values)).all():
        raise ValueError("offsets must be whole numbers of samples; round them")
    if (values < 0).any():
        raise ValueError("offsets must not be negative; subtract the least of them from all")
    if (values >= _MOST_OFFSET).any():
        raise ValueError("offsets must be under 2**31; count them from the earliest channel")
    return values.astype(np.intp)


def parse_weights(weights: Any) -> Array:
    values = _real(weights, "weights")
    if not (np.isfinite(values) & (values >= 0)).all():
        raise ValueError("weights must be finite and not negative; give 0 to leave a channel out")
    return values


def for_each_row(values: Array, name: str, templates: int, channels: int) -> Array:
    """Return values that are by channel, or by template and channel, as the latter."""
    if values.shape not in ((), (channels,), (1, channels), (templates, channels)):
        raise ValueError(
            f"{name} has shape {values.shape}; give one for each channel, {(channels,)}, "
            f"or for each template and channel, {(templates, channels)}"
        )
    return np.broadcast_to(values, (templates, channels))


def for_each_template(thresholds: Array, templates: int) -> Array:
    if thresholds.shape not in ((), (1,), (templates,)):
        raise ValueError(
            f"threshold has shape {thresholds.shape}; give one number, "
            f"or one for each of the {templates} templates"
        )
    return np.broadcast_to(thresholds, templates)
