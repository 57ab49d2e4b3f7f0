from rigor.kernels.rigorous.backend cimport Array, Backend
from rigor.kernels.rigorous.model cimport Model
from rigor.kernels.rigorous.space cimport Space
from rigor.kernels.rigorous.apriori cimport Apriori

# The sources of an operation's local error. The last two keep their directions, as generators.
cdef enum:
    TRUNCATION
    SLOPE_TRUNCATION
    CURVATURE
    RELAXATION
    NOISE
    SOURCES

# How an operation that is not smooth finds the polynomial that stands in for it.
cdef enum Lines:
    # It takes the branch of its argument's constant term, or its series.
    AT_CENTRE
    # The same, but a root is taken as constant. This is for a first look.
    SCOUTING
    # From its argument's range, which has been bounded by then.
    FROM_RANGE
    # It keeps the last one that it found from a range.
    HELD


cdef class Sweep:
    cdef Backend backend
    cdef Space space, slope_space, adjoint_space
    cdef long columns
    cdef Array box
    cdef Apriori apriori
    cdef Lines lines
    cdef bint curved, with_symbols, averaged
    # From this degree on, a layer's series may be summed in binary32.
    cdef int single_from
    cdef long symbols


cdef class Operation:
    cdef readonly long width
    cdef list args
    cdef bint varies, exact, watched, vanishes, fills
    cdef readonly Model value
    cdef Model tangent, adjoint, form
    # The a priori set that `form` was made for.
    cdef Apriori formed_for
    cdef Array bounds, symbols
    cdef double* residual
    cdef double* spread
    cdef double* shared
    cdef double* own
    cdef double* local
    cdef double* bent
    # The relief of the value's error, before `down`, or None if there is none.
    cdef Array value_relief
    # That of the first two sources of `local`, and that of `residual`.
    cdef double* relief
    cdef double* residual_relief

    cdef int begin(self, Sweep sweep) except -1
    cdef int expand(self, Sweep sweep, int degree) except -1
    cdef int finish(self, Sweep sweep) except -1
    cdef int bound(self, Sweep sweep) except -1
    cdef int narrow_slopes(self, Sweep sweep) except -1
    cdef int find_relief(self, Sweep sweep) except -1
    cdef int inherit(self, Sweep sweep) except -1
    cdef int inherit_symbols(self, Sweep sweep) except -1
    cdef int pull(self, Sweep sweep) except -1
    cdef Model second_order(self, Sweep sweep)
    cdef double deviation(self, long lane) noexcept
    cdef double rounding_floor(self, Sweep sweep, long lane) noexcept
    cdef long symbol_count(self) noexcept


cdef Model series(Sweep sweep, long width)
cdef Model pair_products(Model left, Model right, long width)


cdef class Input(Operation):
    pass


cdef class Pointwise(Operation):
    cdef list slopes
    # The relief of each slope's error, before `down`, or None.
    cdef list slope_reliefs
    cdef Array bend
    cdef double steepest

    cdef int add_slope(self, Sweep sweep, Operation arg, Model slope) except -1
    cdef int add_cut_slope(self, Sweep sweep, Operation arg, Model whole,
                           const double* error) except -1
    cdef int find_bend(self, Sweep sweep) except -1
    cdef Model own_form(self, Sweep sweep)
    cdef bint add_cubic(self, Sweep sweep, double* local) except -1
