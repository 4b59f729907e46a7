"""What one thread does: takes tasks, and has each of their blocks try the steps in turn.

A task is a stretch of one row, computed from left to right. All that one block passes to the
next stays inside its task, and tasks do not depend on the thread count, so neither does the result.
"""

from libc.stdint cimport uint64_t

from packconv._backends._cancel cimport Poller, cancel, is_cancelled, should_stop
from packconv._blocks._block cimport MAX_BATCH, attempt
from packconv._blocks._kernels cimport PreparedKernels
from packconv._blocks._prepare cimport prepare_kernel
from packconv._blocks._quiet cimport Span, begin_search, next_unresolved, take_stretches
from packconv._blocks.atomic cimport fetch_add, is_set
from packconv._blocks.step cimport MAX_STEPS, Step
from packconv._blocks.worker cimport QuietStretches, blocks_in

cdef enum:
    # A step that fails a whole batch skips this many batches, and four times as many after each
    # further failure.
    FIRST_SKIPS = 11
    MOST_SKIPS = 64


cdef void prepare_shared(const Step *step, Poller *poller) noexcept with gil:
    try:
        (<PreparedKernels>step.kernel_owner).prepare_shared(step, poller)
    except BaseException as error:
        cancel(poller, error)


cdef void sum_quiet_outputs(
    Worker *worker, const Step *step, Span block, QuietStretches quiet
) noexcept nogil:
    """Have the next step redo the outputs of a block that this one has not resolved."""
    cdef LogEntry *log = worker.log
    cdef Span marked, found
    worker.log = NULL  # they remain a part of their block
    while quiet.bits:
        marked = take_stretches(&quiet, block)
        begin_search(worker, step, marked, quiet.limit)
        found.hi = marked.lo
        while found.hi < marked.hi:
            found = next_unresolved(worker, marked, found.hi)
            if found.lo < found.hi:
                run_span(worker, step.index + 1, found.lo, found.hi)
                if log:
                    log[(block.lo - worker.start) // worker.log_block].summed += found.hi - found.lo
    worker.log = log


cdef void run_span(Worker *worker, int index, Py_ssize_t lo, Py_ssize_t hi) noexcept nogil:
    """Compute outputs lo .. hi - 1 with step `index` or, where that fails, later ones."""
    index %= MAX_STEPS  # it is less, but GCC cannot tell where the recursion ends
    cdef const Step *step = &worker.steps[index]
    cdef Py_ssize_t end, b, blocks, passed
    cdef uint64_t failed
    cdef QuietStretches[MAX_BATCH] quiet
    cdef Span block
    if not is_set(&step.kernel.ready):
        if step.source.stride:
            prepare_kernel(step, worker.row, step.kernel, worker.window, &worker.poller)
        else:
            prepare_shared(step, &worker.poller)
    while lo < hi and not should_stop(&worker.poller):
        end = min(hi, lo + step.block * step.batch)
        if worker.skips[index]:
            worker.skips[index] -= 1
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
            if passed or worker.floor.ratio == 0:
                worker.next_skips[index] = FIRST_SKIPS
            else:
                worker.skips[index] = worker.next_skips[index]
                worker.next_skips[index] = min(4 * worker.skips[index], <Py_ssize_t>MOST_SKIPS)
        lo = end


cdef void run_task(Worker *worker, const TaskQueue *tasks, Py_ssize_t task) noexcept nogil:
    cdef Py_ssize_t row = task // tasks.in_row
    cdef Py_ssize_t lo = worker.start + task % tasks.in_row * tasks.outputs
    cdef int index
    for index in range(MAX_STEPS):
        worker.skips[index] = 0
        worker.next_skips[index] = FIRST_SKIPS
        worker.row_kernels[index].ready &= row == worker.row
    if row != worker.row and worker.steps[0].source.stride:
        worker.search.strong_taps = 0
    worker.row = row
    worker.needed_scaling = False
    worker.signal.data = tasks.signal + row * tasks.signal_stride
    worker.out.data = tasks.out + row * tasks.out_stride
    if tasks.log:
        worker.log = tasks.log + row * tasks.log_stride
    run_span(worker, 0, lo, min(lo + tasks.outputs, worker.stop))


cdef void run_tasks(Worker *worker, TaskQueue *tasks) noexcept nogil:
    cdef Py_ssize_t task = 0, end = 0
    worker.busy = True
    while not is_cancelled(&worker.poller):
        if task == end:
            task = fetch_add(&tasks.taken, tasks.at_once)
            end = task + tasks.at_once
        if task >= tasks.count:
            break
        run_task(worker, tasks, task)
        task += 1
    worker.busy = False
