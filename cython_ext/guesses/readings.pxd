from rigor.kernels.rigorous.backend cimport Array
from rigor.kernels.rigorous.operations cimport SOURCES, Sweep

# The rows of a table of sources, after those of operations.pxd.
cdef enum:
    # The part of TRUNCATION that is really rounding.
    ROUNDING = SOURCES
    # What the generators lose to the box, because their adjoints are not constant.
    BLUR
    ROWS


cdef Array sources_of(Sweep sweep, list operations, list signed, Array leaked)
cdef object metric_of(list operations, long columns, bint layered)
