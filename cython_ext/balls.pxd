from cython_ext.fixed cimport Ball, Fixed, Sum


cdef class Columns:
    cdef Fixed* entries
    cdef long* scales
    cdef long rows, lanes

    cdef bint read(self, const Ball* balls, long first, long last) noexcept


cdef class Balls:
    cdef Ball* structs
    cdef list objects
    cdef long count
    cdef bint owns
    # `kept` still matches this many of the first numbers.
    cdef long unchanged
    cdef Columns kept

    cdef object get(self, long index)
    cdef int put(self, long index, ball) except -1
    cdef int take(self, long index, Balls source, long place) except -1
    cdef int gather(self, Balls source, const int* places, long count) except -1
    cdef bint are_zero(self, long start, long count) except -1
    cdef (double, double) dot(self, long index, bint accumulate, Balls x, Balls y, long y_start,
                              long count, long divisor, long precision) except *
    cdef (double, double) add_sum(self, long index, bint accumulate, Sum sum,
                                  long precision) noexcept
    cdef (double, double) settle(self, long index) noexcept
    cdef Columns columns(self, long rows, long lanes)


cdef Columns unread_columns(long rows, long lanes)
cdef Balls zero_balls(long count, bint linked, bint owns)
