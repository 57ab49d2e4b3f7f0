cdef class SavedState:
    pass
