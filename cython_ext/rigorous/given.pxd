from rigor.kernels.rigorous.backend cimport Backend
from rigor.kernels.rigorous.model cimport Model
from rigor.kernels.rigorous.space cimport Space


cdef class Timeline:
    cdef readonly Backend backend
    cdef readonly long axes
    cdef readonly Space linear
    cdef readonly object signals
    # The landmark that was last asked for, and its number.
    cdef object next_time
    cdef long next_mark
    # By their monomials: the start and the disturbances, with the signals' values in them.
    cdef dict rests

    cpdef clock(self, terms)
    cpdef landmark(self, long mark)
    cdef Model over(self, Model middle, Model half_step, double begin, double end, Space target)
    cdef Model rest(self, double begin, double end, Space target)


cdef class Stretch:
    cdef Timeline given
    cdef Model begin, half_step
    cdef double earliest, latest

    cpdef Model values(self, Space target)
    cdef Model values_from_begin(self, Space target)
