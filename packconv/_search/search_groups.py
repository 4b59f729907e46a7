"""Reads the templates as a signal of one or two axes means them, in groups of one length."""

from typing import NamedTuple

import numpy as np

from packconv._types import Array


class Group(NamedTuple):
    numbers: Array  # of its templates, among all
    taps: Array  # with the axes (templates, channels, taps)


def _as_rows(stack: Array, axis: int) -> Array:
    """Return templates that are laid out as the signal is with time last, and with channels."""
    if stack.ndim == 2:
        return stack[:, None]
    return stack.swapaxes(1, 2) if axis % 2 == 0 else stack


def group_templates(templates: Array | list[Array], ndim: int, axis: int) -> list[Group]:
    if isinstance(templates, np.ndarray):
        if templates.ndim not in (ndim, ndim + 1):
            raise ValueError(
                f"templates has shape {templates.shape}, but the signal is {ndim}-D; a template "
                "must have the signal's axes, with as many channels, and several go along a new "
                "first axis"
            )
        stack = templates[None] if templates.ndim == ndim else templates
        groups = [Group(np.arange(len(stack)), _as_rows(stack, axis))]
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
            Group(np.array(numbers), _as_rows(np.stack([templates[n] for n in numbers]), axis))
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


def check_values(group: Group, weights: Array, normalize: bool | str) -> None:
    """Refuse a template that can have no score. A channel with no weight may hold anything."""
    numbers, taps = group
    if (empty := ~weights.any(1)).any():
        raise ValueError(
            f"weights are all 0 for template {numbers[empty][0]}; give some channel a weight"
        )
    if taps.shape[-1] == 1 and normalize is True:
        raise ValueError(
            "templates has one sample along the axis of time, so it is flat; transpose or ravel it"
        )
    with np.errstate(over="ignore"):  # scores are defined in float64
        is_wide = taps.dtype.char in "gGlLqQ"
        values = taps.astype(complex if taps.dtype.kind == "c" else float) if is_wide else taps
    flat = (values == (values[..., :1] if normalize is True else 0)).all(-1)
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
                f"templates: channel {channel} of template {template} {fault.partition(';')[0]}; "
                "give it a weight of 0"
            )
