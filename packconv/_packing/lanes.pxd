# The vectors of one precision and instruction set: see vector.h and lanes.h.

from packconv._backends.cores cimport pc_fetcher


cdef extern from "lanes.h" nogil:
    # Cython needs only to know that these take arithmetic operators.
    ctypedef double real
    ctypedef double vec

    ctypedef struct vec_pair:
        vec first, second

    enum:
        V, CHUNK, CLOSE
    const real ROUNDER

    vec splat(real x)
    vec multiply_add(vec a, vec b, vec c)
    vec magnitude(vec v)
    vec square_root(vec v)
    vec inverse_root(vec v)
    vec alternating(real even, real odd)
    vec larger(vec a, vec b)
    vec smaller(vec a, vec b)
    vec larger_magnitude(vec a, vec b)
    vec smaller_magnitude(vec a, vec b)
    bint any_at_most(vec v, vec limit)
    vec sum_each(vec *vectors)
    double sum_lanes(vec v)
    double largest_lane(vec v)

    vec load(const void *array, Py_ssize_t at, bint mixed)
    void store(void *array, Py_ssize_t at, vec v, bint mixed)
    void store_scaled(void *array, Py_ssize_t at, vec v, double gain, bint mixed)
    void fetch(pc_fetcher *next, int ticks)
    void prefetch(const void *address, Py_ssize_t ahead)
    void fetch_close(const void *array, Py_ssize_t at, bint mixed, int ahead)

    vec_pair deal_samples(vec a, vec b, int n_parts)
    vec_pair zip_samples(vec even, vec odd, int n_parts)
    vec delayed(vec a, vec b, int n_parts)
    void transpose_square(vec *vectors)
    vec running_sums(vec v, bint downwards)
    real lane(vec v, int i)
    vec swap_parts(vec v)
    vec ending_with(const real *sample, int n_parts)
