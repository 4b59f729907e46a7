"""The timing loop of the demo and of the benchmark reports."""

import math
import random
import time
from collections.abc import Callable, Mapping
from typing import TypeVar

Key = TypeVar("Key")


def best_seconds(
    calls: Mapping[Key, Callable[[], object]], rounds: int = 15, *, rehearse: bool = False
) -> dict[Key, float]:
    """The shortest time of each call. They take turns, so that drift reaches all alike.

    With `rehearse`, an untimed call comes before each timed one, so that none pays to map again
    the memory that another freed.
    """
    best = dict.fromkeys(calls, math.inf)
    for _ in range(rounds):
        for name, call in calls.items():
            if rehearse:
                call()
            began = time.perf_counter()
            call()
            best[name] = min(best[name], time.perf_counter() - began)
    return best


def shuffled_seconds(calls: Mapping[Key, Callable[[], object]], rounds: int) -> dict[Key, float]:
    """The shortest time of each call, rehearsed, in rounds of shuffled order."""
    best, order = dict.fromkeys(calls, math.inf), random.Random(0)
    for _ in range(rounds):
        shuffled = dict(order.sample(list(calls.items()), len(calls)))
        for name, seconds in best_seconds(shuffled, 1, rehearse=True).items():
            best[name] = min(best[name], seconds)
    return best
