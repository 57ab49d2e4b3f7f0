from rigor.kernels.rigorous.apriori cimport Apriori
from rigor.kernels.rigorous.backend cimport Array
from rigor.kernels.rigorous.model cimport Model
from rigor.kernels.rigorous.space cimport Space
from rigor.kernels.rigorous.transition cimport Carry, Forcing
from rigor.kernels.rigorous.zonotope cimport Zonotope


cdef class ValidatedStep:
    # Throughout, x is within `sides` of `series`. It ends in `states` plus a point of `errors`.
    cdef readonly Model series, states
    cdef readonly Zonotope errors
    cdef Array sides
    # Parts of the proof. Once it is made, they only guide the next step and the search.
    cdef readonly Model integral, mismatch, jacobian
    cdef readonly list parts, drift, stray
    cdef readonly bint averaged
    cdef Carry first
    # In an averaged step, its `whole` with as few generators as the a priori set has.
    cdef Zonotope few
    cdef bint generous
    # A bound on Q - P, and its relief.
    cdef Array distance, relief

    cdef int find_apriori(self, field, Model lead, Zonotope errors, Space adjoint_space, int kind,
                          Array last_drift, Array last_stray) except -1
    cdef Apriori following(self, long keep, metric)
    cdef int carry(self, Model lead, Forcing forcing) except -1
