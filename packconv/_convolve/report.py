"""``explain``, which reports the accuracy of a call, and ``predict_snr``, which estimates it."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from packconv._arguments.arrays import real_parts, to_numpy
from packconv._arguments.keywords import check_names, parse_flag, parse_levels, parse_snr_db
from packconv._convolve._solve import parse_call, solve
from packconv._engine.trace import Block, Trace
from packconv._extras import require
from packconv._packing.model import expected_snr_db
from packconv._table import format_table
from packconv._types import Array, Levels, Mode, Packing


def _span(values: list[float], digits: int = 0) -> str:
    low, high = (f"{value:.{digits}f}" for value in (min(values), max(values)))
    return low if low == high else f"{low} to {high}"


@dataclass(frozen=True, repr=False, eq=False)
class Report:
    """What a convolution did, as `explain` returns it.

    It prints as a table, with one line for each kind of block.

    Parameters
    ----------
    result : ndarray
        The convolution itself.
    blocks : list
        A record of each block, in order. The notes list its attributes.

    Notes
    -----
    ``row``, ``start``, ``stop``
        The block is outputs ``start:stop`` of this row. In N-D, a row is a strip of the result.
    ``scheme``
        The packing or the arithmetic in a few words, such as "sym" or "full precision".
    ``packing``, ``levels``
        The packing or "none", and the levels (S_q, K_q) or None.
    ``arithmetic``, ``backend``
        The type that the block was convolved in, and the routine that did it.
    ``snr_db``, ``floor_db``
        The SNR that was measured, and the one that the error bound guarantees. Both are infinite
        at full precision.
    ``unpacking_error``
        How far an output can be from the exact convolution of the rounded inputs.
    ``note``
        Why the block was not computed as first planned, if it was not.

    Examples
    --------
    >>> import packconv
    >>> report = packconv.explain([1.0, 2.0, 3.0], [1.0, 1.0])
    >>> report.result, report.blocks[0].scheme
    (array([1., 3., 5., 3.]), 'full precision')
    """

    result: Array
    blocks: list[Block] = field(default_factory=list)

    def __repr__(self) -> str:
        kinds: dict[tuple[str, str, str], list[Block]] = {}
        for block in self.blocks:
            kinds.setdefault((block.scheme, block.backend, block.note), []).append(block)
        lines = []
        for (scheme, backend, note), blocks in kinds.items():
            pairs = [block.levels for block in blocks if block.levels]
            levels = ", ".join(_span(list(side)) for side in zip(*pairs, strict=True)) or "-"
            outputs = sum(block.stop - block.start for block in blocks)
            snr = _span([block.snr_db for block in blocks], 1)
            lines.append([scheme, levels, backend, str(len(blocks)), str(outputs), snr, note])
        heads = ["scheme", "levels", "backend", "blocks", "outputs", "SNR, dB", "note"]
        return format_table(heads, lines)

    def plot(self, ax: Any = None) -> Any:
        """Draw each block's SNR, coloured by its scheme. This needs matplotlib.

        Blocks at full precision lie along the top.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            The axes to draw on. By default a new figure is made.

        Returns
        -------
        matplotlib.axes.Axes
            The axes that were drawn on.
        """
        if ax is None:
            ax = require("matplotlib.pyplot", "plot").subplots(layout="constrained")[1]
        finite = [block.snr_db for block in self.blocks if math.isfinite(block.snr_db)]
        top, bottom = max(finite, default=0) + 10, min(finite, default=0) - 10
        width = max((block.stop for block in self.blocks), default=0)
        for colour, scheme in enumerate(dict.fromkeys(block.scheme for block in self.blocks)):
            blocks = [block for block in self.blocks if block.scheme == scheme]
            ax.hlines(
                [max(min(block.snr_db, top), bottom) for block in blocks],
                [block.row * width + block.start for block in blocks],
                [block.row * width + block.stop for block in blocks],
                colors=f"C{colour}",
                linewidth=3,
                label=scheme + (" (no error)" if scheme == "full precision" else ""),
            )
        ax.set(xlabel="output sample", ylabel="SNR, dB")
        if self.blocks:
            ax.legend()
        return ax


def explain(
    in1: ArrayLike,
    in2: ArrayLike,
    mode: Mode | Packing = "full",
    *,
    correlate: bool = False,
    **keywords: Any,
) -> Report:
    """Run a convolution, and report how each block was computed and how accurate it is.

    It also computes the result at full precision to measure the SNR, so it is the slower call.

    Parameters
    ----------
    in1, in2, mode
        As for `convolve`. The inputs cannot be Dask arrays.
    correlate : bool
        Run `correlate` instead of `convolve`. Giving `maxlag` or `normalize` implies it.
    **keywords
        Any other parameter of `correlate` but `sum_axis` and `mask`.

    Returns
    -------
    Report
        The result, and a record of each block.

    Examples
    --------
    >>> import numpy as np, packconv
    >>> signal, kernel = np.sin(np.arange(9000.0)), np.cos(np.arange(50.0))
    >>> block = packconv.explain(signal, kernel, mode="sym", levels=16).blocks[0]
    >>> block.packing, block.levels
    ('sym', (16, 16))
    """
    others = "axis", "dtype", "out", "maxlag", "normalize", "min_periods", "boundary"
    check_names("explain", keywords, *others)
    out = keywords.pop("out", None)
    call = parse_call(mode=mode, correlate=parse_flag(correlate, "correlate"), **keywords)
    if call.normalize or call.maxlag is not None:
        call = call._replace(correlate=True)
    trace = Trace([])
    result = solve(in1, in2, call, out, trace=trace)
    return Report(result, sorted(trace.blocks, key=lambda block: (block.row, block.start)))


def _crest(values: Any, name: str) -> float:
    """Return the peak over the root mean square; that of uniform noise if `values` is None."""
    if values is None:
        return math.sqrt(3)
    sizes = np.abs(np.asarray(real_parts(to_numpy(values, name)), np.float64))
    if not sizes.size or not 0 < sizes.max() < math.inf:
        raise ValueError(f"{name} must be finite and not silent; omit it to assume uniform noise")
    return float(1 / np.sqrt(np.mean(np.square(sizes / sizes.max()))))


def predict_snr(
    signal: ArrayLike | None = None,
    kernel: ArrayLike | None = None,
    *,
    levels: Levels,
    measured: tuple[Levels, float] | None = None,
) -> float:
    """Return the SNR in dB that the paper's model expects of quantizing to `levels`.

    The model takes both inputs for white noise. It is a guide, and can be tens of dB too
    high for a filter that removes most of its input; ``snr_db`` does not rely on it.

    Parameters
    ----------
    signal, kernel : array_like, optional
        Only their peak and root mean square matter. By default, uniform noise.
    levels : int or (int, int)
        The paper's (S_q, K_q).
    measured : (levels, float), optional
        An SNR that was measured at some levels. The model is shifted to agree with it.

    Returns
    -------
    float
        The expected SNR, in dB.

    Examples
    --------
    >>> import packconv
    >>> round(packconv.predict_snr(levels=16), 1), round(packconv.predict_snr(levels=256), 1)
    (27.1, 51.2)
    >>> round(packconv.predict_snr(levels=32, measured=(8, 25.0)), 1)
    37.0
    """
    crests = _crest(signal, "signal"), _crest(kernel, "kernel")

    def model(at: Any) -> float:
        return expected_snr_db(crests, parse_levels(at))

    if measured is None:
        return model(levels)
    if not isinstance(measured, tuple | list) or len(measured) != 2:
        raise TypeError(f"measured must be a pair (levels, snr_db), not {measured!r}")
    snr_db = parse_snr_db(measured[1])
    if snr_db is None or math.isinf(snr_db):
        raise ValueError(f"measured must hold a finite SNR, not {measured[1]!r}")
    return model(levels) + snr_db - model(measured[0])
