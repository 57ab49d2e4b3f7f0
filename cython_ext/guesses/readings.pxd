from rigor.kernels.rigorous.backend cimport Array
from rigor.kernels.rigorous.operations cimport Sweep


cdef object sources_of(Sweep sweep, list operations, list signed, Array leaked)
cdef object metric_of(list operations, long columns, bint layered)
