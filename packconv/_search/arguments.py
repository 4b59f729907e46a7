"""Checks the arrays and numbers that a search is given, and groups its templates by length."""

import math
from collections.abc import Iterator, Mapping, ValuesView
from numbers import Number, Real
from typing import Any, NamedTuple

import numpy as np

from packconv._arguments.arrays import as_array, axes_within, to_numpy
from packconv._arguments.keywords import parse_flag
from packconv._search.templates import Group
from packconv._types import Array

_MAX_DISTANCE, _MAX_OFFSET = 2**56, 2**31


def _plain_numbers(array: Any, name: str) -> Any:
    if array.dtype.kind == "O":
        raise TypeError(f"{name} holds Python objects; convert it with .astype(float)")
    return array


def parse_signal(value: Any, name: str, axis: int | tuple[int, ...]) -> Any:
    """Return the signal, in NumPy or Dask, with time as the last of its one or two axes."""
    if isinstance(axis, tuple):
        raise ValueError(
            f"axis={axis} can be used only to search a whole image, by find or a call of a Finder; "
            "for all of the scores, call correlate with that axis"
        )
    signal = _plain_numbers(as_array(value, name), name)
    if signal.ndim not in (1, 2):
        raise ValueError(
            f"{name} has shape {signal.shape}; give one row, or 2-D with time along axis={axis} "
            "and channels along the other; or name an image's axes, as in axis=(0, 1)"
        )
    if any(map(math.isnan, signal.shape)):
        raise ValueError(f"{name} has chunks of unknown size; call .compute_chunk_sizes() first")
    if not -signal.ndim <= axis < signal.ndim:
        raise ValueError(f"axis={axis} is not an axis of {name}, which has shape {signal.shape}")
    return signal.T if signal.ndim == 2 and axis % 2 == 0 else signal


def parse_image(value: Any, axes: tuple[int, ...]) -> tuple[Any, int]:
    """Return the signal as (channels, *axes), and how many axes it had."""
    signal = _plain_numbers(to_numpy(value, "signal"), "signal")
    if signal.ndim - len(axes) not in (0, 1):
        raise ValueError(
            f"signal has shape {signal.shape}; it must have axis={axes}, and at most one more axis "
            "for its channels. Search a stack one image at a time"
        )
    return _channels_first(signal[None], axes)[0], signal.ndim


def _channels_first(stack: Any, axes: tuple[int, ...]) -> Any:
    """Return a stack of images as (images, channels, *axes)."""
    named = [stack.ndim + axis for axis in axes_within(axes, stack.ndim - 1)]
    others = [axis for axis in range(stack.ndim) if axis not in named]
    ordered = stack.transpose((*others, *named))
    return ordered if len(others) == 2 else ordered[:, None]


def parse_templates(value: Any, name: str = "templates") -> Array | list[Array]:
    """Return the templates as one array, or as a list if their shapes differ."""
    if isinstance(value, Mapping | Iterator | ValuesView):
        raise TypeError(f"{name} must be an array or a list, not {type(value).__name__}")
    is_ragged = isinstance(value, np.ndarray) and value.dtype.kind == "O" and value.ndim == 1
    if (is_ragged or isinstance(value, list | tuple)) and any(
        not isinstance(item, Number | np.generic) for item in value
    ):
        items = [
            _plain_numbers(to_numpy(item, f"{name}[{number}]"), f"{name}[{number}]")
            for number, item in enumerate(value)
        ]
        return np.stack(items) if len({item.shape for item in items}) == 1 else items
    array: Array = _plain_numbers(to_numpy(value, name), name)
    return array


def parse_normalize(normalize: Any) -> bool | str:
    if not isinstance(normalize, str):
        return parse_flag(normalize, "normalize, unless it is 'cosine' or 'joint',")
    if normalize not in ("cosine", "joint"):
        raise ValueError(f"normalize must be True, False, 'cosine' or 'joint', not {normalize!r}")
    return str(normalize)


