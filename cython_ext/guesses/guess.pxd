from rigor.kernels.rigorous.matrices cimport MatrixCurve


cdef tuple guess_transition(MatrixCurve rate)
