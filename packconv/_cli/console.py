"""Messages, results and progress at the command line."""

import importlib.util
import json
import math
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any


class UserError(Exception):
    """Something that the user can put right. Its text is the whole message."""


def complain(problem: object) -> None:
    if sys.stderr is not None:  # or `print` would take standard output
        print("packconv:", " ".join(str(problem).splitlines()), file=sys.stderr)


def _strict(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _strict(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_strict(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def print_json(value: Any) -> None:
    """NaN and infinity, which JSON lacks, become null."""
    print(json.dumps(_strict(value), indent=2))


@contextmanager
def progress(label: str, total: int | None, unit: str) -> Iterator[Callable[[int], object]]:
    """Yields a function to call with each amount done. A bar shows on long work at a terminal."""
    if not sys.stderr.isatty() or importlib.util.find_spec("tqdm") is None:
        yield lambda done: None
        return
    from tqdm import tqdm

    scaled = total is None or total > 10_000
    with tqdm(desc=label, total=total, unit=unit, unit_scale=scaled, delay=0.5, leave=False) as bar:
        yield bar.update
