cdef class Space:
    cdef readonly tuple weights
    cdef readonly int order, size, longest
    cdef readonly object exponents, degrees
    cdef int[::1] first, last_power, later, linear
    cdef int[::1] left, right, pair_start, pair_second, divisors
    cdef double[::1] rms
    cdef unsigned char[::1] even, only_last, straight
    cdef object radix, sorted_keys, key_order
    cdef dict maps
    cdef object __weakref__

    cdef int build_pairs(self) except -1


cdef class Map:
    cdef readonly Space source, target
    cdef int[::1] start, index, dropped
    cdef double[::1] weight, divisor, dropped_weight, dropped_relief
    cdef double gain, error_gain, weight_error
    cdef int depth
