from rigor.kernels.guesses.blame cimport Blame
from rigor.kernels.rigorous.forms cimport FormAlgebra, Form, Forms
from rigor.kernels.rigorous.formula cimport Formula
from rigor.kernels.rigorous.strand cimport WideStrand


cdef class Observations:
    cdef readonly list pieces
    cdef readonly double witness, highest
    cdef readonly bint crossed, covered, starts_low
    cdef bint kept_last, closing
    cdef readonly long culprit


cdef enum Occasion:
    # Over a step; at a step's end between landmarks; at a landmark; and just after its jump.
    STEP, BETWEEN, LANDMARK, JUMPED


cdef class Observer:
    cdef Formula score, surface
    cdef long first, last
    cdef bint hidden, jumps
    cdef Forms levelled, spare

    cdef bint wants(self, Observations track, long mark, Occasion occasion) noexcept
    cdef Form* floored(self, Form* score, Formula floors, Form* states, long moment) except NULL
    cdef Form* level(self, Form* states, Form* surface) except NULL
    cdef int observe(self, WideStrand strand, Observations track, Form* states, long mark,
                     Occasion occasion, Blame blame) except -1
    cdef int judge(self, WideStrand strand, Observations track, Form* states, long moment,
                   Occasion occasion, Blame blame) except -1
    cdef int sight(self, WideStrand strand, Observations track, long moment, bint moved,
                   bint reached, bint closes, bint arriving, Blame blame) except -1


cdef written_roots(Formula formula, WideStrand strand)
