"""The signals that end a command."""

import signal
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager

_ENDINGS = [getattr(signal, name) for name in ("SIGTERM", "SIGHUP") if hasattr(signal, name)]


@contextmanager
def _handled(numbers: list[int], handler: Callable[[int], object]) -> Iterator[None]:
    """One that is ignored, as under nohup, stays so."""
    previous = {
        number: signal.signal(number, lambda caught, _: handler(caught))
        for number in numbers
        if signal.getsignal(number) not in (signal.SIG_IGN, None)
    }
    try:
        yield
    finally:
        for number, old in previous.items():
            signal.signal(number, old)


@contextmanager
def exiting_cleanly() -> Iterator[None]:
    """Leave through the `finally` blocks, which remove unfinished files."""
    with _handled(_ENDINGS, lambda number: sys.exit(128 + number)):
        yield


@contextmanager
def held_back() -> Iterator[None]:
    """For a codec that calls back into Python: it would drop the exception, and samples with it."""
    caught: list[int] = []
    try:
        with _handled([signal.SIGINT, *_ENDINGS], caught.append):
            yield
    finally:
        for number in caught:
            signal.raise_signal(number)
