"""Describes the rows of an array of any type and layout, for loops that run without the GIL."""

cdef enum Element:
    UNSUPPORTED, BOOL, INT8, UINT8, INT16, UINT16, INT32, UINT32, INT64, UINT64, FLOAT32, FLOAT64

# Rows of samples in the caller's memory. Strides count bytes.
ctypedef struct Strided:
    char *data
    Element element  # of each part
    int n_parts
    Py_ssize_t stride, row_stride


cdef inline bint is_contiguous(
    const Strided *rows, Py_ssize_t real_size, int n_parts
) noexcept nogil:
    """Return whether each row is contiguous and of the core's type, so that it needs no copy."""
    return (
        rows.element == (FLOAT64 if real_size == 8 else FLOAT32)
        and rows.n_parts == n_parts and rows.stride == real_size * n_parts
    )
