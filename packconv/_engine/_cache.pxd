
cdef tuple find(tuple key)
cdef keep(tuple key, value)
cpdef clear()
