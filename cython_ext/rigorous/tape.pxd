from rigor.kernels.rigorous.apriori cimport Apriori
from rigor.kernels.rigorous.backend cimport Array
from rigor.kernels.rigorous.model cimport Model
from rigor.kernels.rigorous.operations cimport Input, Operation, Sweep
from rigor.kernels.rigorous.space cimport Space
from rigor.kernels.rigorous.transition cimport Forcing
from rigor.kernels.rigorous.zonotope cimport Zonotope


cdef class Tape:
    cdef Input state, given
    cdef Operation output
    cdef readonly list operations, signed
    # The operations as the adjoints pass them: from the output back to the given values.
    cdef list backwards
    # Of the last evaluation: r, and its part that comes of the adjoints' errors.
    cdef readonly Forcing forcing
    cdef Array leaked
    cdef Sweep sweep
    cdef long lanes
    cdef readonly int layers

    cdef int load(self, Model state, Model given, Space slope_space) except -1
    cdef Model unit_rows(self, Space space, list rows, long width)
    cdef int load_errors(self, Array box, Apriori apriori) except -1
    cdef Array source_table(self)
    cdef tuple polynomials(self)
    cdef int collect(self, Space adjoint_space) except -1
    cdef int settle_adjoint(self, Operation operation, double* leaked) except -1
    cdef void add_boxed(self, Operation operation, double* boxed, double* relief) noexcept
    cdef Zonotope add_gaps(self, Operation operation, Zonotope directed, double* boxed)
    cdef Zonotope add_form(self, Zonotope directed, double* boxed)
