"""Copies of Arb numbers in the fixed point of fixed.pxd."""
cimport cython
from libc.stdlib cimport free, malloc


cdef Columns unread_columns(long rows, long lanes):
    cdef Columns out = Columns.__new__(Columns)
    out.entries = <Fixed*>malloc(rows * lanes * sizeof(Fixed) + 1)
    out.scales = <long*>malloc(lanes * sizeof(long) + 1)
    if out.entries == NULL or out.scales == NULL:
        raise MemoryError
    out.rows, out.lanes = rows, lanes
    return out


@cython.final
cdef class Columns:
    """Numbers in fixed point, as [lane][row], and a scale for each lane.

    It shares no memory with the balls that it has read, and only `read` changes it.
    """

    def __dealloc__(self):
        free(self.entries)
        free(self.scales)

    cdef bint read(self, const Ball* balls, long first, long last) noexcept:
        """Read rows of [row][lane]. Those before `first` must be as they were last read.

        False if a number does not suit fixed point. No row may then be taken as read.
        """
        cdef long row, lane, scale, first_to_cut = first, lanes = self.lanes
        if first == 0:
            for lane in range(lanes):
                self.scales[lane] = -LARGEST_EXPONENT
        for row in range(first, last):
            for lane in range(lanes):
                scale = scale_of(balls + row * lanes + lane)
                if scale > LARGEST_EXPONENT:
                    return False
                if scale > self.scales[lane]:
                    self.scales[lane] = scale
                    first_to_cut = 0  # The earlier rows were cut at the old scale.
        for row in range(first_to_cut, last):
            for lane in range(lanes):
                self.entries[lane * self.rows + row] = cut(balls + row * lanes + lane,
                                                           self.scales[lane])
        return True
