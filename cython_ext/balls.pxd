# FLINT 3's arb_struct, which ends a Python arb: a midpoint of four words and a radius of two.
cdef struct Ball:
    long midpoint[4]
    long radius[2]


cdef class Balls:
    cdef Ball* structs
    cdef list objects
    cdef long count
    cdef bint owns

    cdef object get(self, long index)
    cdef int put(self, long index, ball) except -1
    cdef int take(self, long index, Balls source, long place) except -1
    cdef int gather(self, Balls source, const int* places, long count) except -1
    cdef bint are_zero(self, long start, long count) except -1
    cdef (double, double) dot(self, long index, bint accumulate, Balls x, Balls y, long y_start,
                              long count, long divisor, long precision) except *


cdef Balls zero_balls(long count, bint linked, bint owns)
