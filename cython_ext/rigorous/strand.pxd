from rigor.kernels.rigorous.backend cimport Array
from rigor.kernels.rigorous.forms cimport FormAlgebra, Form, Forms
from rigor.kernels.rigorous.recall cimport Recall


cdef class WideStrand:
    cdef FormAlgebra algebra
    # Its `size` states, and then the forms of its recall, if it has one.
    cdef Forms states
    cdef long size
    cdef Recall recall
    # Whether its last step passed a kink, so that the next is likely to.
    cdef bint is_bending
    # The columns in use.
    cdef readonly long count
    # Its box within the leaf's, which is [-1, 1] on each axis, as [axis][low, high].
    cdef Array ends
    # What it has shown of each requirement.
    cdef public list tracks
    # With events, what is known of their surfaces. It is never changed, only replaced.
    cdef public tuple sides
    # None, or a Formula whose roots are at least 0 wherever the requirements now look.
    cdef public object floors

    cpdef WideStrand twin(self)
    cdef int move(self, long axis, double low, double high) except -1
    cdef bint confine(self, Form* test, double sign) except -1
    cdef int reduce(self, const long[::1] states, long first, long keep) except -1
    cdef int prune(self, long first, long keep) except -1
