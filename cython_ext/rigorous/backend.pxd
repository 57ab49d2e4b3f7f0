cimport cython

from rigor.kernels.rigorous.space cimport Map


cdef extern from "kernels.h":
    enum:
        MOST_SHARED

    ctypedef struct shared_product:
        double* out[MOST_SHARED]
        const double* b[MOST_SHARED]
        double scale[MOST_SHARED]
        const double* a
        const int* left
        const int* right
        const int* begin "from"
        const int* end "to"
        long first, last, lanes, stride
        int count
        void* singles
        long rows, a_kept, b_kept

    ctypedef struct loop_set:
        void (*convolve)(double*, double*, const double*, const double*, const double*,
                         const int*, const int*, const int*, const int*, int, int, long,
                         double) noexcept nogil
        int (*convolve_shared)(const shared_product*) noexcept nogil
        void (*combine)(double*, const double*, const int*, const int*, const double*,
                        const double*, int, int, long, int) noexcept nogil
        void (*multiply)(double*, const double*, const double*, long, long, long) noexcept nogil
        void (*set_product)(double*, const double*, const double*, long, long, long) noexcept nogil
        void (*add_image_magnitudes)(double*, const double*, long, const double*, long, long,
                                     long) noexcept nogil
        void (*add_weighted)(double*, const double*, const int*, const double*, long,
                             long) noexcept nogil
        void (*add_magnitudes)(double*, const double*, long, long) noexcept nogil
        void (*add_products)(double*, const double*, const double*, double, long) noexcept nogil


cdef struct Pairs:
    const int* left
    const int* right
    const int* begin
    const int* end


@cython.final
cdef class Array:
    cdef double* data
    cdef long length


cdef Array zeros(long count)
cdef Array unset(long count)
cdef Array array_of(numbers)
cdef list list_of(const double* data, long count)


cdef class Block:
    cdef readonly Backend backend
    cdef readonly long rows, lanes
    cdef double* values
    cdef double* error
    cdef object balls
    # The rows from this one on stand for zero, but their memory is yet to be written.
    cdef long written

    cdef int allocate(self, Backend backend, long rows, long lanes, long spare_rows,
                      bint cleared=*) except -1
    cdef void clear_to(self, long row) noexcept
    cdef bint opens(self, long first, long last) noexcept


@cython.final
cdef class Singles:
    cdef Array copies
    cdef long left_rows, right_rows


cdef class Backend:
    cdef readonly str name, instructions
    cdef readonly int precision
    cdef const loop_set* loops

    cdef double rounding(self, long operations) noexcept
    cdef int prepare(self, Block block) except -1
    cdef object get(self, Block block, long index)
    cdef int put(self, Block block, long index, ball) except -1
    cdef int set(self, Block block, long index, double value) except -1
    cdef int copy(self, Block out, long to, Block a, long start, long count) except -1
    cdef int add(self, Block out, Block a, int sign) except -1
    cdef int convolve(self, Block out, Block a, Block b, Pairs pairs, int first, int last,
                      int divisor, Block twin, Block twin_b) except -1
    cdef bint convolve_single(self, Block out, Block a, Block b, Pairs pairs, int first, int last,
                              int divisor, Block twin, Block twin_b, Singles kept) except -1
    cdef bint convolve_each(self, Block out, Block a, Block b, Pairs pairs) noexcept
    cdef int combine(self, Block out, Block a, Map map, int first, int last) except -1
    cdef int multiply(self, Block out, Block a, Block matrix, int first, int last) except -1
    cdef int apply(self, function, Block out, Block a) except -1
    cdef int sine(self, Block sine, Block cosine, Block a) except -1


cdef double magnitude(ball) except? -1
