from libc.math cimport INFINITY, fabs

from rigor.kernels.rigorous.backend cimport Array, Backend
from rigor.kernels.rigorous.upward cimport up


cdef extern from "rows.h":
    ctypedef struct row_loops:
        void (*mix)(double*, long, long, const double*, const double**, long, long) noexcept nogil
        double (*total)(const double*, long) noexcept nogil
        void (*weigh)(double*, const double*, const double*, const double*, const double*,
                      long) noexcept nogil
        void (*exp8)(double*, const double*) noexcept nogil


cdef struct Form:
    # One coefficient for each column, the constant first. They are zero from `length` on.
    double* terms
    long length
    # One more term, in a column past `length`. A layer's own errors then cost no matrix product.
    double own
    long column
    # For every run, a bound on the sum of |term times column|, but for the constant's.
    double spread
    double error, low, high


cdef class Forms:
    cdef Form* at
    cdef readonly long size
    cdef Array memory


cdef class FormAlgebra:
    cdef readonly Backend backend
    cdef const row_loops* loops
    # The columns: 1, the axes, with degree 2 their products, `noisy` columns of random noise, and
    # from `fixed` to `count` symbols. The last `ball` of the noisy ones have a length of at most 1.
    cdef readonly long axes, degree, noisy, ball, fixed, count, capacity
    cdef Forms scratch
    cdef Array numbers
    cdef const double** rows
    cdef Form** gathered
    cdef long widest
    # These only steer: for each symbol, the two forms whose ranges its error came of; and counts
    # of the forms that were made, and of the products in them.
    cdef Form** causes
    cdef readonly long long made, products

    cdef Forms forms(self, long size)
    cdef int start(self, long degree) except -1
    cdef long square_column(self, long i, long j) noexcept
    cdef double rounding(self, long operations) noexcept
    cdef int mix(self, Form* out, long count, const double* weights, long n,
                 long length) except -1
    cdef int combine(self, Form* out, long count, const double* weights, const double* offsets,
                     Form** sources, long n) except -1
    cdef int transform(self, Form* out, long count, const double* weights, Form* first,
                       long n) except -1
    cdef int scale(self, Form* out, double weight, Form* a, double offset) except -1
    cdef int add(self, Form* out, double p, Form* a, double q, Form* b, double offset) except -1
    cdef void measure(self, Form* form) noexcept
    cdef void name(self, Form* form, Form* cause, Form* other) noexcept
    cdef int multiply(self, Form* out, Form* a, Form* b) except -1
    cdef int maximum(self, Form* out, Form* a, Form* b) except -1
    cdef int either(self, Form* out, Form* a, Form* b) except -1
    cdef int norm(self, Form* out, Form** entries, long n) except -1


cdef void resize(Form* form, long length) noexcept
cdef void set_range(Form* form, double low, double high) noexcept
cdef void restate(Form* form, double gap, double low, double high) noexcept
cdef void copy(Form* out, const Form* form) noexcept
cdef double regression(const Form* form, const Form* on) noexcept
cdef double linear_part(const Form* form, long axes) noexcept


cdef inline bint is_defined(const Form* form) noexcept:
    return form.error < INFINITY


cdef inline double peak(const Form* form) noexcept:
    """A bound on the value."""
    return max(form.high, -form.low)


cdef inline double bulk(const Form* form) noexcept:
    """A bound on the sum of every |term times column|, and the error."""
    return up(fabs(form.terms[0]) + form.spread + form.error)
