"""Vectors of exact Arb numbers: C structs if Arb's functions are linked, else Python objects."""
import ctypes
import sys

import flint
from flint import arb, ctx

from libc.math cimport INFINITY
from libc.stdlib cimport calloc, free

cdef void (*arb_dot)(Ball*, const Ball*, int, const Ball*, long, const Ball*, long, long,
                     long) noexcept nogil
cdef void (*arb_div_si)(Ball*, const Ball*, long, long) noexcept nogil
cdef void (*arb_set)(Ball*, const Ball*) noexcept nogil
cdef void (*arb_clear)(Ball*) noexcept nogil
cdef int (*arb_is_zero)(const Ball*) noexcept nogil
cdef void (*mag_zero)(long*) noexcept nogil
cdef double (*mag_get_d)(const long*) noexcept nogil  # An upper bound.
cdef double (*arf_get_d)(const long*, int) noexcept nogil
cdef int NEAREST = 4
cdef Py_ssize_t OFFSET = arb.__basicsize__ - sizeof(Ball)
cdef object ZERO = arb(0)
# Where a sum is made, under the interpreter's lock, before it changes places with the old value.
cdef Ball spare


cdef inline Ball* inside(ball) noexcept:
    return <Ball*>(<char*><void*>ball + OFFSET)


cdef void* symbol(library, str name) except NULL:
    return <void*><size_t>ctypes.cast(library[name], ctypes.c_void_p).value


cdef bint link() except -1:
    """Find Arb's C functions in python-flint, if its version and a self-test allow."""
    if not flint.__FLINT_VERSION__.startswith("3.") or sizeof(long) != 8 or OFFSET != 24:
        return False
    try:
        library = ctypes.CDLL(sys.modules["flint.types.arb"].__file__)
        (<void**>&arb_dot)[0] = symbol(library, "arb_dot")
        (<void**>&arb_div_si)[0] = symbol(library, "arb_div_si")
        (<void**>&arb_set)[0] = symbol(library, "arb_set")
        (<void**>&arb_clear)[0] = symbol(library, "arb_clear")
        (<void**>&arb_is_zero)[0] = symbol(library, "arb_is_zero")
        (<void**>&mag_zero)[0] = symbol(library, "mag_zero")
        (<void**>&mag_get_d)[0] = symbol(library, "mag_get_d")
        (<void**>&arf_get_d)[0] = symbol(library, "arf_get_d")
    except (OSError, AttributeError):
        return False
    one, three, result, wide = arb(1), arb(3), arb(0), arb(1, (1, -3))
    arb_dot(inside(result), inside(one), 0, inside(three), 1, inside(three), 1, 1, 64)
    arb_div_si(inside(result), inside(result), -4, 64)
    # Zeroed memory, which `spare` still is, must be the number zero.
    return (result == arb(-2.5) and arf_get_d(inside(result).midpoint, NEAREST) == -2.5
            and 0.125 <= mag_get_d(inside(wide).radius) <= 0.126 and arb_is_zero(&spare))


LINKED = link()


cdef Balls zero_balls(long count, bint linked, bint owns):
    cdef Balls out = Balls.__new__(Balls)
    if linked:
        out.structs = <Ball*>calloc(count + 1, sizeof(Ball))
        if out.structs == NULL:
            raise MemoryError
    else:
        out.objects = [ZERO] * count
    out.count, out.owns = count, owns
    return out


cdef class Balls:
    """One that does not own its structs has shallow copies, valid while their source keeps them."""

    def __dealloc__(self):
        cdef long i
        if self.structs != NULL and self.owns:
            for i in range(self.count):
                arb_clear(self.structs + i)
        free(self.structs)

    cdef object get(self, long index):
        if self.structs == NULL:
            return self.objects[index]
        ball = arb(0)
        arb_set(inside(ball), self.structs + index)
        return ball

    cdef int put(self, long index, ball) except -1:
        if type(ball) is not arb or not self.owns:
            raise TypeError("only an arb can be stored, and only by an owner")
        if self.structs == NULL:
            self.objects[index] = ball
        else:
            arb_set(self.structs + index, inside(ball))
        return 0

    cdef int take(self, long index, Balls source, long place) except -1:
        if self.structs == NULL:
            self.objects[index] = source.objects[place]
        elif self.owns:
            arb_set(self.structs + index, source.structs + place)
        else:
            self.structs[index] = source.structs[place]
        return 0

    cdef int gather(self, Balls source, const int* places, long count) except -1:
        cdef long i
        if self.structs == NULL or self.owns:
            for i in range(count):
                self.take(i, source, places[i])
        else:
            for i in range(count):
                self.structs[i] = source.structs[places[i]]
        return 0

    cdef bint are_zero(self, long start, long count) except -1:
        cdef long i
        for i in range(start, start + count):
            if not (self.objects[i].is_zero() if self.structs == NULL
                    else arb_is_zero(self.structs + i)):
                return False
        return True

    cdef (double, double) dot(self, long index, bint accumulate, Balls x, Balls y, long y_start,
                              long count, long divisor, long precision) except *:
        """Store the midpoint of the sum of x[i] y[y_start + i], with the old value, over divisor.

        Returns its nearest double, and its radius, rounded up unless it underflows.
        """
        global spare
        cdef double radius
        if self.structs == NULL:
            total = self.objects[index] if accumulate else ZERO
            with ctx.workprec(precision):
                for i in range(count):
                    total = total + x.objects[i] * y.objects[y_start + i]
                total = total / divisor
            self.objects[index] = total.mid()
            return float(total), float(total.rad()) if total.is_finite() else INFINITY
        arb_dot(&spare, self.structs + index if accumulate else NULL, 0, x.structs, 1,
                y.structs + y_start, 1, count, precision)
        if divisor != 1:
            arb_div_si(&spare, &spare, divisor, precision)
        radius = mag_get_d(spare.radius)
        mag_zero(spare.radius)
        self.structs[index], spare = spare, self.structs[index]
        return arf_get_d(self.structs[index].midpoint, NEAREST), radius
