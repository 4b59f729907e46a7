"""The scores of templates in N-D tiles, for a subclass to use. _tiles.pyx documents each name."""

from packconv._coefficients.tile_loops cimport TileLoops
from packconv._engine._loop cimport Tasks
from packconv._engine.job cimport Worker
from packconv._engine.memory cimport Arena
from packconv._engine.spectra cimport Spectral
from packconv._engine.strided cimport Strided

cdef enum:
    LAYERS = 8  # at most, for each group of planes

# How to read a box of each plane of an array: as 2-D sheets, at these offsets in bytes.
ctypedef struct Sheets:
    Strided lines
    const Py_ssize_t *offsets
    Py_ssize_t count, rows, length

ctypedef struct Layer:
    Py_ssize_t first_plane
    char *spectra  # for each plane of its group
    char *gains  # for each window: what its product is multiplied by, or 0 if it is another layer's

# One thread's state. Arrays of `char` have the precision of the products.
ctypedef struct Scoring:
    Worker *worker
    void *own  # the subclass's
    # The templates of a batch.
    const char *prepared  # where they were read from
    double *templates
    double *units  # for each, what the errors are multiplied by; NaN if it is not finite
    char *kernels
    double *masks  # these three are for each plane
    double *counts
    char *mask_kernels
    # A tile.
    const char *corner
    const Py_ssize_t *origin  # and after it, the first and the end of the windows that are its own
    Layer *layers
    Py_ssize_t layer_count
    char *errors  # for each window; infinite if it must be summed directly
    bint has_marks  # whether any error is not finite
    char *scores  # of one template: the real parts, and a tile's pitch later the imaginary ones
    # Scratch space.
    char *pending
    double *samples
    double *deviations
    double *variances
    double *terms
    double *sums
    double *partial
    double *pivots
    double *window
    char *spectrum
    char *product


cdef class TileScores(Tasks):
    cdef Spectral wide, narrow  # for the variances, and for the products
    cdef const TileLoops *loops  # of the products' precision
    cdef Py_ssize_t ndim, planes, group, parts, count, batches, tiles
    cdef Py_ssize_t size, span, length, windows, pitch  # see `Tiling` in tiles.py
    cdef const Py_ssize_t *taps  # these three are for each axis
    cdef const Py_ssize_t *steps
    cdef const Py_ssize_t *strides
    cdef const Py_ssize_t *table
    cdef const Py_ssize_t *template_lines
    cdef const char *is_window
    cdef const double *weights
    cdef const double *factors
    cdef Sheets tile_sheets, window_sheets, template_sheets
    cdef Py_ssize_t signal_stride, batch_stride, template_stride
    cdef bint centres, divides, is_masked
    cdef double rounding, wide_rounding, tolerance, gap_error
    cdef object owned

    cdef int run_tiles(self, workers) except -1
    cdef Scoring *reserve_templates(self, Arena *arena) noexcept
    cdef Scoring *reserve_scoring(self, const Worker *worker, Arena *arena) noexcept
    cdef void read_templates(self, Scoring *state, Py_ssize_t batch) noexcept nogil
    cdef void begin_tile(self, Scoring *state, Py_ssize_t task) noexcept nogil
    cdef void estimate(self, Scoring *state, Py_ssize_t template) noexcept nogil
    cdef const char *corner_of(self, const Scoring *state, Py_ssize_t window) noexcept nogil
    cdef bint owns(self, const Scoring *state, Py_ssize_t window, Py_ssize_t axes) noexcept nogil
    cdef void score(
        self, Scoring *state, Py_ssize_t template, const char *corner, double *value
    ) noexcept nogil
