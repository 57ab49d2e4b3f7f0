from cython_ext.backend cimport loop_set


cdef int rank_generators(const double* generators, long count, long n, long keep,
                         const loop_set* loops, double* ranked, double* shares) except -1
