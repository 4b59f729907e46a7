"""``explain``, and the report that it returns."""

import math
from dataclasses import dataclass, field
from typing import Any

from numpy.typing import ArrayLike

from packconv._extras import require
from packconv._filters.trace import Block, Trace
from packconv._problem._solve import parse_call, solve
from packconv._problem.keywords import check_names, parse_flag
from packconv._table import format_table
from packconv._types import Array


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
    in1: ArrayLike, in2: ArrayLike, mode: str = "full", *, correlate: bool = False, **keywords: Any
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
        Any other parameter of `correlate`.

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
