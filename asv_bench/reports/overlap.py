"""What markers, gaps, flat stretches and steps cost ``normalize="overlap"``."""

from argparse import Namespace
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

import packconv
from packconv._cli.timing import best_seconds
from reports.common import table

_ROUNDS = 7
#: The lengths of x and y, and ``maxlag``.
_SIZES = (
    *((n, n, maxlag) for maxlag in (None, 500) for n in (30_000, 32_769, 300_000)),
    (300_000, 200, None),
    (300_000, 3000, None),
)


def inputs(length: int, taps: int) -> Iterator[tuple[str, Any, Any]]:
    """Pairs of series with a name. The first is clean."""
    rng = np.random.default_rng(0)
    x, y = rng.standard_normal(length), rng.standard_normal(taps)

    def marked(values: Any, *markers: float) -> Any:
        values = values.copy()
        values[rng.choice(len(values), len(markers), replace=False)] = markers
        return values

    def filled(values: Any, start: float, stop: float, value: float) -> Any:
        place = np.arange(len(values)) / len(values)
        return np.where((place >= start) & (place < stop), value, values)

    def scattered(values: Any) -> Any:
        return np.where(rng.random(len(values)) < 0.3, np.nan, values)

    def stepped(values: Any, levels: int) -> Any:
        return (
            values + 1e9 * rng.permutation(levels)[np.arange(len(values)) * levels // len(values)]
        )

    middle, mixed = x.copy(), (-9999, -9999, 1e30, 1e30)
    middle[length // 2] = -9999
    yield "clean", x, y
    yield "-9999 in the middle of x", middle, y
    yield "1e30 in y", x, marked(y, 1e30)
    yield "-9999 in 1% of x", marked(x, *[-9999] * (length // 100)), y
    yield "-9999 and 1e30 twice in each", marked(x, *mixed), marked(y, *mixed)
    yield "a block of NaN in each", filled(x, 0.4, 0.6, np.nan), filled(y, 0.1, 0.3, np.nan)
    yield "30% NaN in each", scattered(x), scattered(y)
    yield "-9999 in x, 30% NaN in y", middle, scattered(y)
    yield "1e30 in x, a block of NaN in y", marked(x, 1e30), filled(y, 0.3, 0.6, np.nan)
    yield "both markers and 30% NaN in each", *(marked(scattered(v), *mixed) for v in (x, y))
    sizes = -9999, 1e10, 1e20, 1e30, 9.97e36
    yield (
        "five sizes of marker and 30% NaN in each",
        *(marked(scattered(v), *sizes) for v in (x, y)),
    )
    yield "-1.8e308 and 30% NaN in each", *(marked(scattered(v), -1.797e308) for v in (x, y))
    yield "the first third of x is 0", filled(x, 0, 1 / 3, 0), y
    yield "the middle third of x is 5", filled(x, 1 / 3, 2 / 3, 5), y
    yield "a third of x is -9999, 30% NaN in y", filled(x, 2 / 3, 1, -9999), scattered(y)
    yield "x is 0 but for one sample, 30% NaN in y", marked(0 * x, 1), scattered(y)
    yield "an offset of 1e9 in each", x + 1e9, y - 1e9
    yield "a step of 1e9 in each", stepped(x, 2), stepped(y, 2)
    yield "100 such steps in x", stepped(x, 100), y
    yield "a trend in x", x + np.arange(length), y


def report(arguments: Namespace) -> None:
    columns, heads = [], ["input"]
    for length, taps, maxlag in _SIZES:
        match = partial(packconv.correlate, normalize="overlap", maxlag=maxlag, workers=1)
        columns.append(
            best_seconds(
                {name: partial(match, x, y) for name, x, y in inputs(length, taps)}, _ROUNDS
            )
        )
        heads.append(f"{length:,} by {taps:,}" + (f", `maxlag={maxlag}`" if maxlag else ""))
    clean, *others = columns[0]
    rows = [[f"{clean}, ms", *(f"{1e3 * column[clean]:.1f}" for column in columns)]]
    rows += [[name, *(f"{c[name] / c[clean]:.1f}" for c in columns)] for name in others]
    table("Time over that of clean data", heads, rows)
