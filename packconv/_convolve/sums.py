"""``sum_axis``: sums of convolutions, whose terms are never all held at once.

The terms lie along axis -2 of the signal and of the kernels, where the result has a length of 1.
Floats are summed as spectra, or by matrix products if there are few outputs. Everything else is
convolved a slab at a time and added up, and so is any output that those two leave not finite.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from packconv._arguments.arrays import axis_back, axis_last, is_dask, real_parts
from packconv._backends.native import NativeFFT, SummingCore
from packconv._coefficients.composed import ComposedType
from packconv._convolve._sums import BlockSums, KernelSpectra
from packconv._convolve.call import Call
from packconv._convolve.integers import ExactSums, warn_of_wrapping
from packconv._convolve.lazy import convolve_lazily
from packconv._convolve.planning import PlannedCall, result_layout, solver_type_for, summed_axes
from packconv._engine._kernels import Kernels
from packconv._engine._loop import Outcome
from packconv._engine.edges import Boundary, extended
from packconv._engine.floats import float_solver
from packconv._engine.options import Options
from packconv._engine.plan import Shape
from packconv._engine.planner import full_cost
from packconv._engine.rows import SLAB, Box, Reach, Rows, rows_within, slabs_of
from packconv._engine.solver import Solver, SolverType, run_solver
from packconv._types import Array, DType

_REDONE = 2**13  # outputs of a row at a time, around those that are not finite
_MAX_SPECTRA_BYTES = 2**30  # of the kernels


def terms_last(array: Any, ndim: int, axis: int) -> Any:
    """Return an input whose time is last with `ndim` axes, and with `axis` moved to -2."""
    array = array[(None,) * (ndim - array.ndim)]
    return array.transpose((*(i for i in range(ndim - 1) if i != axis), axis, ndim - 1))


def solve_summed(
    signal: Any, kernel: Any, planned: PlannedCall, call: Call, out: Array | None
) -> Any:
    """Return the result of a call with ``sum_axis``, from inputs whose time is last."""
    time, shape = result_layout(call, planned)
    axis = summed_axes(call.sum_axis, planned.axis, len(shape) + 1)[0]
    signal, kernel = (terms_last(x, len(shape) + 1, axis) for x in (signal, kernel))
    working, options = planned.solver.shape.dtype, call.options
    solver_type = SumType(call.normalize, call.min_periods, call.is_masked)
    if is_dask(signal) or is_dask(kernel):
        lazy = convolve_lazily(signal, kernel, planned._replace(axis=-1), call, solver_type)
        return axis_back(lazy[..., 0, :], time)
    result = planned.allocate(shape, planned.result) if out is None else out
    target = axis_last(np.asarray(result), time)[..., None, :]
    if not (signal.size and kernel.size):
        target[...] = 0
    elif target.size:
        rows = Rows(signal, Kernels(kernel), planned.start, target)
        for part in [rows] if call.boundary is None else _with_edges(rows, call.boundary):
            run_solver(solver_type, working, options, part)
    return result


def _with_edges(rows: Rows, boundary: Boundary) -> Iterator[Rows]:
    """Yield the outputs at each end, with an extended copy of their samples, and the others."""
    reach, count = Reach(rows.kernels.taps, rows.start), rows.out.shape[-1]
    inside = reach.inside(rows.signal.shape[-1], count)
    for outputs in slice(0, inside.start), inside, slice(max(inside.start, inside.stop), count):
        if outputs.start < outputs.stop:
            needed = reach.samples(outputs)
            samples = extended(rows.signal, needed.start, needed.stop, boundary)
            yield Rows(samples, rows.kernels, reach.taps - 1, rows.out[..., outputs])


@dataclass(frozen=True)
class SumType:
    """The `SolverType` that sums the terms, each normalized as in a `Call`."""

    normalize: bool | str = False
    min_periods: int = 2
    is_masked: bool = False

    @property
    def beyond(self) -> float:
        return math.nan if self.normalize == "overlap" else 0

    def __call__(self, shape: Shape, result: DType, options: Options, traced: bool) -> Solver:
        if self.normalize == "joint":
            return ComposedType("joint", self.is_masked)(shape, result, options, traced)
        terms = solver_type_for(shape.dtype, self.normalize, self.min_periods, self.is_masked)
        solver = _FloatSumSolver if terms is float_solver else _SumSolver
        return solver(shape, result, options.without_floor(), terms)


def _whole(array: Array) -> Box:
    return tuple(slice(0, length) for length in array.shape)


def _part(rows: Rows, box: Box, terms: slice = slice(None)) -> Rows:
    """Return the rows with only the outputs in `box`, and some of the terms."""
    inputs = (*box[:-2], terms, box[-1])
    signal, kernels = (rows_within(x, inputs, 1) for x in (rows.signal, rows.kernels.array))
    return Rows(signal, Kernels(kernels), rows.start + box[-1].start, rows.out[box]).trimmed()


def _terms(rows: Rows) -> int:
    return int(max(rows.signal.shape[-2], rows.kernels.array.shape[-2]))


class _SumSolver(Solver):
    """Has a solver of the type `terms` compute a few terms at a time, and adds them."""

    def __init__(self, shape: Shape, result: DType, options: Options, terms: SolverType) -> None:
        super().__init__(shape, result, options, False)
        self._terms = terms

    def finish(self, rows: Rows, outcome: int) -> None:
        is_exact, count, wrapped = self.result.kind in "biu", _terms(rows), False
        dtype = np.dtype(np.uint64) if self.result == np.uint64 else self.shape.dtype
        for box in slabs_of(_whole(rows.out), [self.shape.taps - 1]):
            out = rows.out[box]
            step = max(SLAB // out.size, 1)
            total, rough = np.zeros(out.shape, dtype), np.zeros(out.shape if is_exact else 0)
            for first in range(0, count, step):
                part = _part(rows, box, slice(first, first + step))
                part.out = np.empty((*out.shape[:-2], _terms(part), out.shape[-1]), dtype)
                run_solver(self._terms, self.shape.dtype, self.options, part)
                with np.errstate(invalid="ignore"):  # infinities of both signs
                    total += part.out.sum(-2, keepdims=True)
                if is_exact:
                    rough += part.out.sum(-2, float, keepdims=True)
            if is_exact:
                wrapped |= ExactSums(total, rough).write(out)
            else:
                out[...] = total
        if wrapped and self.options.warns:
            warn_of_wrapping(self.result)


class _Layout(NamedTuple):
    """The longest axis on which only the signal varies, and that on which only the kernels do."""

    axes: tuple[int, int]  # of arrays with two new first axes, which stand in if there is none
    batches: int
    outputs: int
    repeats: int  # the product of the other axes

    @staticmethod
    def of(rows: Rows) -> "_Layout":
        shape, inputs = (1, 1, *rows.out.shape[:-2]), (rows.kernels.array, rows.signal)
        first, second = (
            max([new, *(i + 2 for i, n in enumerate(x.shape[:-2]) if n == 1 < shape[i + 2])],
                key=shape.__getitem__)
            for new, x in enumerate(inputs)
        )  # fmt: skip
        batches, outputs = shape[first], shape[second]
        return _Layout((first, second), batches, outputs, math.prod(shape) // (batches * outputs))

    def tables(self, rows: Rows) -> Iterator[tuple[Array, Array, Array]]:
        """Yield signals (batches, terms, samples), kernels (outputs, terms, taps) and outputs."""
        shape = (*rows.out.shape[:-2], _terms(rows))
        inputs = (
            np.broadcast_to(x, (*shape, x.shape[-1])) for x in (rows.signal, rows.kernels.array)
        )
        signal, kernels, out = (
            np.moveaxis(x[None, None], self.axes, (-4, -3)) for x in (*inputs, rows.out)
        )
        for index in np.ndindex(out.shape[:-4]):
            yield signal[index][:, 0], kernels[index][0], out[index][:, :, 0]


class _FloatSumSolver(_SumSolver):
    """Takes the cheapest of the three ways that the options allow."""

    def finish(self, rows: Rows, outcome: int) -> None:
        options, layout, terms = self.options, _Layout.of(rows), _terms(rows)
        each = full_cost(self.shape, options) / 2 + 0.1 * rows.out.itemsize * self.shape.outputs
        costs: dict[Any, float] = {None: each * terms * layout.batches * layout.outputs}
        if not options.companded and options.backend is None and options.method != "fft":
            costs["matrices"] = self._cost_of_matrices(layout, terms)
        is_native = options.backend is None and options.method != "direct"
        if not options.companded and (is_native or isinstance(options.backend, NativeFFT)):
            costs |= self._costs_of_spectra(layout, terms)
        way = min(costs, key=costs.__getitem__)
        if way is None or not is_moderate(rows.kernels.array, self.shape.dtype):
            super().finish(rows, outcome)
            return
        is_finite = True
        for signal, kernels, out in layout.tables(rows):
            if way == "matrices":
                is_finite &= self._multiply_matrices(signal, kernels, rows.start, out)
            else:
                is_finite &= self._sum_spectra(way, signal, kernels, rows.start, out)
        for at in range(0, 0 if is_finite else self.shape.outputs, _REDONE):
            box = (*_whole(rows.out)[:-1], slice(at, min(at + _REDONE, self.shape.outputs)))
            if not np.isfinite(rows.out[box]).all():
                super().finish(_part(rows, box), outcome)

    def _cost_of_matrices(self, layout: _Layout, terms: int) -> float:
        shape, (_, batches, outputs, _) = self.shape, layout
        each = 0.06 * (batches + outputs) + 0.005 * batches * outputs * shape.n_parts
        return shape.outputs * (8000 + shape.taps * terms * shape.dtype.itemsize * each)

    def _costs_of_spectra(self, layout: _Layout, terms: int) -> dict[SummingCore, float]:
        shape, (_, batches, outputs, _), costs = self.shape, layout, {}
        overlap = -(-(shape.taps - 1) // 16) * 16
        for doublings in range(5):
            size = NativeFFT().fit(overlap + 16, shape.n_parts) << doublings
            core = SummingCore(size, shape.real_size, shape.n_parts)
            blocks = batches * -(-shape.outputs // (size - overlap))
            transforms = terms * outputs + blocks * (terms + outputs)
            products = max(blocks, 4) * terms * outputs
            if terms * outputs * core.stored_bytes <= _MAX_SPECTRA_BYTES:
                cost = transforms * core.fft_nanoseconds + products * core.product_nanoseconds
                costs[core] = cost + 10_000
        return costs

    def _sum_spectra(
        self, core: SummingCore, signal: Array, kernels: Array, start: int, out: Array
    ) -> bool:
        """Fill `out`, and return whether the signal was finite."""
        dtype, workers = self.shape.dtype, self.options.workers
        sums = BlockSums(KernelSpectra(core, np.require(kernels, dtype, ["C", "A"]), workers))
        outcome = sums.fill_outputs(signal, start, out, workers)
        if outcome == Outcome.not_run:  # an array is of a type that must be converted first
            out[...] = np.nan
        return not outcome

    def _multiply_matrices(self, signal: Array, kernels: Array, start: int, out: Array) -> bool:
        """Fill `out` by a product of matrices for each output, and return whether it is finite."""
        (batches, terms, length), (outputs, _, taps) = signal.shape, kernels.shape
        dtype, templates = self.shape.dtype, kernels[..., ::-1]
        step = max(4 * SLAB // (terms * (batches + outputs)), 1)
        sums = np.zeros((out.shape[-1], batches, outputs), dtype)
        with np.errstate(all="ignore"):
            for at, total in enumerate(sums, start - taps + 1):
                for lo in range(max(-at, 0), end := min(taps, length - at), step):
                    hi = min(lo + step, end)
                    windows, rows = (
                        np.ascontiguousarray(x, dtype).reshape(len(x), -1)
                        for x in (signal[..., at + lo : at + hi], templates[..., lo:hi])
                    )
                    total += windows @ rows.T
            out[...] = sums.transpose(1, 2, 0)
        return bool(np.isfinite(out).all())


def is_moderate(kernels: Array, dtype: DType) -> bool:
    """Return whether the taps are finite, and far from overflow and underflow in that type."""
    ends = [abs(float(end(part))) for part in real_parts(kernels) for end in (np.min, np.max)]
    limit = float(np.finfo(dtype).max) ** 0.25
    return all(end < limit for end in ends) and not 0 < max(ends) <= 1 / limit
