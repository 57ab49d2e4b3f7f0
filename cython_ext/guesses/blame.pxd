from rigor.kernels.rigorous.forms cimport Form, FormAlgebra


cdef class Blame:
    cdef double[::1] _flow, _verdict, _forks
    cdef double total, highest
    cdef readonly long blends, bends
    cdef readonly long long made, products
    # The columns that stand for the movement within a step.
    cdef (long, long) moving

    cdef void charge(self, FormAlgebra algebra, Form* results, long count, long first) noexcept
    cdef void judge(self, FormAlgebra algebra, Form* score, long old, long first) noexcept
    cdef void share(self, FormAlgebra algebra, double[::1] sums, long column,
                    double weight) noexcept
    cdef void fork(self, const Form* test) noexcept
