"""The base class of solvers, and the cached functions that make them."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import TypeAlias

from packconv._engine._cache import cached
from packconv._engine._loop import Driver, Outcome, Sink, Store
from packconv._engine.drivers import exact_product
from packconv._engine.options import Options
from packconv._engine.plan import Shape
from packconv._engine.rows import Rows, along
from packconv._engine.strips import Extent
from packconv._types import DType

#: The plain sink, which has no state.
STORE = Store()


class Solver(ABC):
    """Computes one kind of result, such as floats or integers, for rows of one `shape`.

    It holds the plan and the driver, and no array, so it is cached and serves many calls. `result`
    is the type of the outputs.
    """

    #: The driver that `run` tries first, if any. As a rule it leaves nothing for `finish`.
    driver: Driver | None = None
    sink: Sink = STORE
    #: The output where the signal and the kernel do not meet.
    beyond: float = 0

    def __init__(self, shape: Shape, result: DType, options: Options, traced: bool) -> None:
        self.shape, self.result, self.options = shape, result, options

    def run(self, rows: Rows) -> None:
        """Fill ``rows.out``. Only a solver that was made as `traced` may be given a trace."""
        if self.driver is None:
            self.finish(rows, Outcome.not_run)
            return
        outcome = self.driver.run(rows.signal, rows.kernels, rows.start, rows.out, self.sink, None)
        if outcome:
            self.finish(rows, outcome)

    @abstractmethod
    def finish(self, rows: Rows, outcome: int) -> None:
        """Do what the driver could not, such as putting NaN back. `outcome` has its flags."""

    def exact_product(self) -> float:
        """Return the largest product of an integer sample and tap that keeps errors under 1/2."""
        return exact_product(None, self.shape.taps)


#: Makes a solver for outputs that lie within the full convolution.
SolverType: TypeAlias = Callable[[Shape, DType, Options, bool], Solver]


def _within(extent: Extent) -> slice:
    """Return the range of the outputs that lie within the full convolution."""
    before = min(max(-extent.start, 0), extent.outputs)
    end = min(extent.length + extent.taps - 1 - extent.start, extent.outputs)
    return slice(before, max(end, before))


class _Padded(Solver):
    """The solver for a range of outputs that passes an end of the full convolution."""

    def __init__(
        self, shape: Shape, result: DType, options: Options, traced: bool, solver_type: SolverType
    ) -> None:
        super().__init__(shape, result, options, traced)
        self._box, self.beyond = (
            tuple(map(_within, shape.extents)),
            getattr(solver_type, "beyond", 0),
        )
        *outer, last = (
            axis._replace(start=axis.start + side.start, outputs=side.stop - side.start)
            for axis, side in zip(shape.extents, self._box, strict=True)
        )
        inside = shape._replace(start=last.start, outputs=last.outputs, outer=tuple(outer))
        is_empty = any(axis.outputs == 0 for axis in inside.extents)
        self._inner = None if is_empty else solver_type(inside, result, options, traced)

    def finish(self, rows: Rows, outcome: int) -> None:
        for axis, side in enumerate(self._box, -len(self._box)):
            along(rows.out, axis, 0, side.start)[...] = self.beyond
            along(rows.out, axis, side.stop, None)[...] = self.beyond
        if self._inner is not None:
            self._inner.run(rows.within(self._box))


@cached
def make_solver(
    solver_type: SolverType, shape: Shape, result: DType, options: Options, traced: bool
) -> Solver:
    """Return a solver of that type, padded if the outputs pass an end of the convolution."""
    if all(axis.is_inside for axis in shape.extents):
        return solver_type(shape, result, options, traced)
    return _Padded(shape, result, options, traced, solver_type)


def solver_for(solver_type: SolverType, dtype: DType, options: Options, rows: Rows) -> Solver:
    """Return the solver that computes these rows in `dtype`."""
    return make_solver(
        solver_type, rows.shape(dtype), rows.out.dtype, options, rows.trace is not None
    )


def run_solver(solver_type: SolverType, dtype: DType, options: Options, rows: Rows) -> None:
    solver_for(solver_type, dtype, options, rows).run(rows)
