from rigor.kernels.rigorous.matrices cimport Curve


cdef tuple guess_transition(Curve rate)
