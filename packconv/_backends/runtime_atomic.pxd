# The few atomic operations that the threads of a call need.

cdef extern from * nogil:
    """
    #define pc_fetch_add(counter, n) __atomic_fetch_add(counter, n, __ATOMIC_RELAXED)
    #define pc_is_set(flag) __atomic_load_n(flag, __ATOMIC_ACQUIRE)
    #define pc_publish(flag) __atomic_store_n(flag, 1, __ATOMIC_RELEASE)
    #define pc_claim(flag) (!__atomic_exchange_n(flag, 1, __ATOMIC_ACQUIRE))
    #define pc_release(flag) __atomic_store_n(flag, 0, __ATOMIC_RELEASE)
    """
    Py_ssize_t fetch_add "pc_fetch_add"(Py_ssize_t *counter, Py_ssize_t n)
    bint is_set "pc_is_set"(const bint *flag)
    void publish "pc_publish"(bint *flag)
    bint claim "pc_claim"(bint *flag)
    void release "pc_release"(bint *flag)
