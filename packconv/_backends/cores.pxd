# The native cores. c/cores.h documents every field.

from cpython.pycapsule cimport PyCapsule_GetPointer
from libc.stdint cimport int32_t, uint64_t, uintptr_t


cdef extern from "cores.h" nogil:
    enum: PC_DIRECT_RUN, PC_IMAGE_TAPS, PC_IMAGE_LINES, PC_SUM_BLOCKS

    ctypedef struct pc_kernel:
        Py_ssize_t taps
        Py_ssize_t points
        int n_parts
        const void *table
        const void *prepared
        void *scratch
        int (*stop)(void *) noexcept nogil
        void *stop_arg
        Py_ssize_t lines, line_taps
        const ptrdiff_t *line_starts

    ctypedef struct pc_fetcher:
        uintptr_t src, apart, step

    ctypedef struct pc_block:
        const void *src
        const void *spectrum
        bint is_product
        Py_ssize_t length
        void *dst
        Py_ssize_t first
        Py_ssize_t count
        int wide
        const void *next_src
        const void *next_dst
        Py_ssize_t ahead
        double src_energy
        double dst_energy
        double resolution
        uint64_t quiet
        Py_ssize_t stretch

    ctypedef struct pc_sparse:
        Py_ssize_t (*size)(const pc_kernel *, Py_ssize_t) noexcept nogil
        double (*list)(
            const pc_kernel *, const void *, Py_ssize_t, Py_ssize_t, void *
        ) noexcept nogil
        void (*scatter)(
            const pc_kernel *, const void *, Py_ssize_t, Py_ssize_t, void *
        ) noexcept nogil
        Py_ssize_t (*gather)(
            const pc_kernel *, const void *, Py_ssize_t, Py_ssize_t, void *, double *
        ) noexcept nogil

    ctypedef struct pc_core:
        Py_ssize_t (*buffer_size)(const pc_kernel *) noexcept nogil
        Py_ssize_t (*table_size)(const pc_kernel *) noexcept nogil
        int (*fill_table)(const pc_kernel *, void *) noexcept nogil
        double (*prepare)(const pc_kernel *, const void *, void *) noexcept nogil
        void (*apply)(const pc_kernel *, pc_block *) noexcept nogil
        const pc_sparse *sparse

    ctypedef struct pc_side:
        Py_ssize_t length, taps, start, outputs
        const ptrdiff_t *beyond

    ctypedef struct pc_image:
        pc_side down, across
        const void *kernel
        double fill
        Py_ssize_t src_pitch, dst_pitch

    ctypedef struct pc_image_core:
        void (*apply)(const pc_image *, const void *, void *, Py_ssize_t, Py_ssize_t) noexcept nogil

    ctypedef struct pc_frames:
        Py_ssize_t channels, length, taps
        const void *kernel

    ctypedef struct pc_interleaved_core:
        void (*apply)(
            const pc_frames *, const void *, void *, Py_ssize_t, Py_ssize_t
        ) noexcept nogil

    ctypedef struct pc_phases:
        Py_ssize_t up, down, taps
        int n_parts
        const void *kernel
        Py_ssize_t length, period, span, width, unit, margin
        void *bands

    ctypedef struct pc_polyphase:
        Py_ssize_t (*lay_out)(pc_phases *, Py_ssize_t) noexcept nogil
        void (*prepare)(const pc_phases *) noexcept nogil
        void (*apply)(
            const pc_phases *, Py_ssize_t, const void *, void *, Py_ssize_t
        ) noexcept nogil

    ctypedef struct pc_sum:
        Py_ssize_t vectors, outputs, terms, blocks
        const void *signals
        const void *kernels
        Py_ssize_t pitch
        const int32_t *inputs
        void *sums
        Py_ssize_t sum_bytes

    ctypedef struct pc_summing_core:
        Py_ssize_t lanes, bytes
        double (*largest_scale)(const void *, Py_ssize_t, Py_ssize_t) noexcept nogil
        double (*store)(const void *, Py_ssize_t, double, void *, Py_ssize_t) noexcept nogil
        void (*sum)(const pc_sum *) noexcept nogil


cdef inline const pc_core *functions_of(core) except NULL:
    """Return the functions of a `NativeCore`."""
    return <const pc_core *>PyCapsule_GetPointer(core.functions, "packconv.core")
