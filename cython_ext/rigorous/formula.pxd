from rigor.kernels.guesses.relaxation cimport Relaxation
from rigor.kernels.rigorous.curves cimport BrokenFitter
from rigor.kernels.rigorous.forms cimport Form, FormAlgebra, Forms
from rigor.kernels.rigorous.recall cimport Recall


cdef class FormOperation:
    # It sets `count` values from `out` on, from the values numbered `args`.
    cdef readonly long out, count
    cdef const long[::1] args

    cdef int run(self, Formula formula, Form* out, Form** args) except -1


cdef class FormBend(FormOperation):
    cdef BrokenFitter curve
    # A range that its argument is known to keep to.
    cdef double low, high


cdef class Formula:
    cdef FormAlgebra algebra
    cdef list operations
    cdef const long[::1] roots
    cdef long inputs, size, steady
    # Where each value is now. It is an input, one of `forms`, or a choice's branch.
    cdef Form** values
    cdef Form** gathered
    cdef Forms forms
    # Which landmark it is, or which stretch between two; and each value's Verdict as a test.
    cdef long moment
    cdef signed char[::1] verdicts
    cdef bint blended
    # With a recall, it narrows the arguments of its `bends`.
    cdef Recall recall
    cdef Relaxation relaxation
    cdef list bends

    cdef void bind(self, Form* inputs, long moment) noexcept
    cdef int run(self, long first, long last) except -1
    cdef int evaluate(self, Form* inputs, long moment) except -1
    cdef Form* root(self, long index) noexcept
    cdef list notable_bends(self, long first)
    cdef long open_test(self) except -2
    cdef list choices_like(self, FormOperation choice)
    cdef long culprit(self) except -2


cdef enum Verdict:
    OPEN, HOLDS, FAILS