def parse_distance(distance: Any, name: str, axis: Any = 0) -> Any:
    """Return the distance in whole samples. A fraction is rounded up, as in SciPy.

    Where `axis` is a tuple, there may be one for each axis.
    """
    if isinstance(axis, tuple) and np.ndim(distance):
        if len(distance) != len(axis):
            raise ValueError(f"{name} must be one number, or one for each of axis={axis}")
        return tuple(parse_distance(each, name) for each in distance)
    number = distance.item() if isinstance(distance, np.ndarray) and not distance.ndim else distance
    if isinstance(number, bool) or not isinstance(number, Real):
        raise TypeError(f"{name} must be a number of samples, not {distance!r}")
    if not distance >= 1:
        raise ValueError(f"{name} must be at least 1, not {distance!r}")
    return math.ceil(float(min(distance, _MAX_DISTANCE)))


def _real(value: Any, name: str) -> Array:
    array = to_numpy(value, name)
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


def parse_mad(mad: Any) -> Array:
    if isinstance(mad, bool | np.bool_):
        raise TypeError(f"mad must be a number of deviations, such as 8, not {mad!r}")
    values = _real(mad, "mad")
    if not (np.isfinite(values) & (values > 0)).all():
        raise ValueError("mad must be a positive number of deviations, such as 8")
    return values


def _refuse(name: str, faults: Array, rule: str) -> None:
    """Raise if any value is at fault. They go by row, or by template and row."""
    if faults.any():
        index = np.argwhere(faults)[0][-2:].tolist()
        place = " of ".join(
            f"{word} {i}" for word, i in zip(("row", "template"), index[::-1], strict=False)
        )
        raise ValueError(f"{name} {rule}" + (f" (see {place})" if place else ""))


def parse_channels(channels: Any) -> Array:
    values = to_numpy(channels, "channels")
    if values.dtype.kind not in "iu":
        raise TypeError(f"channels must hold the indices of channels, not {values.dtype}")
    _refuse("channels", (values < 0) | (values >= _MAX_OFFSET), "must count from 0")
    return values.astype(np.intp)


def parse_mask(mask: Any) -> Array | list[Array]:
    """Return a copy of the mask, which is a list if its items' shapes differ."""
    masks = parse_templates(mask, "mask")
    for one in masks if isinstance(masks, list) else [masks]:
        if one.dtype != bool:
            raise TypeError(f"mask must hold booleans, not {one.dtype}; try mask != 0")
    return [one.copy() for one in masks] if isinstance(masks, list) else masks.copy()


def parse_offsets(offsets: Any) -> Array:
    values = _real(offsets, "offsets")
    rules = {
        "holds NaN; give a missing channel an offset and a weight of 0": np.isnan(values),
        "must be whole numbers of samples; round them": values != np.round(values),
        "must not be negative; subtract the least of them from all": values < 0,
        "must be under 2**31; count them from the earliest channel": values >= _MAX_OFFSET,
    }
    for rule, faults in rules.items():
        _refuse("offsets", faults, rule)
    return values.astype(np.intp)


def parse_weights(weights: Any) -> Array:
    values = _real(weights, "weights")
    faults = ~(np.isfinite(values) & (values >= 0))
    _refuse("weights", faults, "must be finite and not negative; give 0 to leave a channel out")
    return values


def for_each_row(values: Array, name: str, templates: int, channels: int) -> Array:
    """Return values that are by channel, or by template and channel, as the latter."""
    if values.shape not in ((), (channels,), (1, channels), (templates, channels)):
        raise ValueError(
            f"{name} has shape {values.shape}; give one for each channel, {(channels,)}, "
            f"or for each template and channel, {(templates, channels)}"
        )
    return np.broadcast_to(values, (templates, channels))


def for_each_template(thresholds: Array, templates: int, name: str = "threshold") -> Array:
    if thresholds.shape not in ((), (1,), (templates,)):
        raise ValueError(
            f"{name} has shape {thresholds.shape}; give one number, "
            f"or one for each of the {templates} templates"
        )
    return np.broadcast_to(thresholds, templates)


class Stack(NamedTuple):
    numbers: Array  # of its templates, among all
    taps: Array  # with the axes (templates, rows, taps)


def _as_rows(stack: Array, axis: Any) -> Array:
    """Return templates that are laid out as the signal is with time last, and with channels.

    A channel of an image is flattened.
    """
    if isinstance(axis, tuple):
        images = _channels_first(stack, axis)
        return np.reshape(images, (*images.shape[:2], math.prod(images.shape[2:])))
    if stack.ndim == 2:
        return stack[:, None]
    return stack.swapaxes(1, 2) if axis % 2 == 0 else stack


