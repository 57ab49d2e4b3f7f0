from rigor.kernels.rigorous.backend cimport Array
from rigor.kernels.rigorous.forms cimport FormAlgebra, Form, Forms
from rigor.kernels.rigorous.formula cimport Formula
from rigor.kernels.rigorous.strand cimport WideStrand


cdef class WideStepper:
    cdef FormAlgebra algebra
    cdef Formula field
    # The first n states move. Symbols from `varying` on stand for means over the step.
    cdef long n, varying
    # In `work`: M, then D = X - M, G, V and the move, n forms each. `inputs` borrow their terms.
    cdef Forms work, inputs, during
    cdef Form* move
    cdef Array numbers
    cdef double* radius
    cdef double* stray
    cdef double* extra
    cdef double* rates

    cdef bint enclose(self, WideStrand strand, double length, long moment) except -1
    cdef bint linearise(self, WideStrand strand, double length) except -1
    cdef bint solve(self) except -1
    cdef bint sharpen(self, WideStrand strand, double length) except -1
    cdef int at(self, Form* out, Form* form, double share, bint is_mean) except -1
    cdef Form* over_step(self, WideStrand strand) except NULL
    cdef int finish(self, WideStrand strand) except -1
