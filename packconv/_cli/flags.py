"""The types of the commands' arguments."""

import math
from argparse import ArgumentTypeError
from collections.abc import Callable
from pathlib import Path


def _number(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        return math.nan


def decibels(text: str) -> float:
    if math.isnan(value := _number(text)):
        raise ArgumentTypeError(f"{text!r} is not a number of decibels, such as 40")
    return value


def number_within(minimum: float, maximum: float) -> Callable[[str], float]:
    def parse(text: str) -> float:
        if not minimum <= (value := _number(text)) <= maximum:
            raise ArgumentTypeError(f"{text!r} is not a number from {minimum} to {maximum}")
        return value

    return parse


def counting_number(text: str) -> int:
    if not (text.isdecimal() and len(text) < 19 and int(text)):
        raise ArgumentTypeError(f"{text!r} is not a whole number from 1 up")
    return int(text)


def path_or_pipe(text: str) -> Path | None:
    """None is standard input or output."""
    return None if text == "-" else Path(text)
