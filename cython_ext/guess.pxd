from cython_ext.matrices cimport Curve


cdef tuple guess_transition(Curve rate)
