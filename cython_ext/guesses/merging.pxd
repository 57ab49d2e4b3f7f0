from rigor.kernels.rigorous.backend cimport Array, loop_set


cdef class Merger:
    cdef const loop_set* loops
    cdef long count, n, keep
    # The generators where the zonotope is round, as [generator][axis].
    cdef Array rounded
    # A permutation of the generators, the kept ones first.
    cdef Py_ssize_t* order
    cdef Array order_memory
    # New generators, and each dropped one as [dropped][kept or new].
    cdef long extra
    cdef Array axes, shares

    cdef int choose(self, const loop_set* loops, const double* generators, long count, long n,
                    long keep, metric) except -1
    cdef int turn(self, metric) except -1
    cdef int whiten(self, const double* generators) except -1
    cdef int rank(self) except -1
    cdef int pursue(self) except -1
    cdef Array gathered(self, long first, long last, bint transposed, bint unit)
