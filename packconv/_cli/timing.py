"""The timing loop of the demo and of the benchmark reports."""

import random
import time
from collections.abc import Callable, Mapping
from typing import TypeAlias, TypeVar

Key = TypeVar("Key")
Clock: TypeAlias = Callable[[], float]


def thread_clock() -> Clock | None:
    """Return the clock that stops while other programs have the processor, if it is fine enough.

    Some systems claim a fine resolution and then tick only a hundred times a second.
    """
    readings = {time.thread_time() for _ in range(1000)}
    return time.thread_time if len(readings) > 10 else None


def timed_rounds(
    calls: Mapping[Key, Callable[[], object]], rounds: int, clock: Clock = time.perf_counter
) -> dict[Key, list[float]]:
    """Return each call's seconds in each round.

    The calls take turns, so that drift reaches all alike, and in a shuffled order, so that none
    always follows the same one. An untimed call comes before each timed one, so that none pays to
    refill the caches or to map again the memory that another freed.
    """
    seconds: dict[Key, list[float]] = {name: [] for name in calls}
    order = random.Random(0)
    for _ in range(rounds):
        for name, call in order.sample(list(calls.items()), len(calls)):
            call()
            began = clock()
            call()
            seconds[name].append(clock() - began)
    return seconds


def best_seconds(
    calls: Mapping[Key, Callable[[], object]], rounds: int = 15, clock: Clock = time.perf_counter
) -> dict[Key, float]:
    """Return each call's shortest time in `timed_rounds`."""
    return {name: min(each) for name, each in timed_rounds(calls, rounds, clock).items()}
