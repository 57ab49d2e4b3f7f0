cdef extern from "sines.h":
    ctypedef void (*wave_loop)(double*, const double*, long, double) noexcept nogil
    wave_loop find_waves(const char* instructions)


cdef struct Sweep:
    # Nodes up to this width keep the branches that they last chose, so that they are smooth.
    long held_width
    # How far the nearest of those is from wanting its other branch; negative once it does.
    double clearance
    # Whether a power above 1 takes a negative base for 0.
    bint lenient


cdef class FloatOperation:
    cdef list arrays
    cdef double* out
    cdef long width

    cdef double* address(self, array, long width) except NULL
    cdef int run(self, Sweep* sweep) except -1


cdef class FloatTape:
    cdef readonly long inputs, outputs
    cdef double[::1] variables
    cdef tuple operations
    cdef FloatOperation last
    cdef Sweep sweep

    cdef int run(self, const double* point, double* out) except -1
    cdef long switches(self, long widest) except -1
