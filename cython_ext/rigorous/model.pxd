from rigor.kernels.rigorous.backend cimport Array, Backend, Block, Pairs
from rigor.kernels.rigorous.space cimport Map, Space

cdef enum Part:
    ALL_PAIRS
    CONSTANT_LEFT
    VARYING_LEFT


cdef class Matrix(Block):
    cdef Array bounds


cdef class Model(Block):
    cdef readonly Space space
    cdef bint measured, ranged
    cdef Array rms

    cdef double* norms(self) noexcept
    cdef double* norm(self) noexcept
    cdef double* rms_norms(self) except NULL
    cdef Array sizes(self)
    cdef bint is_zero(self, long monomial) noexcept
    cdef double variation(self, long lane) noexcept
    cdef double* excursions(self) noexcept
    cdef (double, double) extent(self, long lane, double radius) noexcept
    cpdef Model into(self, Space space)
    cpdef Model polynomial(self)
    cdef Model loosened(self, const double* bounds)
    cdef Model remapped(self, Map map, bint with_error)
    cdef Model tiled(self, long copies)
    cdef Model groups(self, list chosen, long width)
    cdef Model times(self, Model other, bint with_other_error)
    cdef int add_image(self, Model a, Matrix matrix, long depth, bint with_error) except -1
    cdef void add_image_error(self, Model a, Matrix matrix, long depth, bint with_error,
                              double* scratch) noexcept
    cdef void add_map_error(self, Model a, Map map, bint with_error) noexcept
    cdef int add_rounding(self, const double* left, const double* right, long extra) except -1
    cdef int add_product_error(self, Model a, Model b) except -1


cdef Model blank(Backend backend, Space space, long lanes)
cdef Model pending(Backend backend, Space space, long lanes)
cdef Matrix exact_matrix(Backend backend, long inner, long outer, const double* entries)
cdef Model constants(Model like, const double* values)
cdef Pairs pairs_of(Space space, Part part) except *
cdef Array dropped_relief(Model a, Map map)
cdef Array product_relief(Model a, Model b)
cdef Model add(Model a, Model b, int sign)
cdef object as_array(const double* data, long count)
