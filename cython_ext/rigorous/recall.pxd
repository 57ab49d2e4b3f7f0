from rigor.kernels.guesses.relaxation cimport Relaxation
from rigor.kernels.rigorous.curves cimport BrokenFitter
from rigor.kernels.rigorous.forms cimport Form, FormAlgebra


cdef class Recall:
    cdef FormAlgebra algebra
    # Slot k holds u and y in forms 2 k and 2 k + 1, which its strand keeps with the states.
    cdef Form* forms
    cdef long size, newest
    # For each slot, f or None; and the ends of u's range, its fit's slope and two guessed ones.
    cdef list curves
    cdef double[:, ::1] fits

    cdef Recall twin(self, Form* forms)
    cdef list slots(self)
    cdef Form* note(self, BrokenFitter curve, Form* u)
    cdef int narrow(self, Form* form, Relaxation guess, double least, double most) except -1