def group_templates(templates: Array | list[Array], ndim: int, axis: Any) -> list[Stack]:
    if isinstance(templates, np.ndarray):
        if templates.ndim not in (ndim, ndim + 1):
            raise ValueError(
                f"templates has shape {templates.shape}, but the signal is {ndim}-D; a template "
                "must have the signal's axes, with as many channels, and several go along a new "
                "first axis"
            )
        stack = templates[None] if templates.ndim == ndim else templates
        groups = [Stack(np.arange(len(stack)), _as_rows(stack, axis))]
    else:
        by_shape: dict[tuple[int, ...], list[int]] = {}
        for number, template in enumerate(templates):
            if template.ndim != ndim:
                raise ValueError(
                    f"templates[{number}] has shape {template.shape}, but the signal is {ndim}-D; "
                    "lay each template out as the signal is"
                )
            by_shape.setdefault(template.shape, []).append(number)
        groups = [
            Stack(np.array(numbers), _as_rows(np.stack([templates[n] for n in numbers]), axis))
            for numbers in by_shape.values()
        ]
    for numbers, taps in groups:
        if not taps.size:
            raise ValueError("templates is empty, or holds an empty one; give each some samples")
        if taps.shape[1] != groups[0].taps.shape[1]:
            raise ValueError(
                f"templates[{numbers[0]}] has {taps.shape[1]} channels, but templates[0] has "
                f"{groups[0].taps.shape[1]}; fill in the missing ones, and give them weights of 0"
            )
    return groups


def masks_like(mask: Array | list[Array], templates: Array | list[Array]) -> Array | list[Array]:
    """Return the mask broadcast to the templates."""

    def broadcast(one: Any, template: Array, name: str) -> Array:
        try:
            return np.broadcast_to(one, template.shape)
        except ValueError:
            raise ValueError(
                f"mask does not broadcast to {name}, of shape {template.shape}; "
                "lay it out as that is"
            ) from None

    if isinstance(templates, np.ndarray):
        return broadcast(mask, templates, "templates")
    masks = mask if isinstance(mask, list) else [mask] * len(templates)
    if len(masks) != len(templates):
        raise ValueError(
            f"mask has {len(masks)} items; give one for each of {len(templates)} templates"
        )
    pairs = enumerate(zip(masks, templates, strict=True))
    return [broadcast(one, template, f"template {number}") for number, (one, template) in pairs]


def check_values(group: Group, normalize: bool | str, word: str) -> None:
    """Refuse a template that can have no score. A row with no weight may hold anything.

    `word` is what to call a row.
    """
    numbers, taps, _, weights, _, mask = group
    if (empty := ~weights.any(1)).any():
        raise ValueError(
            f"weights are all 0 for template {numbers[empty][0]}"
            + ("" if mask is None else ", or its mask is all False")
            + f"; give some {word} a weight"
        )
    centres = normalize in (True, "joint")
    if taps.shape[-1] == 1 and centres:
        raise ValueError(
            "templates has one sample along the axis of time, so it is flat; transpose or ravel it"
        )
    with np.errstate(over="ignore"):  # scores are defined in float64
        is_wide = taps.dtype.char in "gGlLqQ"
        values = taps.astype(complex if taps.dtype.kind == "c" else float) if is_wide else taps
    if mask is not None:
        first = np.take_along_axis(values, mask.argmax(-1, keepdims=True), -1)
        values = np.where(mask, values, first if centres else 0)
    flat = (values == (values[..., :1] if centres else 0)).all(-1)
    if normalize == "joint":  # a flat channel still has a share in the joint norm
        flat &= (flat | (weights == 0)).all(1, keepdims=True)
    faults = {
        "holds NaN or infinity; replace those values": ~np.isfinite(values).all(-1),
        "is flat, so it matches nothing; leave it out": flat,
    }
    for fault, found in faults.items():
        if (rows := np.argwhere(found & (weights > 0))).size:
            template, channel = numbers[rows[0, 0]], rows[0, 1]
            if taps.shape[1] == 1:
                raise ValueError(f"templates: template {template} {fault}")
            raise ValueError(
                f"templates: {word} {channel} of template {template} {fault.partition(';')[0]}; "
                "give it a weight of 0"
            )
