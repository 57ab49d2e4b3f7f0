cimport cython

from rigor.kernels.rigorous.fixed cimport Ball, Columns, Sum


@cython.final
cdef class Balls:
    # For reading. Writing goes through `writable`.
    cdef const Ball* structs
    cdef list objects
    cdef long count
    # A copy in fixed point, which still matches this many of the first numbers.
    cdef Columns kept
    cdef long unchanged

    cdef Ball* writable(self, long index) noexcept
    cdef object get(self, long index)
    cdef int put(self, long index, ball) except -1
    cdef int copy(self, long to, Balls source, long start, long stride, long count) except -1
    cdef bint are_zero(self, long start, long count) except -1
    cdef (double, double) dot(self, long index, bint accumulate, Borrowed x, Borrowed y,
                              long divisor, long precision) except *
    cdef (double, double) add_sum(self, long index, bint accumulate, Sum sum,
                                  long precision) noexcept
    cdef Columns columns(self, long rows, long lanes)


@cython.final
cdef class Borrowed:
    cdef Ball* structs
    cdef list objects
    cdef long count

    cdef int borrow_run(self, Balls owner, long start, long stride, long count) except -1
    cdef int borrow_at(self, Balls owner, const int* places, long count) except -1
    cdef int borrow_next(self, Balls owner, long index) except -1


cdef Balls zero_balls(long count, bint linked)
cdef Borrowed room_to_borrow(long count, bint linked)
