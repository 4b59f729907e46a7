"""Has each block of a span of outputs try the steps in turn."""

from libc.stdint cimport uint64_t
from libc.string cimport memset

from packconv._backends._cancel cimport cancel, is_cancelled, should_stop
from packconv._blocks._block cimport MAX_BATCH, attempt
from packconv._blocks._flat cimport FlatSearch, begin_flat_search, next_flat, repeat_output
from packconv._blocks._kernels cimport PreparedKernels
from packconv._blocks._prepare cimport prepare_kernel
from packconv._blocks._quiet cimport Span, begin_search, next_unresolved, take_stretches
from packconv._blocks.atomic cimport is_set
from packconv._blocks.step cimport MAX_STEPS, Step
from packconv._blocks.worker cimport DEFERRED, LogEntry, QuietStretches, RowState, blocks_in

cdef enum:
    # A step that fails a whole batch skips this many batches, and four times as many after each
    # further failure.
    FIRST_SKIPS = 11
    MOST_SKIPS = 64


cdef void prepare_kept(Worker *worker, const Step *step) noexcept with gil:
    try:
        (<PreparedKernels>worker.kept).prepare(step, &worker.taps, &worker.poller)
    except BaseException as error:
        cancel(&worker.poller, error)


cdef void defer(Worker *worker, const Step *step, Span span) noexcept nogil:
    """Fill outputs with NaN, which tells the filter to compute them."""
    cdef Py_ssize_t size = worker.out.size * step.slots.parts
    memset(worker.out.data + (span.lo - worker.start) * size, 0xFF, (span.hi - span.lo) * size)
    worker.outcome |= DEFERRED


cdef void sum_quiet_outputs(
    Worker *worker, const Step *step, Span block, QuietStretches quiet
) noexcept nogil:
    """Have the next step redo the outputs of a block that this one has not resolved."""
    cdef LogEntry *log = worker.log
    cdef Span marked, found
    cdef Py_ssize_t room = step.most_summed
    worker.log = NULL  # they remain a part of their block
    while quiet.bits:
        marked = take_stretches(&quiet, block)
        begin_search(worker, step, marked, quiet.limit)
        found.hi = marked.lo
        while found.hi < marked.hi:
            found = next_unresolved(worker, marked, found.hi)
            if found.hi - found.lo > room:
                defer(worker, step, found)
            elif found.lo < found.hi:
                room -= found.hi - found.lo
                run_span(worker, step.index + 1, found.lo, found.hi)
                if log:
                    log[(block.lo - worker.start) // worker.log_block].summed += found.hi - found.lo
    worker.log = log


cdef void sum_flat_windows(Worker *worker, const Step *step, Span block) noexcept nogil:
    """Give the block's flat windows the outputs that the next step, a direct sum, gives them."""
    cdef LogEntry *log = worker.log
    cdef FlatSearch search
    if not (step.finds_flat and begin_flat_search(&search, worker, step + 1, block)):
        return
    worker.log = NULL
    cdef Span flat = next_flat(&search)
    while flat.lo < flat.hi and not is_cancelled(&worker.poller):
        if search.first.known < 0:
            run_span(worker, step.index + 1, flat.lo, flat.lo + 1)
            search.first.known = flat.lo
        search.second.known = search.first.known  # for the windows that begin a line further on
        repeat_output(worker, search.samples.size, search.first.known, flat)
        flat = next_flat(&search)
    worker.log = log


cdef void run_span(Worker *worker, int index, Py_ssize_t lo, Py_ssize_t hi) noexcept nogil:
    """Compute outputs lo .. hi - 1 with step `index` or, where that fails, later ones."""
    index %= MAX_STEPS  # it is less, but GCC cannot tell where the recursion ends
    cdef const Step *step = &worker.steps[index]
    cdef Py_ssize_t end, b, blocks, passed
    cdef RowState *state = worker.state
    cdef int skips
    cdef uint64_t failed
    cdef QuietStretches[MAX_BATCH] quiet
    cdef Span block
    if not is_set(&step.kernel.ready):
        if worker.kept:
            prepare_kept(worker, step)
        else:
            prepare_kernel(step, &worker.taps, step.kernel, worker.window, &worker.poller)
    while lo < hi and not should_stop(&worker.poller):
        end = min(hi, lo + step.block * step.batch)
        if state.skips[index]:
            state.skips[index] -= 1
            run_span(worker, index + 1, lo, end)
        else:
            failed = attempt(worker, step, lo, end, quiet)
            passed = blocks = blocks_in(step, end - lo)
            for b in range(blocks):
                block = Span(lo + b * step.block, min(end, lo + (b + 1) * step.block))
                if failed >> b & 1 and not step.last:
                    passed -= 1
                    run_span(worker, index + 1, block.lo, block.hi)
                elif step.resolution and quiet[b].limit > 0 and not is_cancelled(&worker.poller):
                    sum_quiet_outputs(worker, step, block, quiet[b])
                    sum_flat_windows(worker, step, block)
            if passed or worker.floor.ratio == 0:
                state.last_skips[index] = 0
            else:
                skips = min(max(4 * state.last_skips[index], <int>FIRST_SKIPS), <int>MOST_SKIPS)
                state.skips[index] = state.last_skips[index] = skips
        lo = end
