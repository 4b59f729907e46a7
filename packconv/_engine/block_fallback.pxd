"""Computes a span of outputs block by block, falling back to the next step where one fails."""

from libc.stdint cimport uint64_t
from libc.string cimport memset

from packconv._backends.runtime.atomic cimport is_set
from packconv._backends.runtime.cancel cimport cancel, is_cancelled, should_stop
from packconv._blocks._engine cimport PreparedKernels
from packconv._blocks.block.attempt cimport attempt
from packconv._blocks.block.flat cimport FlatSearch, begin_flat_search, next_flat, repeat_output
from packconv._blocks.block.prepare cimport prepare_kernel
from packconv._blocks.block.quiet cimport begin_search, next_unresolved, take_stretches, trimmed
from packconv._blocks.block.sparse cimport gather_nonzero, list_nonzero, scatter_nonzero
from packconv._blocks.block.step cimport MAX_STEPS, Step
from packconv._blocks.block.workspace cimport (
    MAX_BATCH, LogEntry, QuietStretches, RowState, Span, Workspace, blocks_in, output_at,
)
from packconv._blocks.scheduler.job cimport DEFERRED

cdef enum:
    # A step that fails a whole batch skips this many batches, and four times as many after each
    # further failure.
    FIRST_SKIPS = 11
    MOST_SKIPS = 64
    # In a strip, so many outputs are gathered at a time, or summed plainly where that is too dense.
    GATHERED = 1024
    DENSE = 128

# The repair of one block's quiet outputs. Costs count outputs of plain sums.
ctypedef struct Repair:
    Span rest  # from the first quiet output to the block's end
    double spent
    double scattering  # the cost of doing that to all of `rest`; negative until it is listed
    Py_ssize_t summed


cdef inline void prepare_kept(Workspace *work, const Step *step) noexcept with gil:
    try:
        (<PreparedKernels>work.kept).prepare(step, &work.taps, work.poller)
    except BaseException as error:
        cancel(work.poller, error)


cdef inline void defer(Workspace *work, const Step *step, Span span) noexcept nogil:
    """Fill outputs with NaN, which tells the filter to compute them."""
    cdef Py_ssize_t size = work.row.out.size * step.slots.parts
    memset(output_at(work, step, span.lo), 0xFF, (span.hi - span.lo) * size)
    work.outcome[0] |= DEFERRED


cdef inline void sum_or_defer(
    Workspace *work, const Step *step, Repair *repair, Span span
) noexcept nogil:
    """Sum a span with the next step, unless the block cannot afford that."""
    if span.lo < span.hi and repair.spent + (span.hi - span.lo) > step.most_summed:
        if step.defers:
            defer(work, step, span)
        return
    repair.spent += span.hi - span.lo
    repair.summed += span.hi - span.lo
    run_span(work, step.index + 1, span.lo, span.hi)


