"""Prepared templates of one length, and how their work is shared among threads."""

from collections.abc import Iterable

import numpy as np
from numpy.lib.stride_tricks import as_strided

from packconv._backends.base import Backend, PythonCore
from packconv._engine._loop import thread_count
from packconv._engine.options import Options
from packconv._search._scan import MatchSink, TemplateDriver, TemplateSink
from packconv._search.plan import SearchPlan, SearchShape, plan_search
from packconv._search.summing import SummedScreen, plan_sums
from packconv._search.templates import Samples, Templates
from packconv._types import Array

#: Stands for the length of a stream.
ENDLESS = 2**61
# Templates that share a block's spectrum: enough to hide its cost, and few enough to stay cached.
_MIN_IN_BATCH, _MAX_IN_BATCH, _BATCH_BYTES = 16, 128, 2**23
_STRETCH = 2**22  # samples for each thread, between looks at the matches
_COPIED_STRETCH = 2**19  # the same, if they must be copied first
_KEPT_BYTES = 2**28  # of the spectra of the screens that an inexact search seldom falls back on
_INEXACT = 2e-3  # twice the largest error that a user's core may be seen to make


class _PythonCores:
    """Multiplies a block by one row of the templates on a backend that is written in Python."""

    def __init__(self, backend: Backend, templates: Templates, plan: SearchPlan) -> None:
        self._backend, self._plan = backend, plan
        self._rows = templates.rows.reshape(-1, templates.rows.shape[-1])
        self._norms = templates.norms.ravel()
        self._bound: dict[int, PythonCore] = {}

    def __call__(self, row: int, block: Array) -> tuple[Array, float]:
        """Return the reals of the products, and the bound on their errors."""
        plan, screen = self._plan, self._plan.screens[-1]
        assert screen is not None
        if row not in self._bound:
            kernel = self._rows[row, ::-1].conj() / self._norms[row]
            self._bound[row] = self._backend.bind(kernel, plan.size)
        products, is_exact = self._bound[row](block.view(self._rows.dtype)[None])
        reals = np.array(products[0, : plan.hop], self._rows.dtype).view(np.float64)
        return reals, screen.rounding if is_exact else _INEXACT


class Bank:
    """Templates of one length, for signals of at most `length` samples. Threads may share it."""

    def __init__(
        self, templates: Templates, options: Options, length: int, is_exact: bool = True
    ) -> None:
        self.templates, self.options, self.reach = templates, options, templates.reach
        self.count, self.terms, taps = templates.rows.shape
        self.channels = len(templates.channels.used)
        n_parts = templates.rows.itemsize // 8
        windows = 1 << min(max(length - taps, 0).bit_length(), 30)
        backend = options.backend
        self.plan = self._plan(SearchShape(taps, n_parts, templates.spread, windows))
        cores = None
        if backend is not None and not backend.native:
            cores = _PythonCores(backend, templates, self.plan)
        self._workers = 1 if cores else options.workers
        summed = plan_sums(templates, self.plan, options.packing, windows, is_exact)
        kept = ENDLESS if is_exact or not summed else _KEPT_BYTES // (16 * self.plan.size)
        self._driver = TemplateDriver(templates, self.plan, cores, self._workers, kept)
        self.summed = summed and SummedScreen(templates, self._driver, summed, self._workers)
        self._is_exact, used = is_exact, templates.channels.used
        is_range = used[-1] - used[0] == len(used) - 1
        self._rows = slice(used[0], used[-1] + 1) if is_range else None
        fitting = _BATCH_BYTES // (4 * n_parts * self.plan.size * self.terms)
        self._batches = -(-self.count // min(max(fitting, _MIN_IN_BATCH), _MAX_IN_BATCH))

    def _plan(self, shape: SearchShape) -> SearchPlan:
        is_plain = self.templates.normalize != "joint" and len(self.templates.masks.runs) == 1
        packing = self.options.packing if is_plain else "none"
        return plan_search(shape, packing, self.options.backend)

    def threads(self, windows: int) -> int:
        """Return how many threads to use for so many windows."""
        return thread_count(
            self._workers, 0.5 * windows * (self.terms * self.count + 2 * self.channels)
        )

    def has_batches_for(self, threads: int) -> bool:
        """Return whether each of so many threads can have a batch of templates of its own."""
        return len(self.templates.rows) >= _MIN_IN_BATCH * threads

    def search(
        self, sink: MatchSink, samples: Samples, first: int, end: int, follows_gaps: bool
    ) -> None:
        """Search the windows first .. end - 1, for the sink's one section."""
        left: Iterable[tuple[int, int]] = [(first, end)]
        if self.summed:
            left = self.summed.search(sink, samples, first, end, self._is_exact, follows_gaps)
        for lo, hi in left:
            step = self.stretch(samples) if self.copies(samples) else hi - lo
            for at in range(lo, hi, step):
                self.run(sink, samples, at, min(step, hi - at))

    def copies(self, samples: Samples) -> bool:
        """Return whether `run` must copy the samples, to convert them or to pick its channels."""
        return not samples.is_readable or self._rows is None

    def stretch(self, samples: Samples) -> int:
        """Return how many windows to give a thread at a time."""
        limit = _COPIED_STRETCH if self.copies(samples) else _STRETCH
        return max(limit // self.channels, 8 * self.plan.tile)

    def run(
        self,
        sink: TemplateSink,
        samples: Samples,
        first: int,
        count: int,
        sections: int = 1,
        step: int = 0,
    ) -> None:
        """Give the sink `count` windows from `first` on, and as many from each `step` further on.

        If there are several `sections`, each must have all of its samples and one more.
        """
        start = min(first - samples.origin, 1)
        width = start + count + self.reach
        values = samples.values[:, first - samples.origin - start :][
            :, : (sections - 1) * step + width
        ]
        batches = self._batches
        if sections == 1:
            threads = self.threads(count)
            batches = min(-(-batches // threads) * threads, self.count)
        target = np.ndarray((sections, batches, 1, 1), np.uint8)
        target = np.broadcast_to(target, (sections, batches, self.channels, count))
        sink.move_to(first, step)
        values = values[self._rows or self.templates.channels.used]
        values = values if samples.is_readable else values.astype(self.templates.rows.dtype)
        self._driver.run(_sections(values, sections, step), None, start, target, sink, None)


def _sections(values: Array, sections: int, step: int) -> Array:
    """Return a view of overlapping sections, with the axes (sections, 1, channels, samples)."""
    if sections == 1:
        return values[None, None]
    shape = sections, 1, len(values), values.shape[1] - (sections - 1) * step
    return as_strided(
        values, shape, (step * values.strides[1], 0, *values.strides), writeable=False
    )
