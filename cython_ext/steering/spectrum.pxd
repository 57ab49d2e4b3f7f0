cimport cython

cdef enum:
    # A neighbour has at most so many more classes.
    FARTHEST = 2


@cython.final
cdef class Orders:
    cdef readonly long start, time, order
    # One for each axis of a leaf, and none for a single start.
    cdef readonly tuple weakness
    cdef readonly long in_starts, in_time
    # For each class, the first power of time that is left out.
    cdef readonly list frontier
    cdef tuple key
    cdef Py_hash_t hashed