cdef inline bint sum_in_strip(
    Workspace *work, const Step *step, Repair *repair, Span span
) noexcept nogil:
    """Sum a span, skipping zeros. Return True if that has finished the whole block.

    Once the spans so far show that the rest would cost more, the block's samples are scattered.
    """
    cdef Py_ssize_t end, done
    if repair.scattering < 0:
        run_span(work, step.index + 1, 0, 0)  # which prepares its kernel
        repair.rest.lo = span.lo
        if not is_cancelled(work.poller):
            repair.scattering = list_nonzero(work, step + 1, repair.rest)
    while span.lo < span.hi and not should_stop(work.poller):
        done = max(span.lo - repair.rest.lo, (repair.rest.hi - repair.rest.lo) // 8)
        if repair.scattering < min(
            repair.spent * (repair.rest.hi - repair.rest.lo) / (done + 1), step.most_summed
        ):
            scatter_nonzero(work, step + 1, Span(span.lo, repair.rest.hi))
            repair.summed += repair.rest.hi - span.lo
            return True
        done, end = span.lo, span.hi
        if repair.spent < step.most_summed:
            end = min(span.lo + GATHERED, span.hi)
            done = gather_nonzero(work, step + 1, Span(span.lo, end), &repair.spent)
            end = min(done + DENSE, end)
        repair.summed += done - span.lo
        sum_or_defer(work, step, repair, Span(done, end))
        span.lo = end
    return False


cdef inline void sum_quiet_outputs(
    Workspace *work, const Step *step, Span block, QuietStretches quiet
) noexcept nogil:
    """Redo with the next step, a direct sum, the outputs that were too quiet for this one."""
    cdef LogEntry *log = work.row.log
    cdef Span marked, found
    cdef Repair repair = Repair(block, 0, -1, 0)
    work.row.log = NULL  # redone outputs are logged as part of their block
    while quiet.bits:
        marked = take_stretches(&quiet, block)
        begin_search(work, step, marked, quiet.limit)
        found = next_unresolved(work, marked, marked.lo) if marked.lo < marked.hi else marked
        while found.lo < found.hi:
            if not work.nonzero:
                sum_or_defer(work, step, &repair, found)
            elif sum_in_strip(work, step, &repair, trimmed(work, step, found)):
                quiet.bits = 0
                break
            found = next_unresolved(work, marked, found.hi)
    if log:
        log[(block.lo - work.row.start) // work.log_block].summed += repair.summed
    work.row.log = log


cdef inline void sum_flat_windows(Workspace *work, const Step *step, Span block) noexcept nogil:
    """Redo the outputs of the block's flat windows with the next step, a direct sum."""
    cdef LogEntry *log = work.row.log
    cdef FlatSearch search
    if not (step.finds_flat and begin_flat_search(&search, work, step + 1, block)):
        return
    work.row.log = NULL
    cdef Span flat = next_flat(&search)
    while flat.lo < flat.hi and not is_cancelled(work.poller):
        if search.first.known < 0:
            run_span(work, step.index + 1, flat.lo, flat.lo + 1)
            search.first.known = flat.lo
        search.second.known = search.first.known  # for the windows that begin a line further on
        repeat_output(work, search.samples.size, search.first.known, flat)
        flat = next_flat(&search)
    work.row.log = log


cdef inline void run_span(Workspace *work, int index, Py_ssize_t lo, Py_ssize_t hi) noexcept nogil:
    """Compute outputs lo .. hi - 1 with step `index` or, where that fails, later ones."""
    index %= MAX_STEPS  # changes nothing, but shows GCC that the recursion ends
    cdef const Step *step = &work.steps[index]
    cdef Py_ssize_t end, b, blocks, passed
    cdef RowState *state = work.row.state
    cdef int skips
    cdef uint64_t failed
    cdef QuietStretches[MAX_BATCH] quiet
    cdef Span block
    if not is_set(&step.kernel.ready):
        if work.kept:
            prepare_kept(work, step)
        else:
            prepare_kernel(step, &work.taps, step.kernel, work.window, work.poller)
    while lo < hi and not should_stop(work.poller):
        end = min(hi, lo + step.block * step.batch)
        if state.skips[index]:
            state.skips[index] -= 1
            run_span(work, index + 1, lo, end)
        else:
            failed = attempt(work, step, lo, end, quiet)
            passed = blocks = blocks_in(step, end - lo)
            for b in range(blocks):
                block = Span(lo + b * step.block, min(end, lo + (b + 1) * step.block))
                if failed >> b & 1 and not step.last:
                    passed -= 1
                    run_span(work, index + 1, block.lo, block.hi)
                elif step.resolution and quiet[b].limit > 0 and not is_cancelled(work.poller):
                    sum_quiet_outputs(work, step, block, quiet[b])
                    sum_flat_windows(work, step, block)
            if passed or work.floor.ratio == 0:
                state.last_skips[index] = 0
            else:
                skips = min(max(4 * state.last_skips[index], <int>FIRST_SKIPS), <int>MOST_SKIPS)
                state.skips[index] = state.last_skips[index] = skips
        lo = end
